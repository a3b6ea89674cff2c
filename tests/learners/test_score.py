import jax.numpy as jnp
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
