import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import rarejax as rj
from tests.passages import DECAY, QUEUE, ladder, ladder_chances, ladder_within

COIN = rj.Chain(0, lambda p, x, z: x + z, rj.noise.bernoulli(0.5))


@pytest.mark.long
def test_the_chance_and_its_curve(agrees):
    case = ladder_within(40, DECAY, 80, 100)
    agrees(result := case.run(1), case.truth)
    curve = result.details
    truths, good = ladder_chances(40, *DECAY, 80, curve.points), curve.trusted
    assert curve.points[-1] == 100 and curve.value[-1] == pytest.approx(result.value, rel=1e-3)
    assert good.sum() > 20 and (np.abs(curve.value - truths) < 4.5 * curve.stderr)[good].all()
    assert rj.plots.within(result).get_yscale() == "log" and rj.plots.levels(result).lines


def test_holding_times_are_sampled(key, agrees):
    """With their means, the third tick would come at 3 exactly."""
    ticks = rj.FiniteChain.from_generator(np.diag([1.0] * 3, 1) - np.diag([1.0] * 3 + [0]))
    agrees(
        rj.hitting_probability(ticks, lambda x: x == 3, within=2, key=key), stats.gamma.cdf(2, 3)
    )


@pytest.mark.parametrize("within", [3, 4])
def test_the_last_step_counts(within, key, agrees):
    result = rj.hitting_probability(COIN, lambda x: x >= 3, within=within, key=key)
    agrees(result, stats.binom.sf(2, within, 0.5))
    assert result.details.points.tolist() == list(range(1, within + 1))
    assert result.details.value[:2].tolist() == [0, 0]


def test_the_start_may_decide(key):
    ask = lambda top: rj.hitting_probability(COIN, lambda x: x >= top, within=0, key=key)
    assert [(own.value, own.converged) for own in map(ask, (0, 1))] == [(1, True), (0, True)]


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"within": -1}, "within must not be negative"),
        ({"within": np.nan}, "within must be finite"),
        ({"within": 2.5}, "must be whole"),
        ({"within": "soon"}, "within must be numeric"),
        ({"within": [1, 2]}, "one number"),
        ({"within": 5, "method": "fv"}, "no chance within a time"),
        ({"within": 5, "burn_in": 10}, "burn_in does not go with within"),
    ],
)
def test_bad_arguments(options, match, key):
    with pytest.raises((ValueError, TypeError), match=match):
        rj.hitting_probability(COIN, lambda x: x >= 3, key=key, **options)


def test_a_budget_that_ends_before_the_deadline(key):
    with pytest.warns(rj.ConvergenceWarning, match="no attempt was seen through"):
        result = rj.hitting_probability(
            COIN, lambda x: x < 0, within=1e9, key=key, method="mc", max_steps=1e6
        )
    assert result.steps <= 1e6 and not result.converged


@pytest.mark.slow
def test_a_far_deadline_is_not_reached_by_a_hazard_that_an_age_will_change(key, agrees):
    def step(_, state, u):
        age, failed = state
        return age + 1, failed | (u < jnp.where(age < 40_000, 1e-7, 1e-4))

    chain = rj.Chain((0, False), step, rj.noise.uniform())
    result = rj.hitting_probability(
        chain, lambda s: s[1], level=lambda s: 1 * s[1], within=50_000, key=key, rtol=0.1
    )
    agrees(result, -np.expm1(-1.004))


@pytest.mark.slow
def test_a_far_deadline_behind_one_slow_step(key, agrees):
    """When four units are down, a cold spare takes over. It seldom fails within the time."""
    up, down = [0.04, 0.03, 0.02, 0.01, 1e-7], [1, 1, 1, 0, 0]
    generator = np.diag(up, 1) + np.diag(down, -1)
    generator -= np.diag(generator.sum(axis=1))
    rates = lambda p, x: jnp.array([jnp.array([*up, 0])[x], jnp.array([0, *down])[x]])
    plant = rj.JumpProcess(0, [1, -1], rates)
    result = rj.hitting_probability(plant, lambda x: x == 5, within=5e5, key=key, rtol=0.2)
    agrees(result, linalg.expm(5e5 * generator)[0, -1])


@pytest.mark.long
def test_sweep_and_compare(key):
    build = lambda: (ladder(0, *QUEUE), lambda x: x >= 5)
    found = rj.sweep(build, {"within": [10.0, 20.0]}, key=key, rtol=0.1)
    truths = ladder_chances(0, *QUEUE, 5, [10, 20])
    assert found.value.values.ravel() == pytest.approx(truths, rel=0.1)
    assert found.curve.values[1, 0, 49] == pytest.approx(truths[0], rel=0.1)
    both = rj.compare(*build(), within=20, key=key, runs=3, max_steps=4e6)
    assert (
        both["method"].values.tolist() == ["mc", "ensemble"] and (both.relative_rmse < 0.05).all()
    )
