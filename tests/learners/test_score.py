import jax.numpy as jnp
import optax
import pytest

import rarejax as rj


@pytest.mark.parametrize("relaxation", [10, 3000])
def test_the_score_waits_for_a_slow_start(relaxation, key):
    def step(_, heat, action, noise):
        return heat + (1 + noise - heat) / relaxation, heat

    oven = rj.Env(0.0, step, rj.noise.normal(), num_actions=1)
    still = {"key": key, "optimizer": optax.sgd(0.0), "steps": 1}
    result = rj.learners.olpomdp(oven, lambda *_: jnp.ones(1), 0.0, **still)
    assert result.reward == pytest.approx([1.0], rel=0.015)
