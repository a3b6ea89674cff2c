import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rarejax as rj

L, CHAIN = rj.learners, rj.models.random_mdp()
unsettled = pytest.mark.filterwarnings("ignore::rarejax.ConvergenceWarning")


@pytest.mark.parametrize("chance", [1e-3, 1e-8])
def test_reasa_finds_the_value_and_the_best_chance(chance, key):
    chain = rj.models.random_mdp(rare_chance=chance)
    result, exact = L.reasa(chain, key=key, steps=3e4, runs=16), rj.exact.values(chain)
    assert np.abs(result.weights / exact.value - 1).max() < 0.01
    assert np.abs(result.proposals - exact.best_chance).max() < 0.005


@unsettled
def test_asa_finds_the_value(key):
    result = L.asa(CHAIN, key=key, steps=1e5, runs=16)
    assert result.value == pytest.approx(rj.exact.values(CHAIN).value[0], rel=0.01)


@unsettled
def test_reasa_at_the_true_chance_is_td(key):
    options = {
        "key": key,
        "steps": 5000,
        "runs": 16,
        "step_size": optax.linear_schedule(0.1, 0.01, 5000),
    }
    np.testing.assert_allclose(
        L.reasa(CHAIN, proposal=1e-3, **options).weights, L.td(CHAIN, **options).weights, rtol=1e-4
    )


@unsettled
def test_one_hot_features_are_the_table(key):
    options = {"key": key, "steps": 2000, "runs": 16, "proposal": 0.25, "step_size": 0.05}
    linear = L.reasa(CHAIN, features=lambda state: jax.nn.one_hot(state, 11), **options)
    np.testing.assert_allclose(linear.weights, L.reasa(CHAIN, **options).weights, rtol=1e-4)


def plant(chance=1e-3):
    return rj.RareEnv(
        0, lambda p, x, a, z: (0, 1.0), lambda p, x, z: (1, -1e4), chance, (), num_states=2
    )


@unsettled
@pytest.mark.parametrize("weighted", [False, True])
def test_two_steps_against_the_formulas(weighted, key):
    # Only normal steps are drawn, each with weight 1/2, reward 1 and no later value.
    options = {"proposal": 1e-9, "trace_decay": 0, "discount": 0, "step_size": 1.5, "steps": 2}
    result = L.reasa(plant(0.5), key=key, trajectory_weight=weighted, **options)
    assert result.value == pytest.approx(0.75 + 1.5 * (0.5 if weighted else 1) * (0.5 - 0.75))


def test_rewards_of_both_signs(key):
    result = L.reasa(
        plant(), key=key, steps=2e4, runs=16, discount=0.5, step_size=L.harmonic_schedule(4, 20)
    )
    assert result.value.mean() == pytest.approx(-18.002, rel=0.005)


def wearing(cost, states=8):
    """Mended more often the more it is worn, and twice as likely to fail with each step of wear."""

    def policy(slope, x):
        mend = jax.nn.sigmoid(slope * (x - 4))
        return jnp.stack([1 - mend, mend])

    def step(p, x, mend, worse):
        return jnp.where(mend, jnp.maximum(x - 2, 0), jnp.minimum(x + worse, 7)), 1 - 0.7 * mend

    fail, chance, noise = (
        lambda p, x, z: (0, -p),
        lambda p, x: 1e-8 * 2.0**x,
        rj.noise.bernoulli(0.6),
    )
    env = rj.RareEnv(0, step, fail, chance, noise, num_actions=2, num_states=states, params=cost)
    return env, policy, 1.0


@pytest.mark.long
@pytest.mark.parametrize("cost, discount", [(3e7, 0.99), (1e9, 0.99), (1e9, 0.999)])
def test_a_discount_near_1_and_a_chance_that_depends_on_the_state(cost, discount, key):
    result = L.reasa(*wearing(cost), key=key, steps=4e5, runs=16, discount=discount)
    exact = rj.exact.values(*wearing(cost), discount=discount).value[0]
    assert result.value == pytest.approx([exact] * 16, rel=0.03) and not result.warnings
    assert result.proposals.max() <= 1 - discount * 0.7 + 1e-6


@pytest.mark.parametrize(
    "learner, states, options, message",
    [
        (L.reasa, 8, {"step_size": 1e-3}, "still drifts"),
        (L.reasa, 8, {"step_size": 0.9}, "runs disagree"),
        (L.reasa, 10, {}, r"unvisited.*8, 9\]"),
        (L.td, 8, {}, "about 0 rare steps.*use reasa"),
    ],
)
def test_values_that_are_not_learned_are_told(learner, states, options, message, key):
    with pytest.warns(rj.ConvergenceWarning) as caught:
        learner(*wearing(1e7, states), key=key, steps=2e4, runs=16, discount=0.99, **options)
    assert any(re.search(message, str(own.message)) for own in caught)


def test_the_halving_schedule():
    assert L.halving_schedule(8, 10)(jnp.array([0, 9, 10, 29, 30, 69, 70])).tolist() == [
        8,
        8,
        4,
        4,
        2,
        2,
        1,
    ]


def test_a_diverged_run_is_a_warning(key):
    with pytest.warns(rj.ConvergenceWarning, match="diverged"):
        result = L.reasa(CHAIN, key=key, steps=2000, runs=16, proposal=0.25, step_size=50.0)
    assert np.isnan(result.value).all()


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda key: plant(1.5), "rare_chance"),
        (
            lambda key: L.reasa(plant(lambda p, x: 2.0 * x + 0.1), key=key, steps=99, discount=0.5),
            "in some state",
        ),
        (lambda key: L.reasa(CHAIN, key=key, steps=9, min_chance=0.5), "between 0 and 1/2"),
        (lambda key: L.reasa(CHAIN, key=key, steps=9, proposal=0), "proposal"),
        (lambda key: L.reasa(plant(), key=key, steps=9), "discount"),
    ],
)
def test_bad_input(call, message, key):
    with pytest.raises(ValueError, match=message):
        call(key)


def test_the_parts_of_the_error_match_the_first_order_formula(key):
    chain = rj.models.random_mdp(rare_chance=0.02)
    for part in rj.error_split(chain, key=key, steps=2e4, proposal=0.1):
        assert (
            abs(part.variance - part.first_order_variance)
            < 4 * part.variance_stderr
            < 0.6 * part.variance
        )
        assert abs(part.bias) < 4 * part.bias_stderr
