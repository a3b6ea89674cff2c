import jax.numpy as jnp
import optax
import pytest
from flax import nnx

import rarejax as rj
from rarejax.learners.optimizers import uses_value

WORLD, START = rj.models.ThreeState(), jnp.zeros((2, 2))
PLATEAU = optax.chain(optax.adam(0.1), optax.contrib.reduce_on_plateau())


def test_the_value_is_minus_the_reward(key):
    """Polyak's step is (value - f_min) / |gradient|², and 0 if the value is not above f_min."""
    options = {
        "key": key,
        "steps": 1e5,
        "trace_decay": 0,
        "optimizer": optax.polyak_sgd(50, 1, -0.8),
    }
    assert rj.learners.gpomdp(WORLD, WORLD.policy, START, **options).reward > 0.77


def test_only_some_read_the_value():
    assert uses_value(PLATEAU, START) and not uses_value(optax.adam(0.1), START)


@pytest.mark.parametrize("learner", ["gpomdp", "olpomdp", "fvrl"])
def test_lbfgs_is_refused_by_name(learner, key):
    with pytest.raises(ValueError, match="L-BFGS"):
        getattr(rj.learners, learner)(WORLD, WORLD.policy, START, key=key, optimizer=optax.lbfgs())


def test_an_nnx_module_that_changes_itself_is_refused_by_name(key):
    rngs = nnx.Rngs(0)
    module = nnx.Sequential(nnx.Linear(2, 2, rngs=rngs), nnx.Dropout(0.1, rngs=rngs))
    with pytest.raises(TypeError, match="NNX module Sequential.*module.eval"):
        rj.learners.gpomdp(
            WORLD, rj.policies.from_flax(module), nnx.state(module, nnx.Param), key=key
        )
