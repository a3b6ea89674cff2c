/* One path of a model by its embedded jump chain, with xoshiro256++ (Blackman and Vigna).
   Each step lists the rates, picks a jump by linear search and applies it. The models are those of
   wide.py, and M/M/1/40. Usage: scalar_loop MODEL STEPS. Prints the mean level and the seconds. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define ROTATE(x, k) (((x) << (k)) | ((x) >> (64 - (k))))
enum { QUEUES = 8, UNITS = 24 };

static uint64_t a = 0x9E3779B97F4A7C15u, b = 0xBF58476D1CE4E5B9u, c = 0x94D049BB133111EBu, d = 1;
static double area, elapsed;

static inline double uniform(void) {
    const uint64_t word = ROTATE(a + d, 23) + a, shifted = b << 17;
    c ^= a, d ^= b, b ^= c, a ^= d, c ^= shifted, d = ROTATE(d, 45);
    return (word >> 11) * 0x1p-53;
}

/* Count the stay in a state of this level, and choose the jump that ends it. */
static inline int leave(const double *rates, int count, int level) {
    double total = 0;
    for (int j = 0; j < count; j++) total += rates[j];
    elapsed += 1 / total, area += level / total;
    double point = uniform() * total;
    int jump = 0;
    while (jump < count - 1 && (point -= rates[jump]) >= 0) jump++;
    return jump;
}

static void queue(long long steps) {
    for (int jobs = 0; steps--;) {
        const double up = jobs < 40 ? 0.7 : 0, total = up + (jobs > 0);
        elapsed += 1 / total, area += jobs * (1 / total);
        jobs += uniform() * total < up ? 1 : -1;
    }
}

static void futile_cycle(long long steps) {
    static const int jumps[6][6] = {{-1, -1, 1, 0, 0, 0}, {1, 1, -1, 0, 0, 0}, {1, 0, -1, 0, 1, 0},
                                    {0, 0, 0, -1, -1, 1}, {0, 0, 0, 1, 1, -1}, {0, 1, 0, 1, 0, -1}};
    for (int x[6] = {1, 50, 0, 1, 50, 0}; steps--;) {
        const double rates[6] = {x[0] * x[1], x[2], 0.1 * x[2], x[3] * x[4], x[5], 0.1 * x[5]};
        const int jump = leave(rates, 6, x[1]);
        for (int i = 0; i < 6; i++) x[i] += jumps[jump][i];
    }
}

static void line(long long steps) {
    for (int x[QUEUES] = {0}, jobs = 0; steps--;) {
        double rates[QUEUES + 1] = {0.5};
        for (int i = 0; i < QUEUES; i++) rates[i + 1] = x[i] > 0;
        const int jump = leave(rates, QUEUES + 1, jobs);
        if (jump > 0) x[jump - 1]--, jobs--;
        if (jump < QUEUES) x[jump]++, jobs++;
    }
}

static void units(long long steps) {
    double failure[UNITS], rates[2 * UNITS];
    for (int i = 0; i < UNITS; i++) failure[i] = 0.1 + 0.1 * i / (UNITS - 1);
    for (int x[UNITS] = {0}, down = 0; steps--;) {
        for (int i = 0; i < UNITS; i++) rates[i] = failure[i] * (1 - x[i]), rates[UNITS + i] = x[i];
        const int jump = leave(rates, 2 * UNITS, down), change = jump < UNITS ? 1 : -1;
        x[jump % UNITS] += change, down += change;
    }
}

int main(int argc, char **argv) {
    static const struct { const char *name; void (*run)(long long); } models[] = {
        {"queue", queue}, {"futile_cycle", futile_cycle}, {"line", line}, {"units", units}};
    for (int i = 0; argc == 3 && i < 4; i++) {
        if (strcmp(argv[1], models[i].name)) continue;
        const clock_t began = clock();
        models[i].run((long long)atof(argv[2]));
        printf("%g %g\n", area / elapsed, (double)(clock() - began) / CLOCKS_PER_SEC);
        return 0;
    }
    return 2;
}
