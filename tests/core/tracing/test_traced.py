import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rarejax as rj

TABLE = np.array([0.7, 0.7, 0.0])


def queue(arrivals, init=0):
    return rj.JumpProcess(init, [1, -1], lambda p, x: jnp.array([arrivals(x), x > 0]))


def python_if(x):
    return 0.7 if x < 2 else 0.0


@pytest.mark.parametrize("solve", [rj.exact.stationary_mean, rj.estimate])
@pytest.mark.parametrize(
    "arrivals, remedy",
    [
        (python_if, r"jnp.where(.|\n)*test_traced.py, line \d+:\n +return 0.7 if"),
        (lambda x: min(x, 2), "jnp.minimum"),
        (lambda x: TABLE[x], r"jnp.asarray\(table\)"),
        (lambda x: [0.7, 0.0][x], r"jnp.asarray\(table\)"),
        (lambda x: {0: 0.7}[x], r"jnp.asarray\(table\)"),
        (lambda x: jnp.ones(3)[:x].sum(), "mask with jnp.where"),
        (lambda x: math.exp(-x), "jnp.exp"),
        (lambda x: np.random.rand(), "rj.noise"),
    ],
)
def test_code_that_cannot_be_traced_gets_its_remedy(arrivals, remedy, solve, key):
    options = {"key": key} if solve is rj.estimate else {}
    with pytest.raises((TypeError, ValueError), match=remedy):
        solve(queue(arrivals), lambda x: x == 2, **options)


@pytest.mark.parametrize("first", ["exact", "estimate"])
def test_either_solver_may_come_first(first, key, agrees):
    places, tenth = np.array([1, 0]), np.array([0.1, 1.0])
    rates = lambda p, x: tenth * jnp.array([x > 0, x < 1])[places]
    question = rj.JumpProcess(0, [1, -1], rates), lambda x: x == 1
    for name in (first, "estimate", "exact"):
        if name == "exact":
            assert rj.exact.stationary_mean(*question) == pytest.approx(1 / 11, rel=1e-12)
        else:
            agrees(rj.estimate(*question, key=key, method="mc", rtol=0.1), 1 / 11)


def test_the_exact_solver_counts_as_the_estimators_do():
    narrow = queue(lambda x: 0.9 * (x < 300), np.uint8(0))
    truth = 0.1 * 0.9**300 / (1 - 0.9**301)
    assert rj.exact.stationary_mean(narrow, lambda x: x == 300) == pytest.approx(
        truth, rel=1e-9, abs=0
    )
    tenths = rj.JumpProcess(0.0, [0.1, -0.1], lambda p, x: jnp.array([x < 1, x > 0]))
    assert rj.exact.stationary_mean(tenths, lambda x: x == 0.3) == pytest.approx(1 / 11)
    beyond_int64 = rj.JumpProcess(
        10**5, [1, -1], lambda p, x: [1e20 * (x == 10**5), x**4 * (x > 10**5)]
    )
    assert rj.exact.stationary_mean(beyond_int64, lambda x: x > 10**5) == pytest.approx(0.5, 1e-4)


@pytest.mark.parametrize(
    "init, jump, rate", [(3 * 10**9, 1, 1), (20_000_001.0, 1, 1), (0, 10**9, 1), (0, 1, 2**32)]
)
def test_what_does_not_fit_in_32_bits_is_counted_in_64(init, jump, rate, key):
    rates = lambda p, x: [p * (x < init + 5 * jump)]
    paths = rj.simulate(rj.JumpProcess(init, [jump], rates, np.int64(rate)), [99], 2, key=key)
    assert paths.states.tolist() == [[init + 5 * jump]] * 2


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: rj.JumpProcess(0, [2**61], lambda p, x: [1]), "too large to count in int64"),
        (lambda: queue(abs, True), "bool"),
    ],
)
def test_a_state_that_does_not_fit_is_refused(build, message, key):
    with pytest.raises((ValueError, TypeError), match=message):
        rj.simulate(build(), [99], 2, key=key)


def test_a_loop_behind_a_guard_ends_and_an_endless_one_is_named(key, agrees):
    def walk(guard):
        def step(p, x, up):
            count = lambda: jax.lax.while_loop(lambda n: n + 1 != x, lambda n: n + 1, 0)
            return jnp.where(up, jnp.minimum(x + 1, 2), jax.lax.cond(x > guard, count, lambda: 0))

        return rj.Chain(0, step, rj.noise.bernoulli(0.5)), lambda x: x == 2

    agrees(rj.estimate(*walk(0), key=key, method="mc", rtol=0.1), 1 / 3)
    assert rj.exact.stationary_mean(*walk(0)) == pytest.approx(1 / 3)
    with pytest.raises(ValueError, match="while_loop does not end"):
        rj.exact.stationary_mean(*walk(-1))


@pytest.mark.long
def test_strict_settings_are_the_users_own_business(key, agrees):
    world = rj.models.ThreeState()
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
    ):
        agrees(rj.estimate(rj.models.MM1K(0.5, 1.0, 20), key=key, rtol=0.1), 0.5**21)
        assert rj.exact.stationary_mean(rj.models.Tandem(capacity=8)) == pytest.approx(6.22701e-5)
        assert rj.kernels.monte_carlo(rj.models.MM1K(1.0, 1.0, 1), key=key, steps=64).value == 0.5
        learned = rj.learners.gpomdp(world, world.policy, world.initial_params, key=key, steps=1e6)
        assert learned.reward > 0.7 and jax.config.jax_numpy_rank_promotion == "raise"


def test_a_learner_sees_a_changed_setting_and_no_other_change_compiles(key, compilations):
    prizes = {"second": 2.0}
    step = lambda p, x, action, z: (x, jnp.where(action == 1, prizes["second"], 1.0))
    env, policy = rj.Env(0, step, (), 2), lambda theta, x: jax.nn.softmax(theta)

    def learn():
        options = {"key": key, "steps": 1e5, "optimizer": optax.adam(0.3), "trace_decay": 0}
        return rj.learners.gpomdp(env, policy, [0.0, 0.0], **options).params.argmax()

    assert learn() == 1
    compilations.clear()
    assert learn() == 1 and not compilations
    prizes["second"] = 0.0
    assert learn() == 0


@pytest.mark.parametrize("wrap", [jax.jit, lambda f: lambda x: jax.lax.cond(x < 9, f, f, x)])
def test_jax_does_not_serve_an_inner_function_stale(wrap):
    settings = {"load": 1.0}
    model = queue(wrap(lambda x: settings["load"] * (x < 1)))
    for settings["load"] in (1.0, 3.0):
        truth = settings["load"] / (1 + settings["load"])
        assert rj.exact.stationary_mean(model, lambda x: x == 1) == pytest.approx(truth)


def test_a_policys_own_derivative_is_kept_and_is_part_of_its_identity():
    env = rj.Env(0, lambda p, x, action, z: (x, 1.0 * action), (), 2)
    for slope in (1.0, -2.0):
        through = jax.custom_jvp(lambda x: x)
        through.defjvps(lambda tangent, *_, slope=slope: slope * tangent)
        policy = lambda theta, x, through=through: jnp.stack([1 - through(theta), through(theta)])
        assert rj.exact.reward_gradient(env, policy, 0.5) == pytest.approx(slope)


def test_an_optimiser_may_hold_a_key(key):
    world, noisy = rj.models.ThreeState(), optax.noisy_sgd(3.0, key=jax.random.key(1))
    options = {"key": key, "steps": 1e6, "trace_decay": 0, "optimizer": noisy}
    assert rj.learners.gpomdp(world, world.policy, world.initial_params, **options).reward > 0.7
