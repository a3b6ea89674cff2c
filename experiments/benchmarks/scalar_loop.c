/* One M/M/1/K path by its embedded jump chain, with xoshiro256++ (Blackman and Vigna).
   Usage: scalar_loop ARRIVAL SERVICE CAPACITY STEPS. Prints P(full) and the seconds taken. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#define ROTATE(x, k) (((x) << (k)) | ((x) >> (64 - (k))))

int main(int argc, char **argv) {
    if (argc != 5) return 2;
    const double arrival = atof(argv[1]), service = atof(argv[2]);
    const int capacity = atoi(argv[3]);
    const long long steps = (long long)atof(argv[4]);
    uint64_t a = 0x9E3779B97F4A7C15u, b = 0xBF58476D1CE4E5B9u, c = 0x94D049BB133111EBu, d = 1;
    double full = 0, elapsed = 0;
    int jobs = 0;
    const clock_t began = clock();
    for (long long i = 0; i < steps; i++) {
        const double uniform = ((ROTATE(a + d, 23) + a) >> 11) * 0x1p-53;
        const uint64_t shifted = b << 17;
        c ^= a, d ^= b, b ^= c, a ^= d, c ^= shifted, d = ROTATE(d, 45);
        const double up = jobs < capacity ? arrival : 0, total = up + (jobs > 0 ? service : 0);
        elapsed += 1 / total;
        if (jobs == capacity) full += 1 / total;
        jobs += uniform * total < up ? 1 : -1;
    }
    printf("%g %g\n", full / elapsed, (double)(clock() - began) / CLOCKS_PER_SEC);
    return 0;
}
