import math

import jax
import jax.numpy as jnp
import pytest
from scipy import stats

import rarejax as rj

M = rj.models


def rates(params, x):
    return params[0] * jnp.array([x < params[1], x > 0])


def own_queue(load, capacity):
    return rj.JumpProcess(0, [1, -1], rates, params=(jnp.array([load, 1.0]), capacity))


def full(load, capacity):
    return (1 - load) * load**capacity / (1 - load ** (capacity + 1))


@pytest.mark.parametrize(
    "method, capacity, used", [("auto", 8, "mc"), ("fv", 30, "fv"), ("auto", 60, "ensemble")]
)
def test_each_method_on_a_queue(method, capacity, used, key, agrees):
    result = rj.estimate(M.MM1K(capacity=capacity), key=key, method=method, rtol=0.1)
    agrees(result, full(0.7, capacity))
    assert result.method == used and result.log10 == pytest.approx(math.log10(result.value))


@pytest.mark.parametrize("method", ["mc", "fv", "ensemble"])
@pytest.mark.parametrize(
    "queue, truth",
    [
        (M.MM1K(1.0, 1.0, 9), 0.1),
        (M.MM1K(2.0, 1.0, 20), full(2.0, 20)),
        (M.MM1K(1.0, 0.0, 3), 1),
        (M.MM1K(1.0, 3.0, 1), 0.25),
    ],
    ids=["load 1", "overload", "certain", "periodic"],
)
def test_events_that_are_not_rare(method, queue, truth, key, agrees):
    agrees(rj.estimate(queue, key=key, method=method, rtol=0.1), truth)


def test_a_new_rate_or_capacity_compiles_nothing(key, agrees, compilations):
    def run(load, capacity):
        event = jax.tree_util.Partial(jnp.equal, capacity)
        result = rj.estimate(own_queue(load, capacity), event, level=lambda x: x, key=key, rtol=0.2)
        agrees(result, full(load, capacity))

    run(0.5, 22)
    assert compilations
    compilations.clear()
    run(0.6, 30)
    assert not compilations


def test_a_changed_closure_is_not_served_stale_code(key, agrees):
    for bound in (0, 1):
        event = lambda x: x == bound  # noqa: B023
        agrees(rj.estimate(M.MM1K(0.5, 1.0, 1), event, key=key, method="mc"), (2 - bound) / 3)


@pytest.mark.long
def test_a_continuous_state(key, agrees):
    ar1 = rj.Chain(init=0.0, step=lambda p, x, z: p * x + z, noise=rj.noise.normal(), params=0.9)
    result = rj.estimate(ar1, lambda x: x > 16.0, level=lambda x: x, key=key, rtol=0.1)
    agrees(result, stats.norm.sf(16 * 0.19**0.5))


def test_a_step_that_wants_a_key_and_a_pytree_state(agrees):
    step = lambda p, s, key: {"x": 0.5 * s["x"] + jax.random.normal(key), "age": s["age"] + 1}
    chain = rj.Chain({"x": 0.0, "age": 0}, step, rj.noise.key())
    result = rj.estimate(chain, lambda s: s["x"] > 2, key=jax.random.PRNGKey(0), rtol=0.1)
    agrees(result, stats.norm.sf(2 * 0.75**0.5))


def test_hitting(key, agrees):
    walk = rj.JumpProcess(1, [1, -1], lambda p, x: p, params=jnp.array([1.0, 2.0]))
    run = lambda bottom: rj.hitting_probability(
        walk, lambda x: x == 25, before=lambda x: x == bottom, key=key, rtol=0.1
    )
    agrees(run(0), 1 / (2**25 - 1))
    with pytest.warns(rj.ConvergenceWarning, match="initial state is in `before`"):
        assert run(1).value == 0


@pytest.mark.long
@pytest.mark.parametrize("method", ["mc", "fv", "ensemble"])
def test_x64(method, key, agrees):
    with jax.enable_x64(True):
        agrees(rj.estimate(M.MM1K(capacity=12), key=key, method=method, rtol=0.1), full(0.7, 12))


def test_the_same_key_gives_the_same_result():
    run = lambda seed: rj.estimate(M.MM1K(capacity=8), key=jax.random.key(seed), rtol=0.1)
    assert run(1) == run(1) != run(2)


@pytest.mark.slow
def test_more_than_two_to_the_31_steps(key):
    result = rj.estimate(M.MM1K(capacity=5), key=key, method="mc", rtol=None, max_steps=3e9)
    assert 2**31 < result.steps <= 3e9 and result.value == pytest.approx(full(0.7, 5), rel=5e-4)


@pytest.mark.slow
def test_1e_100(key, agrees):
    agrees(rj.estimate(M.MM1K(capacity=640), key=key, rtol=0.1), 2.187091e-100)
