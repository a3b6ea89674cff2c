"""Costs that are late, symmetric, long or spread over directions. Most truths are closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.special import expit
from scipy.stats import norm

import rarejax as rj
from tests.learners.rare_costs.test_splitting import check

L, N = rj.learners, rj.noise
long, slow = pytest.mark.long, pytest.mark.slow


def coin(theta, _):
    return jax.nn.softmax(jnp.stack([0 * theta, theta]))


def late_payout(delay):
    """A choice that matches a fair cue earns 1 much later. The two cues mirror each other."""

    def step(p, state, action, toss):
        time, cue, right = state
        right, end = jnp.where(time == 0, (action == 1) == cue, right), time == delay
        new = jnp.where(end, 0, time + 1), end & toss, right & ~end
        return new, 1.0 * (end & right) - 0.01 * action * (time == 0)

    policy = lambda theta, x: coin(theta * (x[0] == 0) * jnp.where(x[1], 1, -1), x)
    return rj.Env((0, False, False), step, N.bernoulli(0.5), 2), policy


@long
def test_mirror_images_of_a_decision_and_a_horizon_that_is_too_short(key):
    env, policy = late_payout(40)
    run = {"key": key, "runs": 8, "particles": 128, "pairs": 128}
    check(L.fvrl_gradient(env, policy, 0.5, **run), expit(0.5) * expit(-0.5) / 41, 0.1)
    with pytest.warns(rj.ConvergenceWarning, match="outlasts the horizon of 100 steps"):
        L.fvrl_gradient(env, policy, 0.5, horizon=100, **run)


@slow
def test_a_rare_and_long_spell_of_a_common_cost(key):
    def step(p, broken, action, u):
        new = jnp.where(broken, u[0] > 1e-3, (action == 1) & (u[0] < 2e-5))
        return new, 0.003 * action - 1.0 * (broken | (u[1] < 0.3))

    found = L.fvrl_gradient(rj.Env(False, step, N.uniform(2), 2), coin, 0.0, key=key, runs=32)
    check(found, (0.003 - 0.7 * 2e-5 * 1e-3 / (1e-5 + 1e-3) ** 2) / 4, 0.1)


@long
@pytest.mark.parametrize(("offset", "x64"), [(-1e4, False), (0.0, True)])
def test_a_cost_from_the_noise_under_an_offset_or_in_float64(offset, x64, key):
    step = lambda p, x, action, u: (action, offset - 1e8 * (u < 1e-8) * x)
    with jax.enable_x64(x64):
        found = L.fvrl_gradient(rj.Env(0, step, N.uniform(), 2), coin, 0.0, key=key, runs=32)
    check(found, -0.25, 0.1)


@long
def test_two_thresholds_four_actions_and_a_tally(key):
    """Each of two stores is refilled below its own threshold, and they share a supplier."""

    def step(p, x, action, kind):
        wanted = jnp.array([action % 2, action // 2]) * (kind == 2) * (x[:2] < 20)
        asked = np.arange(2) == kind
        short = asked & (x[:2] == 0)
        new = jnp.append(x[:2] + wanted - (asked & ~short), (x[2] + 1) % 3)
        return new, -0.01 * x[:2].sum() - short @ jnp.array([1e5, 1e7])

    def policy(theta, x):
        first, second = (rj.policies.threshold(theta[i], x[i]) for i in range(2))
        return jnp.outer(second, first).ravel()

    env, theta = rj.Env([5, 5, 0], step, N.categorical([1, 1, 4]), 4), np.array([8.5, 10.5])
    found = L.fvrl_gradient(env, policy, theta, key=key, runs=32)
    check(found, rj.exact.reward_gradient(env, policy, theta), 0.1)


@slow
def test_eight_loads_that_only_break_it_together(key):
    """The last action takes the risk, and earns 1."""
    step = lambda p, x, action, z: (action, x * (1 - 1e8 * (z.sum() > 5.5 * 8**0.5)))
    env, gain = rj.Env(0, step, N.normal(8), 2), 1 - 1e8 * norm.sf(5.5)
    check(L.fvrl_gradient(env, coin, 0.0, key=key), gain / 4, 0.25)
    result = L.olpomdp(env, coin, 0.0, key=key, optimizer=optax.sgd(0.0), steps=1)
    assert abs(result.reward[0] - gain / 2) < np.ptp(result.reward_interval) < 0.2


BREACHES = {
    "a sum of three": (3, lambda x: x.sum() > 5.3 * 3**0.5, 1),
    "a sum of four": (4, lambda x: x.sum() > 5.3 * 2, 1),
    "any of eight tails": (4, lambda x: (abs(x) > 5.3).any(), 8),
}


@slow
@pytest.mark.parametrize("name", BREACHES)
def test_a_breach_by_gaussian_numbers(name, key):
    """The last action insures against it. Four real numbers are too many for a chart."""
    size, breach, tails = BREACHES[name]

    def step(p, state, action, z):
        x = 0.8 * state[0] + 0.6 * z
        return (x, action), -1e7 * breach(x) * (1 - state[1])

    env = rj.Env((jnp.zeros(size), 0), step, N.normal(size), 2)
    check(L.fvrl_gradient(env, coin, 0.0, key=key, runs=32), 1e7 * tails * norm.sf(5.3) / 4, 0.1)


@long
def test_noise_from_a_key_is_said_to_hide_its_tails(key):
    step = lambda p, x, action, own: (action, x * jax.random.uniform(own))
    small = {"runs": 2, "particles": 16, "pairs": 16, "steps": 8}
    with pytest.warns(rj.ConvergenceWarning, match="hides its draws"):
        L.fvrl_gradient(rj.Env(0, step, N.key(), 2), coin, 0.0, key=key, **small)


def test_an_unknown_setting_is_refused(key):
    with pytest.raises(TypeError, match="unknown argument 'pair'; the settings are estimator"):
        L.fvrl(*late_payout(4), 0.0, key=key, pair=8)


@long
def test_a_users_optimiser_is_not_overruled_where_the_gradient_vanishes(key):
    step = lambda p, x, up, _: (jnp.clip(x + 2 * up - 1, 0, 3), 1.0 * x)
    env, leap = rj.Env(0, step, N.bernoulli(0.5), 2), optax.sign_sgd(10.0)
    with pytest.warns(rj.ConvergenceWarning, match="saw no state with a gradient"):
        result = L.fvrl(env, rj.policies.threshold, 1.5, key=key, iterations=4, optimizer=leap)
    assert result.params == [11.5]


PENALTIES = {
    "two steps": (lambda x: 2.0**20 * (x >= 20) + 2.0**41 * (x == 40), 2.0),
    "a slope": (lambda x: 2.0**19 * jnp.maximum(x - 19, 0), 1.0),
}


@slow
@pytest.mark.parametrize("name", PENALTIES)
def test_rare_costs_of_several_sizes_beside_a_holding_cost(name, key):
    """Six queues at load 1/2 are too many for a chart. The last action switches the costs on."""
    penalty, mean_penalty = PENALTIES[name]

    def step(p, state, action, u):
        queues, is_on = state
        moved = jnp.clip(queues + jnp.where(u < 1 / 3, 1, -1), 0, 40)
        return (moved, action), -is_on * (penalty(queues[0]) + 0.002 * queues[1:].sum())

    env = rj.Env((jnp.zeros(6, int), 0), step, N.uniform(6), 2)
    check(L.fvrl_gradient(env, coin, 0.0, key=key, runs=32), -(mean_penalty + 0.01) / 4, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("capacity", [35, 60])
def test_a_cost_that_is_many_steps_from_the_decision(capacity, key):
    """Admission to an empty queue at load 0.2. The larger penalty overflows float32."""
    penalty = 0.2**-capacity

    def step(p, x, admit, u):
        change = jnp.where(u < 1 / 6, jnp.where(x == 0, admit, 1), -1)
        return jnp.clip(x + change, 0, capacity), -x - p * (x == capacity)

    def reward(theta):
        law = np.append(1, 0.2 ** np.arange(1, capacity + 1) / (1 + np.exp(-theta)))
        return -(law @ np.arange(capacity + 1) + penalty * law[-1]) / law.sum()

    env = rj.Env(0, step, rj.noise.uniform(), 2, params=penalty)
    policy = lambda theta, _: jax.nn.softmax(jnp.stack([0 * theta, theta]))
    found = rj.learners.fvrl_gradient(env, policy, 0.0, key=key, runs=64)
    assert abs(found.value - (reward(1e-5) - reward(-1e-5)) / 2e-5) < 4 * found.stderr < 0.12
