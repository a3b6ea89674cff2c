import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rarejax as rj

L, threshold = rj.learners, rj.policies.threshold
SMALL = {"particles": 256, "pairs": 512, "steps": 512}


def step(params, jobs, accept, arrives):
    cost = arrives * (1 - accept) * (1 + 4.0 ** (jobs - params))
    return jnp.where(arrives, jobs + accept, jnp.maximum(jobs - 1, 0)), -cost


ENV = rj.Env(0, step, rj.noise.bernoulli(1 / 3), num_actions=2, params=12.0)


@pytest.mark.parametrize(
    "estimator, theta",
    [
        ("fv", 8.5),
        ("fv", 13.5),
        pytest.param("ensemble", 25.5, marks=pytest.mark.long),
        pytest.param("mc", 4.5, marks=pytest.mark.long),
    ],
)
def test_the_gradient_agrees_with_the_exact_one(estimator, theta, key):
    found = L.fvrl_gradient(ENV, threshold, theta, key=key, estimator=estimator, **SMALL)
    exact = rj.exact.reward_gradient(ENV, threshold, theta)
    assert abs(found.value - exact) < 4 * found.stderr < 0.25 * abs(exact)


def test_a_gradient_inside_the_absorption_set_is_not_cut_off(key):
    found = L.fvrl_gradient(ENV, threshold, 3.5, key=key, absorbed=0.9, **SMALL)
    exact = rj.exact.reward_gradient(ENV, threshold, 3.5)
    assert abs(found.value - exact) < 4 * found.stderr < 0.1 * abs(exact)


@pytest.mark.parametrize("start", [2.0, 30.0])
def test_training_on_a_users_env(start, key):
    result = L.fvrl(ENV, threshold, start, key=key, runs=4, iterations=30, **SMALL)
    best = max(range(20), key=lambda theta: rj.exact.average_reward(ENV, threshold, theta))
    assert result.params.round().tolist() == [best] * 4 and result.history.params.shape == (4, 31)
    assert result.details["estimator"] == ("fv" if start < 10 else "ensemble")


def test_no_signal_leaves_theta_alone_and_is_counted(key):
    options = {"estimator": "mc", "optimizer": optax.adamw(1.0), "iterations": 3, **SMALL}
    with pytest.warns(rj.ConvergenceWarning, match="saw no state with a gradient"):
        result = L.fvrl(ENV, threshold, 60.5, key=key, **options)
    assert result.params == 60.5 and result.details["no_signal"] == 3


def test_pairs_that_do_not_meet_are_reported(key):
    with pytest.warns(rj.ConvergenceWarning, match="had not met"):
        L.fvrl_gradient(ENV, threshold, 8.5, key=key, estimator="fv", horizon=3, **SMALL)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*still improving")
def test_a_gradient_that_is_not_finite_stops_only_its_run(key):
    env = rj.Env(
        0,
        lambda p, x, a, z: (step(12.0, x, a, z)[0], jnp.where(x > 5, jnp.nan, a - 1.0)),
        ENV.noise,
        2,
    )
    starts = lambda key: jnp.where(jax.random.bernoulli(key), 1.5, 6.5)
    with pytest.warns(rj.ConvergenceWarning, match="not finite"):
        result = L.fvrl(
            env, threshold, starts, key=key, runs=6, iterations=2, estimator="mc", **SMALL
        )
    doomed = result.history.params[:, 0] > 5
    assert [bool(reason) for reason in result.stopped] == doomed.tolist() and 0 < doomed.sum() < 6
    assert np.isfinite(result.params).all() and (result.params[~doomed] > 3).all()


@pytest.mark.long
def test_an_env_under_a_policy_is_a_chain_for_estimate(key, agrees):
    chain, full = ENV.under(threshold, 29.0), lambda x: x == 30
    agrees(rj.estimate(chain, full, level=lambda x: x, key=key, rtol=0.1), 0.5**31)
    with pytest.raises(ValueError, match="add up to 1"):
        rj.exact.stationary_mean(ENV.under(lambda p, x: jnp.ones(2)), full)


@pytest.mark.slow
@pytest.mark.parametrize("theta", [[2.5, 4.5], [3.5, 3.5]])
def test_both_classes_of_the_loss_network(theta, key):
    network = rj.models.NetworkAdmission()
    found = L.fvrl_gradient(network, threshold, theta, key=key, estimator="ensemble", runs=32)
    exact = rj.exact.reward_gradient(network, threshold, theta)
    assert (abs(found.value - exact) < 3 * found.stderr).all() and (
        found.stderr < 0.06 * abs(exact)
    ).all()
