"""Routes on which several draws are rare in the same step, or one is in the middle of its range."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import rarejax as rj
from rarejax.core.precision import TooFewBits, in_64_bits
from rarejax.engine import loops
from rarejax.engine.branching import three_draws
from rarejax.engine.serving.server import serve
from rarejax.exploration.joint_proposal import fit_joint_proposal
from rarejax.exploration.leaps import mirror_toward
from tests.exploration.test_search import job, pose

N = rj.noise


def barriers(u):
    return (u[0] < 1e-3) & (u[1] > 1 - 1e-3) & (u[2] < 1e-5)


def asked_in_turn(u):
    """A later draw has a threshold only once the one before it has been rare."""
    failed = True
    for draw in u:
        failed = draw < jnp.where(failed, 1e-3, 0)
    return failed


def grades(u):
    return ((u[:, None] < jnp.array([5e-2, 1e-4, 1e-7])).sum(axis=1) >= 2).all()


def table(outcomes):
    return jnp.array([False, False, True, True])[outcomes].all()


def after_a_rare_draw(happens):
    return lambda draws: (draws[0] < 1e-7) & happens(draws[1])


def fragility(intensity):
    """The chance that one train fails in an earthquake."""
    return jax.scipy.special.ndtr((intensity - 7.5) / 1.5)


def chance_that_three_trains_fail():
    density = lambda z: stats.norm.pdf(z) * stats.norm.cdf((z - 7.5) / 1.5) ** 3
    return integrate.quad(density, 0, 10, epsabs=0)[0]


BY_DAY = np.where(np.arange(365) == 59, 4e-7, 1e-13)
HOLIDAYS = np.isin(np.arange(365), [59, 120, 121, 358])
DAY = N.uniform(), N.integers(365)
FAILURES = {
    "a pair": (lambda u: (u[0] < 1e-7) & (u[1] < 1e-8), N.uniform(2), 1e-15),
    "a pair among 10": (lambda u: (u[3] < 1e-7) & (u[8] < 2e-3), N.uniform(10), 2e-10),
    "barriers": (barriers, N.uniform(4), 1e-11),
    "asked in turn": (asked_in_turn, N.uniform(5), 1e-15),
    "grades": (grades, N.uniform(3), 1e-12),
    "table": (table, N.categorical([0.95, 0.0499, 1e-4 - 1e-7, 1e-7], 3), 1e-12),
    "the longest life": (lambda e: e.max() < 1e-3, N.exponential(4), np.expm1(-1e-3) ** 4),
    "the fourth life of 9": (
        lambda e: jnp.sort(e)[3] < 1e-3,
        N.exponential(9),
        stats.binom.sf(3, 9, -np.expm1(-1e-3)),
    ),
    "10 of 12": (lambda b: b.sum() >= 10, N.bernoulli(0.05, 12), stats.binom.sf(9, 12, 0.05)),
    "6 of 12": (
        lambda b: b.sum() >= 6,
        N.bernoulli(np.full(12, 0.01)),
        stats.binom.sf(5, 12, 0.01),
    ),
    "3 of 12, seen often": (
        lambda u: (u < 0.02).sum() >= 3,
        N.uniform(12),
        stats.binom.sf(2, 12, 0.02),
    ),
    "12 of 16": (lambda u: (u < 0.1).sum() >= 12, N.uniform(16), stats.binom.sf(11, 16, 0.1)),
    "gusts": (lambda z: (abs(z) > 3.5).all(), N.normal(3), (2 * stats.norm.sf(3.5)) ** 3),
    "a rounded draw": (after_a_rare_draw(lambda u: jnp.floor(500 * u) == 300), N.uniform(2), 2e-10),
    "a holiday": (after_a_rare_draw(lambda day: jnp.asarray(HOLIDAYS)[day]), DAY, 4e-7 / 365),
    "every 90th day": (after_a_rare_draw(lambda day: day % 90 == 45), DAY, 4e-7 / 365),
    "near the median": (
        after_a_rare_draw(lambda z: abs(z) < 1e-3),
        (N.uniform(), N.normal()),
        1e-7 * (2 * stats.norm.cdf(1e-3) - 1),
    ),
    "a window inside a rare end": (
        after_a_rare_draw(lambda e: (e > 3) & (e < 3.01)),
        (N.uniform(), N.exponential()),
        1e-7 * (np.exp(-3) - np.exp(-3.01)),
    ),
    "three matching days": (lambda days: (days == 200).all(), N.integers(365, 3), 365.0**-3),
    "a lone window": (lambda ticket: ticket == 3333, N.integers(5000), 2e-4),
    "adjacent days": (after_a_rare_draw(lambda day: (day == 330) | (day == 331)), DAY, 2e-7 / 365),
    "a chance by the day": (lambda d: d[0] < jnp.asarray(BY_DAY)[d[1]], DAY, BY_DAY.mean()),
    "a test hour": (
        lambda d: d[0] < jnp.where(d[1] == 5000, 1e-5, 0),
        (N.uniform(), N.integers(8760)),
        1e-5 / 8760,
    ),
    "a common cause": (
        lambda d: (d[1] < fragility(d[0])).all(),
        (N.normal(), N.uniform(3)),
        chance_that_three_trains_fail(),
    ),
    "a small target": (
        lambda d: d[0] & (jnp.hypot(d[1][0] - 0.5, d[1][1]) < 0.02),
        (N.bernoulli(1e-5), N.normal(2)),
        1e-5 * stats.ncx2.cdf(0.02**2, 2, 0.25),
    ),
    "none works": (lambda works: ~works.any(), N.bernoulli(0.999, 4), 1e-12),
    "3 of 24": (lambda u: (u < 1e-4).sum() >= 3, N.uniform(24), stats.binom.sf(2, 24, 1e-4)),
    "3 of 100": (lambda b: b.sum() >= 3, N.bernoulli(1e-5, 100), stats.binom.sf(2, 100, 1e-5)),
    "one of 40 groups": (lambda b: b.all(1).any(), N.bernoulli(1e-4, (40, 3)), 40e-12),
    "one of 24 groups": (lambda b: b.all(1).any(), N.bernoulli(1e-3, (24, 5)), 24e-15),
    "one of 16 trees": (
        lambda b: (b[0] & b[1] & b[2] & b[3]).any(),
        N.bernoulli(1e-3, (4, 16)),
        16e-12,
    ),
    "behind a key": (
        lambda d: (d[1] < jnp.where(jax.random.uniform(d[0]) < 0.3, 1e-3, 0)).all(),
        (N.key(), N.uniform(4)),
        0.3e-12,
    ),
    "an unsigned hour": (
        after_a_rare_draw(lambda hour: hour.astype(np.uint32) == 5000),
        (N.uniform(), N.integers(5500)),
        1e-7 / 5500,
    ),
    "a vote of windows": (
        lambda u: (abs(u - 0.6) < 1e-3).sum() >= 6,
        N.uniform(8),
        stats.binom.sf(5, 8, 2e-3),
    ),
}
QUICK = "a pair", "a test hour"
LONG = "10 of 12", "a common cause", "a small target", "a lone window"


def fitted(fails, noise, key):
    problem = pose(rj.Chain(False, lambda p, x, u: fails(u), noise), lambda x: x).traced()
    return problem.model, serve(fit_joint_proposal(problem, np.zeros(1, bool), job(key)))


def one_step_estimates(model, proposal, key, size, mirror=None):
    """For each of so many parents, the weight of its children that fail."""
    step = jax.jit(lambda *args: three_draws(model, jnp.zeros(size, bool), *args, mirror, proposal))
    (failed, shares, _, _), _ = step(job(key).streams(1)[0], loops.length(1))
    failed, shares = (np.asarray(x, float).reshape(3, size) for x in (failed, shares))
    assert shares.min() >= 0 and np.allclose(shares.sum(axis=0), 1, rtol=0, atol=1e-6)
    return (failed * shares).sum(axis=0)


@pytest.mark.parametrize(
    "name",
    [
        *QUICK,
        *(pytest.param(x, marks=pytest.mark.long) for x in LONG),
        *(pytest.param(x, marks=pytest.mark.slow) for x in FAILURES if x not in QUICK + LONG),
    ],
)
def test_the_three_children_give_the_chance_of_a_failure(name, key):
    fails, noise, truth = FAILURES[name]
    model, proposal = fitted(fails, noise, key)
    count = len(proposal.edges)
    mirror = mirror_toward(np.ones(count) / np.sqrt(count))[None] if "of 12" in name else None
    estimates = one_step_estimates(model, proposal, key, 2**16, mirror)
    assert abs(estimates.mean() - truth) < 4 * stats.sem(estimates) < 0.3 * truth


@pytest.mark.long
def test_rounding_at_the_edges_of_adjacent_windows_biases_nothing(key):
    fails, noise, truth = FAILURES["adjacent days"]
    estimates = one_step_estimates(*fitted(fails, noise, key), key, 2**20)
    assert abs(estimates.mean() - truth) < 4 * stats.sem(estimates) < 0.01 * truth


def test_one_rare_draw_needs_no_joint_child(key):
    assert fitted(lambda u: (u[0] < 1e-3) | (u[1] < 0.3), N.uniform(3), key)[1] is None


@pytest.mark.long
def test_an_exact_equality_and_an_empty_table_are_no_cases(key):
    fails = lambda d: (jnp.where(d[0] == 0, 0, 1 / d[0]) > 2) | jnp.zeros((4, 0), bool)[d[1]].any()
    assert fitted(fails, (N.normal(), N.integers(4)), key)[1] is None


@pytest.mark.long
def test_a_leap_far_into_a_rare_range_is_left_to_the_unlikely_child(key):
    """The proposal is fitted to 1e-3 and 0.1, so the joint child seldom draws 1e-10."""
    _, proposal = fitted(lambda u: (u[0] < 1e-3) & (u[1] < 0.1), N.uniform(2), key)
    chain = rj.Chain(False, lambda p, x, u: (u[0] < 1e-10) & (u[1] < 0.1), N.uniform(2))
    estimates = one_step_estimates(pose(chain, lambda x: x).traced().model, proposal, key, 2**17)
    assert estimates.mean() == pytest.approx(1e-11, rel=0.6)


@pytest.mark.long
def test_a_window_of_one_in_a_million_is_found_in_64_bits(key):
    wins, tickets = lambda ticket: ticket == 777_777, N.integers(10**6)
    with pytest.raises(TooFewBits, match="32 bits cannot"):
        fitted(wins, tickets, key)
    with in_64_bits():
        estimates = one_step_estimates(*fitted(wins, tickets, key), key, 2**16)
    assert abs(estimates.mean() - 1e-6) < 4 * stats.sem(estimates) < 1e-7


@pytest.mark.slow
def test_an_unsigned_window_too_narrow_for_chance_is_found(key):
    fails = after_a_rare_draw(lambda hour: hour.astype(np.uint32) == 5000)
    noise, truth = (N.uniform(), N.integers(87_600)), 1e-7 / 87_600
    with in_64_bits():
        estimates = one_step_estimates(*fitted(fails, noise, key), key, 2**16)
    assert abs(estimates.mean() - truth) < 4 * stats.sem(estimates) < 0.3 * truth


def queue_beside(fails, noise):
    """A queue at load 1/2, and a flag for a failure in the last step."""

    def step(p, x, draws):
        return jnp.maximum(x[0] + jnp.where(draws[0] < 1 / 3, 1, -1), 0), fails(draws[1])

    return rj.Chain((0, False), step, (N.uniform(), noise))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a pair among 10", "barriers", "6 of 12", "gusts"])
def test_a_costly_failure_beside_a_queue(name, key):
    """The queue has a mean of 1, and the failure adds as much."""
    fails, noise, chance = FAILURES[name]
    chain = queue_beside(fails, noise)
    found = rj.estimate(chain, lambda x: x[0] + x[1] / chance, key=key, rtol=0.1)
    assert found.converged and found.value == pytest.approx(2, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a rounded draw", "a chance by the day", "a common cause"])
def test_a_route_inside_one_step_beside_a_queue(name, key):
    """The queue holds 32 jobs or more with a chance of 2**-32."""
    fails, noise, chance = FAILURES[name]
    chain = queue_beside(fails, noise)
    found = rj.estimate(chain, lambda x: (x[0] >= 32) | x[1], key=key, rtol=0.1)
    assert found.converged and found.value == pytest.approx(2**-32 + chance, rel=0.15)


@pytest.mark.slow
def test_a_second_way_to_fail_within_a_time(key):
    step = lambda p, x, u: (u[3] < 1e-11) | barriers(u)
    found = rj.hitting_probability(
        rj.Chain(False, step, N.uniform(4)), lambda x: x, within=50, key=key, rtol=0.1
    )
    assert found.converged and found.value == pytest.approx(50 * 2e-11, rel=0.15)
