import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rarejax as rj
from rarejax.learners import score


def scored(relaxation, key):
    def step(relaxation, heat, action, noise):
        return heat + (1 + noise - heat) / relaxation, heat

    oven = rj.Env(0.0, step, rj.noise.normal(), num_actions=1, params=relaxation)
    still = {"key": key, "optimizer": optax.sgd(0.0), "steps": 1}
    return rj.learners.olpomdp(oven, lambda *_: jnp.ones(1), 2.0, **still)


@pytest.mark.parametrize("relaxation", [10.0, 3000.0])
def test_the_score_waits_for_a_slow_start(relaxation, key):
    result = scored(relaxation, key)
    assert result.reward == pytest.approx([1.0], rel=0.015) and not result.warnings


def test_a_drift_that_is_left_is_a_warning(key):
    with pytest.warns(rj.ConvergenceWarning, match="still drifts"):
        scored(1e6, key)


def test_ctrl_c_in_the_score_keeps_the_parameters(key, monkeypatch):
    def press(count):
        raise KeyboardInterrupt

    monkeypatch.setattr(score, "Replicas", press)
    with pytest.warns(rj.ConvergenceWarning, match="interrupted"):
        result = scored(10.0, key)
    assert result.interrupted and result.params == [2.0]


def test_the_interval_covers(key):
    step = lambda p, heat, action, noise: (0.9 * heat + noise, heat**2)
    oven, still = rj.Env(0.0, step, rj.noise.normal(), 1), {"optimizer": optax.sgd(0.0), "steps": 1}
    result = rj.learners.olpomdp(oven, lambda *_: jnp.ones(1), 2.0, key=key, runs=60, **still)
    low, high = result.reward_interval.T
    assert ((low < 1 / 0.19) & (high > 1 / 0.19)).mean() >= 0.88 and (high - low < 0.15).all()


@pytest.mark.long
def test_a_rare_cost_beside_a_common_one(key):
    step = lambda p, x, action, z: (0.8 * x + 0.6 * z, -(x**2) - 1e9 * (x > 6))
    env, still = rj.Env(0.0, step, rj.noise.normal(), 1), {"optimizer": optax.sgd(0.0), "steps": 1}
    result = rj.learners.olpomdp(env, lambda *_: jnp.ones(1), 2.0, key=key, **still)
    width = np.ptp(result.reward_interval)
    assert abs(result.reward[0] + 1.9866) < width < 0.22 and not result.warnings


def test_a_run_that_ends_worse_than_it_began(key):
    world, downhill = rj.models.ThreeState(), {"optimizer": optax.scale(1.0), "trace_decay": 0}
    with pytest.warns(rj.ConvergenceWarning, match="2 of 2 runs ended worse than they began"):
        rj.learners.olpomdp(world, world.policy, world.initial_params, key=key, runs=2, **downhill)
