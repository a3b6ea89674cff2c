import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from rarejax.core.tracing.staging import call_in_64_bits


def nearest(x):
    """Float32 cannot tell these three apart."""
    gaps = lambda: jnp.abs(1e9 + x.astype(float) - (1e9 + jnp.arange(3.0)))
    return call_in_64_bits(lambda: {"place": jnp.argmin(gaps()).astype(np.int32), "name": 7})


@pytest.mark.parametrize(
    "batched",
    [
        lambda f: jax.jit(jax.vmap(f)),
        lambda f: jax.vmap(jax.jit(f)),
        jax.vmap,
        lambda f: lambda xs: jax.lax.map(f, xs),
    ],
    ids=["jit of vmap", "vmap of jit", "vmap", "scan"],
)
def test_64_bits_last_until_the_outer_program_is_lowered(batched):
    assert batched(nearest)(jnp.array([0.2, 1.9, 1.1]))["place"].tolist() == [0, 2, 1]


def test_a_derivative_is_refused():
    doubled = jax.jit(lambda x: call_in_64_bits(lambda: (2 * x.astype(float)).astype(np.float32)))
    with pytest.raises(NotImplementedError, match="cannot be differentiated"):
        jax.grad(doubled)(1.0)


def test_a_step_that_draws_from_a_key_and_takes_an_argmax_under_jit(key):
    step = lambda p, x, k: jnp.argmax(jax.random.uniform(k) < jnp.stack([1 - p, 1.0]))
    chain = lambda p: rj.Chain(0, step, rj.noise.key(), p)
    mean = jax.jit(lambda p: rj.simulate(chain(p), [1], 4000, key=key).states.mean())
    assert mean(0.25) == pytest.approx(0.25, abs=0.03)
