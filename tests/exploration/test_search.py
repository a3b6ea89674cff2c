import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rarejax as rj
from rarejax.core.precision import in_64_bits
from rarejax.core.progress import Progress
from rarejax.engine.job import Job
from rarejax.engine.serving.server import Seat, serve
from rarejax.exploration.cells import BANDS, Bands, Cells, assign_bins, log_weight_of, pack_keys
from rarejax.exploration.comparisons import comparisons
from rarejax.exploration.conditions import conjunctions
from rarejax.exploration.leaps import find_mirrors
from rarejax.exploration.quantities import number_names
from rarejax.exploration.stages import Resolution, Stages, new_sampler
from rarejax.markov.problem import pose


def job(key):
    return Job(key, 10**9, Progress(False), Seat())


def test_the_median_has_a_band_of_its_own_in_64_bits():
    values = np.array([[-0.01, -0.01, -0.01, -0.01 - 1e-12, -0.01 + 1e-12]])
    with in_64_bits():
        bands = Bands.fit(values, np.zeros(5), -100, 12, 0)
    located = bands.locate(values[0], np)
    assert bands.centre == -0.01 and located[3] < located[0] < located[4]


def test_comparisons_are_read_through_calls_and_branches():
    def rules(x):
        stopped = jax.jit(lambda y: y.sum() == 3)(x)
        slower = jax.lax.cond(stopped, lambda: jnp.maximum(x[0], 10), lambda: x[1] % 24)
        return slower, jnp.asarray(2) > 1

    found = [each.margin.item() for each in comparisons(rules, jnp.array([4, 7]))]
    assert {11 - 3, 4 - 10, 7 - 24} <= set(found) and 2 - 1 not in found


def test_numbers_are_named_as_the_user_would_index_them():
    step = lambda p, x, z: {"stock": x["stock"][::-1] + z, "orders": x["orders"] + 1}
    model = rj.Chain({"stock": jnp.zeros(2), "orders": 0}, step, rj.noise.normal())
    problem = pose(model, lambda x: x["stock"][0] > 3).traced()
    assert number_names(problem) == ["x['stock'][0]", "x['stock'][1]"]


def test_two_parts_down_at_once_get_a_bin_of_their_own():
    """No part alone tells the last particle from the two before it."""
    values = np.array([[0, 0, 0, 0, 0], [0, 0, 1, 0, 1], [0, 0, 0, 1, 1]], np.float32)
    log_weights = np.array([-0.7, -0.7, -10, -14, -24], np.float32)
    bands = Bands.fit(values, log_weights, -100, 12, 0)
    heights = Bands._make(x[0] for x in bands)
    cells = Cells(bands, heights, BANDS, np.array([1, 2]), 2, -100.0, -100.0)
    bins = assign_bins(cells, jnp.asarray(values), jnp.asarray(log_weights), 8).tolist()
    assert bins[0] == bins[1] and len(set(bins)) == 4


def test_a_particle_with_no_weight_is_the_lightest_among_many_lanes():
    keys = pack_keys(jnp.full(2**17, -3.0).at[5].set(-jnp.inf))
    assert keys.argmin() == 5 and log_weight_of(keys)[0] == -3


def test_the_search_keeps_its_weight_and_is_unbiased(key):
    """A queue and an independent part, both at their worst, with no level."""
    rates = lambda p, x: jnp.array([0.3, x[0] > 0, 1e-5 * (1 - x[1]), 0.2 * x[1]])
    model = rj.JumpProcess([0, 0], [[1, 0], [-1, 0], [0, 1], [0, -1]], rates)
    problem = pose(model, lambda x: (x[0] >= 8) & (x[1] == 1)).traced()
    stages = Stages(new_sampler(problem, 256, None), 8, job(key), Resolution(deepest=-40))
    assert serve(stages.begin())
    for steps in (16, 32, 64, 128, 2048):
        assert serve(stages.advance(steps, spare=1 / 2))
    sums = stages.last_stage
    estimates = np.ldexp(sums.gain, sums.exponent) / sums.time
    truth = 0.3**8 * 1e-5 / 0.20001
    assert abs(estimates.mean() - truth) < 4 * stats.sem(estimates) < 0.5 * truth
    assert np.exp(sums.snapshot.log_weights).sum(axis=1) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("heavy", [False, True])
def test_a_sum_of_draws_gets_a_mirror_unless_one_draw_does_more(heavy, key):
    total = lambda u: (u**-1.0 if heavy else -jnp.log(u)).sum()
    model = rj.Chain(0.0, lambda p, x, u: jnp.maximum(u[0], total(u[1:])), rj.noise.uniform(17))
    problem = pose(model, lambda x: x > 100).traced()
    mirrors = serve(find_mirrors(problem, np.zeros(4, np.float32), job(key)))
    if heavy:
        assert mirrors is None
        return
    reflection = np.eye(17) - np.outer(mirrors[-1], mirrors[-1])
    assert np.abs(reflection[1:].sum(axis=0)).max() > 0.9 * 4
    assert reflection @ reflection.T == pytest.approx(np.eye(17), abs=1e-5)


def test_a_conjunction_lacks_the_sum_of_what_its_parts_lack():
    event = lambda x: 5.0 * ((x[0] >= 20) & (x[1] < 3)) + (x == 4).all()
    assert [x.item() for x in conjunctions(event, jnp.array([12, 7]))] == [8 + 5, 8 + 3]


@pytest.mark.parametrize(
    "event, distance",
    [
        (lambda x: (x[0] > 20) & (x[1] < 3), 1 + 1),
        (lambda x: 1e9 * (x[0] >= 25) * (x[1] >= 9), 5 + 6),
        (lambda x: jnp.all(jnp.array([x[0] >= 25, x[1] >= 9])), 5 + 6),
        (lambda x: (x[0] >= 25) & ~(x[1] < 9), 5 + 6),
        (lambda x: (x[0] >= 25) & ((x[1] >= 9) | (x[2] >= 9)), 5 + 6),
        (lambda x: (x >= 25)[0] & (x[1:] >= 25).any(), 5 + 22),
    ],
)
def test_a_conjunction_may_be_written_in_many_ways(event, distance):
    assert conjunctions(event, jnp.array([20, 3, 0]))[-1].item() == distance
