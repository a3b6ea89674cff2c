import math

import jax.numpy as jnp
import pytest

import rarejax as rj
from tests.passages import QUEUE, ladder, ladder_time

MODEL = ladder(0, *QUEUE)


@pytest.mark.long
def test_a_few_steps_and_their_cost(key, agrees):
    agrees(rj.hitting_time(MODEL, lambda x: x >= 2, key=key, rtol=0.01), ladder_time(0, *QUEUE, 2))
    cost = lambda x: x - 2.0
    agrees(
        rj.hitting_time(MODEL, lambda x: x >= 2, cost=cost, key=key),
        ladder_time(0, *QUEUE, 2, cost),
    )
    assert rj.hitting_time(MODEL, lambda x: x >= 0, key=key).value == 0


def test_attempts_of_one_length(key):
    result = rj.hitting_time(rj.Chain(0, lambda p, x, z: x + 1, ()), lambda x: x == 3000, key=key)
    assert result.converged and result.value == pytest.approx(3000, rel=1e-6)


def test_a_trap_makes_the_mean_infinite(key):
    leaky = rj.JumpProcess([0, 1], [[1, 0], [0, -1]], lambda p, x: jnp.array([1.0, 1e-20]) * x[1])
    with pytest.raises(ValueError, match=r"mean time is infinite.*\[0, 0\]"):
        rj.hitting_time(leaky, lambda x: x[0] >= 3, key=key)


def test_a_drift_away_has_no_mean(key):
    away = ladder(1, lambda x: 2.0 + 0 * x, lambda x: 1.0 + 0 * x)
    with pytest.warns(rj.ConvergenceWarning, match="mean time is infinite"):
        result = rj.hitting_time(away, lambda x: x <= 0, key=key)
    assert math.isnan(result.value) and not result.converged


@pytest.mark.slow
def test_a_fair_walk_has_no_mean(key):
    fair = ladder(3, lambda x: 1.0 + 0 * x, lambda x: 1.0 + 0 * x)
    with pytest.warns(rj.ConvergenceWarning) as caught:
        assert not rj.hitting_time(fair, lambda x: x <= 0, key=key, rtol=0.1).converged
    assert any("mean time is infinite" in str(own.message) for own in caught)


def test_a_sweep_asks_by_name(key):
    build = lambda top: (MODEL, lambda x: x >= top)
    found = rj.sweep(build, {"top": [2, 3]}, question="hitting_time", key=key)
    truths = [ladder_time(0, *QUEUE, top) for top in (2, 3)]
    assert found.value.values.ravel() == pytest.approx(truths, rel=0.05)
    with pytest.warns(rj.ConvergenceWarning, match="within is an argument of hitting_probability"):
        rj.sweep(build, {"top": [2]}, question="hitting_time", within=5, key=key)


@pytest.mark.slow
def test_a_rare_long_detour(key, agrees):
    """Five stages of two steps each. The first may lock, which adds 2 to the mean."""

    def step(_, x, u):
        locked = jnp.where(u[0] < 1e-4, 0, -1)
        return jnp.where(x < 0, locked, jnp.where((x == 0) & (u[0] < 1e-4), -1, x + (u[1] < 0.5)))

    chain = rj.Chain(0, step, rj.noise.uniform(2))
    agrees(rj.hitting_time(chain, lambda x: x == 5, key=key, rtol=0.1), 12)
