import math

import jax
import jax.numpy as jnp
import numpy as np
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


def test_a_continuous_state(key, agrees):
    ar1 = rj.Chain(init=0.0, step=lambda p, x, z: p * x + z, noise=rj.noise.normal(), params=0.9)
    result = rj.estimate(ar1, lambda x: x > 16.0, level=lambda x: x, key=key, rtol=0.1)
    agrees(result, stats.norm.sf(16 * 0.19**0.5))


def test_a_step_that_wants_a_key_and_a_pytree_state(agrees):
    step = lambda p, s, key: {"x": 0.5 * s["x"] + jax.random.normal(key), "age": s["age"] + 1}
    chain = rj.Chain({"x": 0.0, "age": 0}, step, rj.noise.key())
    result = rj.estimate(chain, lambda s: s["x"] > 2, key=jax.random.PRNGKey(0), rtol=0.1)
    agrees(result, stats.norm.sf(2 * 0.75**0.5))


def test_a_vector_level(key, agrees):
    agrees(
        rj.estimate(M.Tandem(capacity=12), key=key, rtol=0.1),
        rj.exact.stationary_mean(M.Tandem(capacity=12)),
    )


def test_a_jump_of_probability_1e_10_and_an_automatic_level(key, agrees):
    chain = rj.FiniteChain.from_transition_matrix([[1 - 1e-10, 1e-10], [0.5, 0.5]])
    agrees(rj.estimate(chain, lambda x: x == 1, key=key, rtol=0.1), 2e-10)


def test_an_unlikely_draw_of_the_noise(key, agrees):
    chain = rj.Chain(0, lambda p, x, u: (u < 1e-10).astype(int), rj.noise.uniform())
    agrees(rj.estimate(chain, lambda x: x == 1, level=lambda x: x, key=key, rtol=0.1), 1e-10)


def test_hitting(key, agrees):
    walk = rj.JumpProcess(1, [1, -1], lambda p, x: p, params=jnp.array([1.0, 2.0]))
    run = lambda bottom: rj.hitting_probability(
        walk, lambda x: x == 25, before=lambda x: x == bottom, key=key, rtol=0.1
    )
    agrees(run(0), 1 / (2**25 - 1))
    with pytest.warns(rj.ConvergenceWarning, match="initial state is in `before`"):
        assert run(1).value == 0


@pytest.mark.parametrize("method", ["mc", "fv", "ensemble"])
def test_x64(method, key, agrees):
    with jax.enable_x64(True):
        agrees(rj.estimate(M.MM1K(capacity=12), key=key, method=method, rtol=0.1), full(0.7, 12))


def test_the_parts_of_fleming_viot(key):
    parts = rj.estimate(M.MM1K(), key=key, absorbed=20, rtol=0.1).details
    assert parts.cycle_time == pytest.approx(4177.512, rel=0.03)
    assert parts.excursion_time == pytest.approx(3.331472, rel=0.02)
    assert parts.survival[:3] == pytest.approx([1, 0.7 / 1.7, 0.7 / 1.7], rel=0.01)
    assert parts.stationary[:15] == pytest.approx(0.3 * 0.7 ** parts.levels[:15], rel=0.06)


def test_a_users_absorption_set_with_no_level(key, agrees):
    result = rj.estimate(
        own_queue(0.7, 20), lambda x: x == 20, absorbed=lambda x: x < 10, key=key, rtol=0.1
    )
    agrees(result, full(0.7, 20))
    assert result.method == "fv" and result.details.stationary[0] == pytest.approx(
        0.3 * 0.7**10, rel=0.05
    )


def test_the_same_key_gives_the_same_result():
    run = lambda seed: rj.estimate(M.MM1K(capacity=8), key=jax.random.key(seed), rtol=0.1)
    assert run(1) == run(1) != run(2)


def test_settings_are_honoured(key):
    settings = {"particles": 256, "populations": 20, "resample_every": 3, "burn_in": 600}
    result = rj.estimate(M.MM1K(capacity=20), key=key, rtol=0.1, bins=np.arange(1, 21), **settings)
    assert settings.items() <= result.settings.items()
    assert result.settings["bins"] == [list(range(1, 21))]


@pytest.mark.slow
def test_more_than_two_to_the_31_steps(key):
    result = rj.estimate(M.MM1K(capacity=5), key=key, method="mc", rtol=None, max_steps=3e9)
    assert 2**31 < result.steps <= 3e9 and result.value == pytest.approx(full(0.7, 5), rel=5e-4)


@pytest.mark.slow
def test_1e_100(key, agrees):
    agrees(rj.estimate(M.MM1K(capacity=640), key=key, rtol=0.1), 2.187091e-100)
