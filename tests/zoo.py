"""Models unlike the built-in ones, each with a truth that shares no code with rarejax."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, special, stats

import rarejax as rj
from tests.truths import Case, birth_death, lattice_mean, waiting_tail

N = rj.noise
same = lambda x: x


# Heavy tails


def lomax_queue(draw=same, top=300):
    step = lambda p, w, z: jnp.maximum(w + draw(z["size"]) ** (-1 / 3) - 1 - z["gap"], 0)
    model = rj.Chain(0.0, step, {"size": N.uniform(), "gap": N.exponential()})
    truth = waiting_tail(lambda x: (1 + x) ** -2.0, 0.5, top)
    return Case(model, lambda w: w > top, same, truth)


def lomax_queue_from_the_coarse_end():
    return lomax_queue(lambda u: 1 - u)


def weibull_queue():
    step = lambda p, w, z: jnp.maximum(w + z[0] ** 2 - 4 * z[1], 0)
    truth = waiting_tail(lambda x: (1 + np.sqrt(x)) * np.exp(-np.sqrt(x)), 0.5, 400)
    return Case(rj.Chain(0.0, step, N.exponential(2)), lambda w: w > 400, same, truth)


def record_floods():
    """The largest of three Fréchet inflows, against a level that halves."""
    step = lambda p, x, u: jnp.maximum(x / 2, ((-jnp.log1p(-u)) ** -0.5).max())
    truth = -math.expm1(-4 / 1e4**2)
    return Case(rj.Chain(1.0, step, N.uniform(3)), lambda x: x > 1e4, same, truth)


def heavy_batches():
    """The far draws overflow int32."""
    step = lambda p, x, u: x // 2**30 + (u**-1.0).astype(int) + 1
    return Case(rj.Chain(0, step, N.uniform()), lambda x: x > 10**7, same, 1e-7)


# Several entries of noise


def gaussian_triple():
    gain, mix = np.array([[0.5, 0.2, 0], [0, 0.6, 0.1], [0.1, 0, 0.4]]), np.array([1, 0.5, 2])
    spread = math.sqrt(linalg.solve_discrete_lyapunov(gain, np.diag(mix**2)).sum())
    model = rj.Chain(jnp.zeros(3), lambda p, x, z: gain @ x + mix * z, N.normal(3))
    return Case(model, lambda x: x.sum() > 5.5 * spread, jnp.sum, stats.norm.sf(5.5))


def two_rare_faults_at_once():
    noise = {"pump": N.uniform(), "valve": N.uniform(), "weather": N.normal(2)}
    step = lambda p, x, z: (z["pump"] < 1e-4).astype(int) + (z["valve"] < 1e-5)
    return Case(rj.Chain(0, step, noise), lambda x: x == 2, same, 1e-9)


def sum_of_delays():
    model = rj.Chain(0.0, lambda p, x, z: z.sum(), N.exponential(3))
    return Case(model, lambda x: x > 22, same, stats.gamma(3).sf(22))


def sixteen_links():
    model = rj.Chain(0, lambda p, x, works: (~works).sum(), N.bernoulli(1 - 1e-9, 16))
    return Case(model, lambda x: x >= 1, same, 16e-9)


def keyed_autoregression():
    model = rj.Chain(0.0, lambda p, x, key: 0.9 * x + jax.random.normal(key), N.key())
    return Case(model, lambda x: x > 13, same, stats.norm.sf(13 * 0.19**0.5))


def keyed_thinning():
    def step(p, x, key):
        stay, come = jax.random.split(key)
        kept = (jax.random.bernoulli(stay, 0.7, (24,)) & (jnp.arange(24) < x)).sum()
        return kept + jax.random.poisson(come, 0.6)

    return Case(rj.Chain(0, step, N.key()), lambda x: x >= 9, same, stats.poisson(2).sf(8))


def keyed_rare_choice():
    chances = jnp.array([1 - 1e-10, 1e-10])
    model = rj.Chain(0, lambda p, x, key: jax.random.choice(key, 2, p=chances[::-1]), N.key())
    return Case(model, lambda x: x == 0, lambda x: -x, 1e-10, "rj.noise")


def keyed_trigger_before_a_climb():
    def step(p, x, key):
        start, move = jax.random.uniform(key, (2,))
        return jnp.where(x == 0, start < 1e-11, jnp.where(move < 0.5, x + 1, 0)).astype(int)

    return Case(rj.Chain(0, step, N.key()), lambda x: x >= 3, same, 5e-12, "rj.noise")


# Large counts


def dimerisation():
    up, down = lambda x: 1e10 * (x < 100_030), lambda x: x * (x - 1) * (x > 99_970)
    return birth_death(100_000, up, down, lambda x: x > 100_020, same, 99_970, 100_030)


def trimers_by_floor_division():
    up, down = lambda x: 4e9 * (x < 3040), lambda x: x * (x - 1) * (x - 2) // 6
    return birth_death(2900, up, down, lambda x: x >= 2990, same, 2500, 3040)


def squared_cost_of_a_large_stock():
    up, down = lambda x: 1.0 * (x < 70_020), lambda x: 2.0 * (x > 70_000)
    return birth_death(70_000, up, down, lambda x: x**2 - 70_000 * x, same, 70_000, 70_020)


def narrow_counter():
    step = lambda p, x, up: jnp.where(up, x + 1, jnp.maximum(x - 1, 0))
    return Case(
        rj.Chain(np.int8(120), step, N.bernoulli(0.45)),
        lambda x: x > 9,
        same,
        (9 / 11) ** 10,
        "overflow",
    )


def large_float_count():
    step = lambda p, x, up: jnp.clip(x + 2 * up - 1, 3e7, 3e7 + 10)
    model = rj.Chain(3e7, step, N.bernoulli(1 / 3))
    return Case(model, lambda x: x == 3e7, same, 0.5 / (1 - 0.5**11))


def tenths():
    rates = lambda p, x: jnp.array([1.0 * (x < 1), 2.0 * (x > 0)])
    return Case(rj.JumpProcess(0.0, [0.1, -0.1], rates), lambda x: x == 0.7, same, 2**3 / 2047)


# Stiff rates


def two_kinds_of_unit():
    fail, mend = np.array([1e-4, 1e-6]), np.array([50.0, 0.1])
    rates = lambda p, x: jnp.concatenate([fail * (2 - x), mend * x])
    model = rj.JumpProcess([0, 0], [[1, 0], [0, 1], [-1, 0], [0, -1]], rates)
    down = fail / (fail + mend)
    return Case(model, lambda x: (x == 2).any(), None, 1 - np.prod(1 - down**2))


def fast_gene():
    def moves(on, n):
        return [((1 - on, n), 50 + 50 * on), ((on, n + 1), 9 * on * (n < 40)), ((on, n - 1), n)]

    rates = lambda p, x: jnp.array([50 * (1 - x[0]), 100 * x[0], 9 * x[0] * (x[1] < 40), x[1]])
    model = rj.JumpProcess([0, 0], [[1, 0], [-1, 0], [0, 1], [0, -1]], rates)
    event = lambda x: x[1] >= 14
    return Case(model, event, lambda x: x[1], lattice_mean(moves, (0, 0), event))


def rare_slow_server():
    """Very seldom the server slows down for a long time, which the level does not show."""

    def rates(p, x):
        switch = jnp.array([1e-12 * (1 - x[1]), 1e-7 * x[1]])
        return jnp.append(jnp.array([1.0, (x[0] > 0) * (3 - 2.2 * x[1])]), switch)

    model = rj.JumpProcess([0, 0], [[1, 0], [-1, 0], [0, 1], [0, -1]], rates)
    return Case(model, lambda x: x[0] >= 20, lambda x: x[0], 1e-5, "mode")


# Inventories and costs


def base_stock():
    up, down = lambda x: 4.0 + 0 * x, lambda x: 1.0 * x
    plain = lambda x: 0.1 * np.maximum(30 - x, 0) + 1e17 * (x > 30)
    cost = lambda x: 0.1 * jnp.maximum(30 - x, 0) + 1e17 * (x > 30)
    return birth_death(0, up, down, plain, same, 0, 200)._replace(event=cost)


def base_stock_with_no_level():
    return base_stock()._replace(level=None)


def reorder_point():
    """Order 12 while at most 24 are left, with a lead time of mean 1/2 at demand 1."""

    def moves(stock):
        return [((stock - 1,), 1.0 * (stock > 0)), ((stock + 12,), 2.0 * (stock <= 24))]

    rates = lambda p, x: jnp.array([1.0 * (x > 0), 2.0 * (x <= 24)])
    cost = lambda x: 1.0 * x + 1e15 * (x == 0)
    truth = lattice_mean(moves, (30,), lambda x: cost(x[0]))
    return Case(rj.JumpProcess(30, [-1, 12], rates), cost, lambda x: -x, truth)


def reservoir_with_two_penalties():
    cost = lambda x: x**2 + 1e10 * (x < -13.5) + 1e11 * (x > 15)
    spread = 0.19**-0.5
    truth = spread**2 + 1e10 * stats.norm.sf(13.5 / spread) + 1e11 * stats.norm.sf(15 / spread)
    return Case(rj.Chain(0.0, lambda p, x, z: 0.9 * x + z, N.normal()), cost, jnp.abs, truth)


def penalty_against_the_level():
    return reservoir_with_two_penalties()._replace(level=same)


def rarer_penalty_behind_a_rare_one():
    cost = lambda x: 1.0 * (x >= 25) + 1e15 * (x >= 70)
    return birth_death(0, lambda x: 0.5 + 0 * x, lambda x: 1.0 * (x > 0), cost, same, 0, 300)


def geometric_cost():
    cost = lambda x: 1.8 ** (1.0 * x)
    return birth_death(0, lambda x: 0.5 * (x < 80), lambda x: 1.0 * (x > 0), cost, same, 0, 80)


def catastrophe_in_one_draw():
    model = rj.Chain(
        (0.0, 0), lambda p, x, z: (z[0], (z[1] < 1e-11).astype(int)), (N.normal(), N.uniform())
    )
    return Case(model, lambda x: x[0] ** 2 + 1e12 * x[1], lambda x: x[1], 11.0)


def squared_queue_length():
    return birth_death(
        0, lambda x: 0.8 + 0 * x, lambda x: 1.0 * (x > 0), lambda x: x**2, same, 0, 400
    )


# Epidemics


def imported_infections():
    n = 3000
    up, down = lambda i: (n - i) * (0.8 * i + 2) / n, lambda i: 1.0 * i
    return birth_death(5, up, down, lambda i: i >= 80, same, 0, n)


def endemic_until_extinct():
    model = rj.JumpProcess(400, [1, -1], lambda p, i: jnp.array([i * (1200 - i) / 800, 1.0 * i]))
    return Case(model, lambda i: i >= 450, same, 0.0, "absorbing")


def large_outbreak():
    """A minor SIR outbreak infects 60 more before it dies out."""
    n, chances = 1000, np.zeros((62, 64))
    chances[0, 1] = 1
    for cases in range(60):
        spread = 0.6 * (n - cases) / (0.6 * (n - cases) + n)
        for ill in range(62, 0, -1):
            chances[cases + 1, ill + 1] += spread * chances[cases, ill]
            chances[cases, ill - 1] += (1 - spread) * chances[cases, ill]
    rates = lambda p, x: jnp.array([0.6 * x[0] * x[1] / n, x[1]])
    model = rj.JumpProcess([n, 1], [[-1, 1], [0, -1]], rates)
    level = lambda x: jnp.stack([-x[0], x[1]])
    return Case(
        model, lambda x: x[0] <= n - 60, level, chances[60].sum(), None, lambda x: x[1] == 0
    )


# Reactions


def three_species_in_a_line():
    jumps = [[1, 0, 0], [-1, 1, 0], [0, -1, 1], [0, 0, -1]]
    rates = lambda p, x: jnp.append(4.0, x * jnp.array([8.0, 4.0, 1.0]))
    model = rj.JumpProcess([0, 0, 0], jumps, rates)
    return Case(model, lambda x: x.sum() >= 22, jnp.sum, stats.poisson(5.5).sf(21))


def binding():
    up, down = lambda c: (300 - c) * (200 - c) / 500, lambda c: 1.0 * c
    return birth_death(0, up, down, lambda c: c >= 95, same, 0, 200)


def toggle_switch():
    def rates(p, x):
        return jnp.concatenate([60 / (1 + (x[::-1] / 10) ** 3), 1.0 * x])

    model = rj.JumpProcess([60, 0], [[1, 0], [0, 1], [-1, 0], [0, -1]], rates)
    return Case(model, lambda x: x[0] > x[1], None, 0.5)


def tilted_wells(start=-1.0):
    drift = lambda x: x + 0.02 * (4 * x * (1 - x**2) + 0.1)
    model = rj.Chain(start, lambda p, x, z: drift(x) + 0.045 * z, N.normal())
    grid = np.arange(-80, 81)  # fiftieths, on which sums of the normal density are exact to 1e-40
    chances = lambda i: stats.norm.pdf(grid / 50, drift(i / 50), 0.045) / 50
    moves = lambda i: (((int(j),), chance) for j, chance in zip(grid, chances(i), strict=True))
    return Case(model, same, same, lattice_mean(moves, (0,), lambda i: i[0] / 50))


def one_well():
    """Euler's scheme blows up far out, where no run will ever be."""
    step = lambda p, x, z: x - 0.01 * x**3 + 0.1 * z
    truth = 2**0.5 * special.gamma(0.75) / special.gamma(0.25)
    return Case(rj.Chain(0.0, step, N.normal()), lambda x: x**2, same, truth)


def gompertz_population():
    """Pushed down for long enough, its float would reach 0."""
    step = lambda p, x, z: x**0.99 * jnp.exp(0.2 * z)
    truth = stats.norm.sf(np.log(50) * (1 - 0.99**2) ** 0.5 / 0.2)
    return Case(rj.Chain(1.0, step, N.normal()), lambda x: x > 50, same, truth)


# No single long run


def parities_with_their_own_pace():
    def rates(p, x):
        pace = 1 + 9 * (x % 2)
        return jnp.array([x == -2, x == -2, (x >= 0) * pace, (x >= 2) * pace * 2]) * 1.0

    return Case(rj.JumpProcess(-2, [2, 3, 2, -2], rates), lambda x: x % 2, None, 0.5, "class")


def death_by_a_rare_draw():
    def step(p, x, z):
        dead = x["dead"] | (z[1] < 1e-12)
        return {"dead": dead, "load": jnp.where(dead, 0, 0.5 * x["load"] + z[0])}

    model = rj.Chain({"dead": False, "load": 0.0}, step, (N.normal(), N.uniform()))
    return Case(model, lambda x: x["load"] > 2, None, 0.0, "no way out")


def backlog_that_runs_away():
    """Slotted Aloha is quiet for ages, and then never recovers."""
    rates = lambda p, x: jnp.array([0.05, x * 0.05 * jnp.exp(-0.05 * x)])
    return Case(rj.JumpProcess(0, [1, -1], rates), lambda x: x >= 6, same, 1.0, "mode")


def two_queues_near_saturation():
    rates = lambda p, x: jnp.array([0.9, x[0] > 0, 1.1 * (x[1] > 0)])
    model = rj.JumpProcess([0, 0], [[1, 0], [-1, 1], [0, -1]], rates)
    return Case(model, jnp.sum, None, 9 + 4.5)


def daily_cycle_on_a_clock():
    """The clock never comes back, and is no second mode. Nor is the count that nothing reads."""

    def step(p, x, z):
        level = 0.5 * x["level"] + z * (1 + x["hour"] % 2)
        return {"level": level, "hour": x["hour"] + 1, "peaks": x["peaks"] + (level > 0)}

    model = rj.Chain({"level": 0.0, "hour": 0, "peaks": 0}, step, N.normal())
    return Case(model, lambda x: x["level"] ** 2, None, 2.5 / 0.75)


def fork_at_the_start():
    """The start splits evenly between two modes that are not equally heavy."""
    rates = np.array([[-2, 1, 1], [1e-12, -1e-12, 0], [3e-12, 0, -3e-12]])
    chances = np.eye(3) + rates / 2
    model = rj.FiniteChain.from_transition_matrix(chances)
    return Case(model, lambda x: x == 1, None, 0.75, "mode")


def fourth_moment_from_a_far_start():
    model = rj.Chain(50.0, lambda p, x, z: 0.6 * x + 0.8 * z, N.normal())
    return Case(model, lambda x: x**4, None, 3.0)


def batches_near_the_end_of_int32():
    step = lambda p, x, u: x // 10**6 + (u ** (-1 / 1.5)).astype(int)
    return Case(rj.Chain(0, step, N.uniform()), lambda x: x > 10**9, same, 1e9**-1.5)


def queue_on_top_of_two_billion():
    base = 2 * 10**9
    rates = lambda p, x: jnp.array([0.5, x > base])
    return Case(rj.JumpProcess(base, [1, -1], rates), lambda x: x >= base + 30, same, 0.5**30)


def keyed_penalty():
    step = lambda p, x, key: jax.random.bernoulli(key, 1e-9)
    return Case(rj.Chain(False, step, N.key()), lambda x: 1 + 1e10 * x, None, 11.0, "rj.noise")


CASES = {
    name: own
    for name, own in list(globals().items())
    if getattr(own, "__module__", None) == __name__ and own is not same
}
