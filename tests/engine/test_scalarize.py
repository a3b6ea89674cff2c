import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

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


def index_of(i, rng):
    return i.astype(rng.choice(["int8", "uint8", "int32", "uint32"]))


def update(x, y, i, rng):
    place = x.at[index_of(i, rng)]
    mode = rng.choice(["clip", "drop", "fill"])
    kind = rng.choice(["set", "add", "subtract", "multiply", "min", "max", "apply"])
    return getattr(place, kind)(jnp.sin if kind == "apply" else y[0], mode=mode)


def count_down(x, y, i, rng):
    loop = lambda: lax.while_loop(lambda c: c[0] != 1, lambda c: (c[0] - 1, c[1] + y), (i, x))[1]
    return lax.cond(i > 0, loop, lambda: y)


# Each takes two vectors of three floats and an integer, and gives such a vector.
OPERATIONS = [
    update,
    update,
    count_down,
    lambda x, y, i, rng: x + y.at[index_of(i, rng)].get(mode="fill", fill_value=7),
    lambda x, y, i, rng: x * lax.dynamic_index_in_dim(y, index_of(i, rng), keepdims=False),
    lambda x, y, i, rng: lax.dynamic_update_slice(x, y[:2], (i,)),
    lambda x, y, i, rng: x.at[np.array([0, 0, 2])].add(y).at[:2].multiply(y[1:]),
    lambda x, y, i, rng: jnp.outer(x, y).T[::-1].reshape(-1)[rng.integers(3) :: 3],
    lambda x, y, i, rng: jnp.einsum("ij,kj->ik", jnp.outer(x, y), MATRIX[:3] / 9).sum(axis=0),
    lambda x, y, i, rng: jnp.einsum("ij,ij->i", jnp.outer(x, y), jnp.outer(y, y)),
    lambda x, y, i, rng: getattr(jnp, rng.choice(["sum", "prod", "max", "min"]))(
        jnp.stack([x, y], axis=1), axis=1
    ),
    lambda x, y, i, rng: jnp.where((x > y).any() ^ (y > 0).all() | (x < 0), x, -y),
    lambda x, y, i, rng: lax.switch(i, [lambda: x, lambda: y * 2, lambda: x - y]),
    lambda x, y, i, rng: jnp.concatenate(jnp.split(jnp.pad(x, 1), [2])[::-1])[:3] + jnp.roll(y, i),
    lambda x, y, i, rng: jnp.sort(x) + jnp.cumsum(y) + x.argmin(),
    lambda x, y, i, rng: jax.nn.relu(x) + jax.checkpoint(jnp.tanh)(y),
    lambda x, y, i, rng: ((4 * x).astype(int) // 3 % 5 + (i << 2)).astype(np.int8).astype(float),
    lambda x, y, i, rng: jnp.tile(x, 9).astype(jnp.bfloat16).sum().astype(float) + y,
    lambda x, y, i, rng: lax.scan(lambda c, a: (c * a, c + a), y[0], x)[1],
    lambda x, y, i, rng: lax.clamp(-1.0, x, 1.0) ** 2 + lax.reduce_precision(y, 8, 3),
]


@pytest.mark.parametrize("seed", range(40))
def test_generated_programs_against_plain_evaluation(seed):
    def program(x, i):
        rng, values = np.random.default_rng(seed), [x, x[::-1] + 1]
        for number in (seed % len(OPERATIONS), *rng.integers(len(OPERATIONS), size=4)):
            values.append(OPERATIONS[number](values[-1], values[rng.integers(len(values))], i, rng))
        return values

    ours, plain = jax.jit(scalarize(program)), jax.jit(program)
    for i in range(-4, 6):
        x = np.random.default_rng([seed, i + 4]).normal(size=3).astype(np.float32)
        np.testing.assert_allclose(ours(x, i), plain(x, i), rtol=1e-4, atol=1e-4)
