"""Traced integer arithmetic against Python's, which has no limit."""

import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from rarejax.core.tracing.traced import trace

# Each in JAX, and in Python.
OPERATIONS = [
    (operator.add,) * 2,
    (operator.sub,) * 2,
    (operator.mul,) * 2,
    (operator.mul,) * 2,
    (lambda a, b: a**2 - 1,) * 2,
    (lambda a, b: -a * 3,) * 2,
    (lambda a, b: abs(a),) * 2,
    (lambda a, b: a // 7,) * 2,
    (lambda a, b: a // -5 + b % 101,) * 2,
    (jnp.maximum, max),
    (jnp.minimum, min),
    (lambda a, b: jnp.clip(a, -100, b), lambda a, b: min(max(a, -100), b)),
    (lambda a, b: jnp.where(a > b, a, 2 * b), lambda a, b: a if a > b else 2 * b),
    (lambda a, b: lax.cond(a <= b, lambda: a * b, lambda: b), lambda a, b: a * b if a <= b else b),
    (lambda a, b: jnp.stack([a, b]).prod(), operator.mul),
    (lambda a, b: jnp.stack([a, b]) @ jnp.stack([b, b]), lambda a, b: a * b + b * b),
    (lambda a, b: jnp.stack([a, b]).at[1].add(a).cumsum()[-1], lambda a, b: 2 * a + b),
    (lambda a, b: lax.fori_loop(0, 3, lambda i, c: c + a, b), lambda a, b: 3 * a + b),
]


def run(seed, side, a, b):
    rng, values = np.random.default_rng(seed), [a, b]
    for number in rng.integers(len(OPERATIONS), size=4):
        values.append(OPERATIONS[number][side](values[-1], values[rng.integers(len(values))]))
    return values


@pytest.mark.parametrize("seed", range(60))
def test_generated_programs(seed):
    dtype, size = [(np.int32, 70_000), (np.int16, 300), (np.int8, 12)][seed % 3]
    inputs = np.random.default_rng(seed).integers(-size, size, (2, 200)).astype(dtype)
    truths = [run(seed, 1, *pair) for pair in inputs.T.tolist()]
    program = lambda a, b: run(seed, 0, a, b)[-1]
    as_float = trace("f", program, *inputs[:, 0], finish=lambda x, *_: x.astype(float))
    floats = jax.jit(jax.vmap(as_float))(*inputs)
    whole, flawed = jax.jit(jax.vmap(trace("f", program, *inputs[:, 0]).checked))(*inputs)
    # A float32 tells the multiple of 2**bits for 20 bits more.
    reach = 2 ** (np.iinfo(dtype).bits + 19)
    for truth, *found in zip(truths, *map(np.asarray, (floats, whole, flawed)), strict=True):
        largest = max(map(abs, truth))
        if largest < reach:
            assert found[0] == pytest.approx(truth[-1], rel=1e-5)
            assert found[2] or found[1] == truth[-1]
            assert not found[2] or abs(truth[-1]) > 0.99 * np.iinfo(found[1].dtype).max
        elif largest < 1e37:
            assert abs(found[0] - truth[-1]) <= 1e-5 * largest


@pytest.mark.parametrize(
    "function, x, value",
    [
        (lambda x: x * (x - 1) * (x - 2) // 6, 5000, math.comb(5000, 3)),
        (lambda x: x * x * x % 1009, 5000, 5000**3 % 1009),
        (lambda x: 2**x, 40, 2.0**40),
        (lambda x: 1 << x, 40, 2.0**40),
        (lambda x: x * x > 2_000_000_000, 50_000, 1),
        (lambda x: jnp.arange(5.0)[jnp.minimum(x * x, 3)], 65_536, 3),
        (lambda x: jnp.maximum(x - 1, 0), np.uint8(0), 0),
        (lambda x: jnp.maximum(x - 1, 0), np.uint32(0), 0),
        (lambda x: (x << 1) + 1, np.uint8(200), 145),
        (lambda x: jax.nn.relu(x * x), 65_536, 2.0**32),
        (lambda x: x + 100, np.uint8(200), 300),
        (lambda x: (x * 1103515245 + 12345) & 0xFFFF, 77, (77 * 1103515245 + 12345) & 0xFFFF),
        (lambda x: x * np.uint32(2654435761) % 10, np.uint32(9), 9 * 2654435761 % 2**32 % 10),
    ],
)
def test_as_people_write_it(function, x, value):
    traced = trace("f", function, x, finish=lambda own, _: own.astype(float))
    assert jax.jit(lambda x: traced(x))(x) == pytest.approx(value, rel=1e-6)


def test_what_has_no_rule_is_flagged():
    traced = trace("f", lambda x: jnp.sort(jnp.array([x * x, 5]))[1] * 1.0, 3)
    assert traced(3) == 9 and np.isnan(traced(65_536))


def test_small_steps_are_not_watched():
    step = trace("f", lambda x, up: jnp.clip(x + 2 * up - 1, 0, 40), 3, True)
    assert "f32" not in str(jax.make_jaxpr(lambda *args: step(*args))(3, True))


def test_the_samplers_of_jax_are_left_alone(key):
    def draws(key):
        big = jax.random.randint(key, (9,), -(2**31), 2**31 - 1)
        return big // 2, jax.random.poisson(key, 3.0), jax.random.binomial(key, 99, 0.3)

    found, flawed = trace("f", draws, key).checked(key)
    assert not flawed and all((a == b).all() for a, b in zip(found, draws(key), strict=True))
