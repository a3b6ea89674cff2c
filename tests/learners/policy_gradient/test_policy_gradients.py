import contextlib

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import rarejax as rj
from rarejax.core import rows
from rarejax.learners.paths import Paths, roll_out
from rarejax.learners.policy_gradient import traces
from rarejax.learners.policy_gradient.search import Search
from rarejax.markov.env import ClosedLoop

L, WORLD = rj.learners, rj.models.ThreeState()
THETA, PROBLEM = np.array([[1.0, 1.0], [-1.0, -1.0]]), (WORLD, WORLD.policy, WORLD.initial_params)


@pytest.mark.parametrize(
    "chains, steps, baseline", [(256, 8192, False), (256, 8192, True), (1, 10**6, True)]
)
def test_gpomdp_matches_the_exact_beta_gradient(chains, steps, baseline, key):
    options = {"steps": steps, "chains": chains, "baseline": baseline, "burn_in": 32}
    found = L.gpomdp_gradient(WORLD, WORLD.policy, THETA, key=key, trace_decay=[0, 0.8], **options)
    exact = np.array(
        [rj.exact.reward_gradient(WORLD, WORLD.policy, THETA, trace_decay=b) for b in (0, 0.8)]
    )
    assert (abs(found.value - exact) < 4 * found.stderr).all() and (
        found.stderr[0] < 0.005 * abs(exact[0])
    ).all()
    assert found.reward == pytest.approx(0.294197, rel=0.01)


@pytest.mark.long
def test_the_sign_change_in_call_admission(key):
    world, theta, decays = rj.models.CallAdmission(), [8, 8, 8], [0.9, 0.98]
    found = L.gpomdp_gradient(
        world,
        world.policy,
        theta,
        key=key,
        trace_decay=decays,
        steps=40_000,
        burn_in=500,
        baseline=True,
    )
    exact = np.array(
        [rj.exact.reward_gradient(world, world.policy, theta, trace_decay=b) for b in decays]
    )
    assert (abs(found.value - exact) < 4 * found.stderr).all()
    assert (
        found.value[0, 0] > 3 * found.stderr[0, 0] and found.value[1, 0] < -3 * found.stderr[1, 0]
    )


@pytest.mark.parametrize("batches", [1, 12])
def test_the_backward_form_equals_the_forward_one(batches):
    loop = ClosedLoop(WORLD, WORLD.policy, jnp.asarray(THETA))
    paths, trace, total = Paths.start(WORLD, 8, jnp.ones(3, np.uint32)), np.zeros((8, 2, 2)), 0
    start = traces.Forward.start(loop, paths, 1)
    end, sums, _ = jax.jit(lambda: traces.forward(loop, start, jnp.array([0.9]), 0, 48))()
    rollout = jax.jit(lambda: roll_out(loop, paths, 48)[1])()
    for steps in np.split(np.arange(48), batches):
        gradient, trace = jax.jit(traces.backward)(loop, rows.at(rollout, steps), trace, 0.9, 0)
        total += gradient / batches
    np.testing.assert_allclose(total, sums[0].mean(axis=-1) / 48, rtol=1e-4)
    np.testing.assert_allclose(np.moveaxis(trace, 0, -1), end.traces[0], atol=1e-5)


def test_a_saturated_policy_gives_no_nan(key):
    found = L.gpomdp_gradient(
        WORLD, WORLD.policy, 1e4 * THETA, key=key, trace_decay=[0, 0.8], steps=64
    )
    assert (found.value == 0).all()


def test_tuning_ignores_an_empty_leaf(key):
    world = rj.models.ThreeState()
    params = {"used": world.initial_params(key), "empty": jnp.zeros((0, 2))}
    policy = lambda own, seen: world.policy(own["used"], seen)
    assert rj.learners.tune_gpomdp(world, policy, params, key=key, steps=2048).steps > 0


def test_tuning_picks_the_smallest_beta_that_points_the_right_way(key):
    tuning = L.tune_gpomdp(WORLD, WORLD.policy, THETA, key=key, candidates=[0, 0.8], steps=1024)
    assert (tuning.trace_decay, tuning.reference) == (0, 0.8) and 100 < tuning.steps < 2000


@pytest.mark.parametrize(
    "learn",
    [
        lambda key: L.olpomdp(
            *PROBLEM, key=key, runs=100, steps=2000, trace_decay=0, optimizer=optax.sgd(1.0)
        ),
        lambda key: L.conjpomdp(
            *PROBLEM, key=key, runs=100, gradient_steps=64, trace_decay=0, first_step=100
        ),
    ],
    ids=["olpomdp", "conjpomdp"],
)
def test_three_states_are_solved(learn, key):
    assert learn(key).reward.mean() >= 0.79


@pytest.mark.long
@pytest.mark.parametrize("kind", ["linen", "nnx"])
def test_ascent_with_a_flax_module(kind, key):
    module = (
        nn.Sequential([nn.Dense(4), nn.tanh, nn.Dense(2)])
        if kind == "linen"
        else nnx.Linear(2, 2, rngs=nnx.Rngs(0))
    )
    params = module.init(key, jnp.zeros(2)) if kind == "linen" else nnx.state(module, nnx.Param)
    assert (
        L.gpomdp(
            WORLD, rj.policies.from_flax(module), params, key=key, steps=1e6, trace_decay=0
        ).reward
        > 0.79
    )


def test_one_diverged_seed_spares_the_others(key):
    policy = lambda p, seen: jax.nn.softmax(jnp.array([0, p[0] + 0 * jnp.sqrt(p[1])]))
    starts = lambda key: jnp.array([0, 1.0 * jax.random.bernoulli(key)])  # no derivative at 0
    with pytest.warns(rj.ConvergenceWarning, match="were stopped"):
        result = L.olpomdp(
            WORLD,
            policy,
            starts,
            key=key,
            runs=8,
            steps=2000,
            trace_decay=0,
            optimizer=optax.sgd(1.0),
        )
    fine = result.history.params[:, 0, 1] == 1
    assert [reason is None for reason in result.stopped] == fine.tolist() and 0 < fine.sum() < 8
    assert (result.reward[fine] > 0.79).all()


def test_conjugate_ascent_solves_a_quadratic_in_as_many_steps_as_it_has_dimensions(key):
    curvature = np.array([1.0, 10.0, 100.0])
    result = L.conjugate_ascent(
        lambda x, key, steps: (curvature * (1 - x), None), np.zeros(3), key=key, resolution=1e-12
    )
    assert result.params[0] == pytest.approx(1) and result.details["iterations"] == 3


def test_the_scale_of_the_rewards_changes_nothing(key):
    def search(scale, **options):
        def noisy(x, key, steps):
            slope = np.array([1, 4]) * (2 - x) + np.asarray(jax.random.normal(key, (2,))) / 100
            return scale * slope, None

        return L.conjugate_ascent(noisy, np.zeros(2), key=key, **options)

    small, large = search(1e-20), search(1e12)
    assert small.params == pytest.approx(large.params) and abs(small.params - 2).max() < 0.05
    assert small.details["ended"] == "resolution" != search(1, iterations=1).details["ended"]
    with pytest.warns(rj.ConvergenceWarning, match="took no step.*resolution"):
        search(1e-20, resolution=1e-4)
    with pytest.warns(rj.ConvergenceWarning, match="steps ran out"):
        assert search(1, steps=1100).details["ended"] == "steps"


def test_a_line_search_ends_on_an_endless_slope_and_shares_its_noise(key):
    keys = []

    def rising(x, key, steps):
        keys.append(tuple(jax.random.key_data(key).tolist()))
        return np.ones(()), None

    L.conjugate_ascent(rising, 0.0, key=key, iterations=1)
    assert len(keys) < 30 and len(set(keys)) == 3


def test_an_overshoot_is_taken_back(key):
    bump = lambda x, key, steps: (-2 * (x - 1) * np.exp(-((x - 1) ** 2)), np.exp(-((x - 1) ** 2)))
    assert L.conjugate_ascent(bump, 0.0, key=key, first_step=40).params == pytest.approx(
        1, abs=0.02
    )


def test_noise_about_a_best_reward_of_zero_does_not_shrink_the_steps_away(key, recwarn):
    curvature, rng = np.array([1, 0.1, 0.01]), np.random.default_rng(0)
    loss = lambda x: (curvature * (np.asarray(x) - 3) ** 2).sum(axis=-1) / 2

    def noisy(x, key, steps):
        noise = np.random.default_rng(np.array(jax.random.key_data(key))).normal(size=3)
        return curvature * (3 - x) + noise / steps**0.5, rng.normal() / steps**0.5 - loss(x)

    result = L.conjugate_ascent(noisy, np.zeros(3), key=key, runs=4, resolution=0.0)
    assert np.median(loss(result.params)) < 3e-3


def test_the_first_step_comes_back_after_an_overshoot():
    search = Search(1000, 1.0, 0.0, 0.0, 0.1, iterations=5, params=np.zeros(1))
    rewards, firsts = iter([1, 0, 0, *[1] * 9]), []  # the first step is halved twice
    requests = search.run()
    request = next(requests)
    with contextlib.suppress(StopIteration):
        while True:
            size = (request.params - search.params).item()
            if not request.main and size and len(firsts) == search.done:
                firsts.append(size)
            slope = np.array([1.0 if request.main or size < 3 else -1.0])
            request = requests.send((slope, next(rewards) if request.main else np.nan))
    assert firsts == [1, 0.25, 0.5, 1, 1]


def test_noise_in_the_direction_doubles_t(key):
    contrary = lambda x, key, steps: (np.float64(1 if steps == 1000 else -1e-3), None)
    result = L.conjugate_ascent(contrary, 0.0, key=key, iterations=1, resolution=0.01)
    assert result.details["gradient_steps"] == 2000 and result.params < 0


@pytest.mark.parametrize(
    "policy, decay, message",
    [
        (WORLD.policy, 1, r"\[0, 1\)"),
        (WORLD.policy, -0.1, r"\[0, 1\)"),
        (lambda p, y: jnp.ones(3) / 3, 0, "each of the 2"),
        (lambda p, y: p[0], 0, "add up to 1"),
    ],
)
def test_bad_input(policy, decay, message, key):
    with pytest.raises(ValueError, match=message):
        L.gpomdp(WORLD, policy, THETA, key=key, trace_decay=decay)


@pytest.mark.long
def test_the_puck_learns(key):
    world = rj.models.Puck()
    result = L.gpomdp(world, world.policy, world.initial_params, key=key, steps=2e6)
    assert result.reward > -10
    assert rj.plots.puck_path(
        world, world.policy, jax.tree.map(lambda x: x[0], result.params), key=key
    ).lines


@pytest.mark.long
def test_cartpole_from_gymnax(key):
    env = rj.models.from_gymnax("CartPole-v1", end_reward=-1.0)
    result = L.gpomdp(
        env,
        rj.policies.linear_softmax,
        np.zeros((2, 4)),
        key=key,
        steps=1e6,
        optimizer=optax.adam(0.2),
    )
    assert 1 / (1 - result.history.reward[0, 1]) < 40 and result.reward > 1 - 1 / 200
    with pytest.raises(ValueError, match="discrete"):
        rj.models.from_gymnax("Pendulum-v1")
