import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import rarejax as rj
from tests.control_zoo import CASES, Truth

L, N, threshold = rj.learners, rj.noise, rj.policies.threshold
long, slow = pytest.mark.long, pytest.mark.slow


def check(found, truth, within):
    value, stderr, truth = (ravel_pytree(own)[0] for own in (found.value, found.stderr, truth))
    assert (abs(value - truth) <= 4 * stderr).all(), (value, stderr, truth)
    assert np.linalg.norm(stderr) < within * np.linalg.norm(truth)


def marked(in_ci, quick=None):
    marks = lambda name: () if name == quick else long if name in in_ci else slow
    return [pytest.param(name, marks=marks(name)) for name in CASES]


@pytest.mark.parametrize("name", marked(["spinning", "flood", "three_routes"], quick="insurer"))
def test_the_gradient_of_a_rare_cost(name, key):
    case = CASES[name]()
    found = L.fvrl_gradient(case.env, case.policy, case.probe, key=key, runs=32)
    check(found, Truth(case).gradient(case.probe), 0.15)


@pytest.mark.parametrize("name", marked(["crew", "seasons"]))
def test_training_ends_near_the_best(name, key):
    truth = Truth(case := CASES[name]())
    result = L.fvrl(case.env, case.policy, case.start, key=key)
    reward, (low, high) = truth.reward(result.params[0]), result.reward_interval[0]
    assert reward > 1.05 * truth.best() and not result.warnings
    assert abs(result.reward[0] - reward) <= high - low + 1e-6 * abs(reward)


def test_monte_carlo_says_that_it_misses_the_cost(key):
    case, small = CASES["insurer"](), {"particles": 64, "pairs": 64, "horizon": 8}
    with pytest.warns(rj.ConvergenceWarning) as caught:
        L.fvrl_gradient(case.env, threshold, 24.5, key=key, runs=2, estimator="mc", **small)
    assert any("too rare for the plain copies" in str(own.message) for own in caught)


@long
def test_a_users_level_and_an_optimiser_that_reads_the_value(key):
    case, seen = CASES["crew"](), []

    def update(gradient, state, params, *, value):
        jax.debug.callback(seen.append, value)
        return 0 * gradient, state

    listener = optax.GradientTransformationExtraArgs(lambda _: (), update)
    options = {"optimizer": listener, "iterations": 1, "level": lambda theta, x: x / (theta + 1)}
    result = L.fvrl(case.env, threshold, 6.5, key=key, **options)
    assert seen == pytest.approx([-Truth(case).reward(6.5)], rel=0.1) and result.details["split"]


@long
def test_a_network(key):
    case, network = CASES["crew"](), nn.Sequential([nn.Dense(6), nn.tanh, nn.Dense(2)])
    net = rj.policies.from_flax(network)
    policy = lambda params, x: net(params, jnp.array([x / 4])) * (x < 8) + jnp.array([x >= 8, 0])
    params = network.init(key, jnp.zeros(1))
    found = L.fvrl_gradient(case.env, policy, params, key=key, runs=32)
    check(found, rj.exact.reward_gradient(case.env, policy, params), 0.1)


@slow
def test_a_line_that_is_too_large_for_a_chart(key):
    """Jobs are admitted by a coin, so each queue is geometric (Jackson)."""
    rates = np.array([1, 2.5, 2.5, 2.5, 2.5, 2.5, 2])

    def step(p, x, admit, kind):
        leaves, asks = (np.arange(1, 7) == kind) & (x > 0), kind == 0
        new = x - leaves + jnp.append(asks & (admit == 1), leaves[:-1])
        return new, -1.0 * (asks & (admit == 0)) - 1e8 * (x[-1] >= 22)

    env, admit = rj.Env([0] * 6, step, N.categorical(rates), 2), 1 / (1 + np.exp(-1))
    found = L.fvrl_gradient(env, lambda t, _: jax.nn.softmax(jnp.array([0, t])), 1.0, key=key)
    slope = 1 / rates.sum() - 1e8 * 22 * (admit / 2) ** 22 / admit
    check(found, slope * admit * (1 - admit), 0.08)
