import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rarejax.engine.scalarize import scalarize

MATRIX = np.arange(12.0).reshape(4, 3)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, i: jnp.concatenate([x[::-1], x[1:] * 2]).reshape(1, 5).T,
        lambda x, i: x[i] + x.at[i].add(1.0).at[0].set(5.0).at[i].max(2.0),
        lambda x, i: (MATRIX @ x, x @ MATRIX.T, jnp.outer(x, x).sum(axis=0)),
        lambda x, i: jax.lax.cond(i > 0, lambda: x.max() * x, lambda: -x),
        lambda x, i: jax.lax.switch(i, [jnp.sin, jnp.cos, jnp.exp], x),
        lambda x, i: (jnp.sort(x), jnp.cumsum(x), x.argmax(), jax.nn.softmax(x)),
        lambda x, i: jax.lax.fori_loop(0, 3, lambda _, y: y * x, x),
        lambda x, i: (jnp.asarray(MATRIX)[i], jnp.roll(x, 1), (x > 0).all(), jnp.clip(x, 0, 1)),
    ],
)
def test_the_rewrite_changes_no_value(function):
    args = np.random.default_rng(0).normal(size=(7, 3)).astype(np.float32), np.arange(-2, 5)
    ours, theirs = (jax.jit(jax.vmap(f))(*args) for f in (scalarize(function), function))
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-5)
