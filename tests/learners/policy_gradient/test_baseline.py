import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rarejax as rj
from rarejax.cli.worlds import WORLDS, train

L, DECAY = rj.learners, 0.9


def climb(params, height, up, draw):
    """A walk whose reward is its height plus 100, so one reward says much of the next."""
    step = jnp.where(draw == 0, 2 * up - 1, jnp.where(draw % 2, 1, -1))
    return jnp.clip(height + step, 0, 19), 100.0 + height


HILL = rj.Env(10, climb, rj.noise.integers(5), num_actions=2)
coin = lambda theta, _: jax.nn.softmax(jnp.array([0, theta]))


def test_slow_rewards_keep_their_gradient_and_lose_most_of_their_noise(key):
    options = {"key": key, "trace_decay": DECAY, "steps": 8000, "burn_in": 1000}
    found = L.gpomdp_gradient(HILL, coin, 0.3, baseline=True, **options)
    exact = rj.exact.reward_gradient(HILL, coin, 0.3, trace_decay=DECAY)
    assert abs(found.value - exact) < 4 * found.stderr < 0.06 * exact
    # The exact mean is the best constant that could be taken off.
    mean = rj.exact.average_reward(HILL, coin, 0.3)
    step = lambda *given: (climb(*given)[0], climb(*given)[1] - mean)
    centred = rj.Env(10, step, rj.noise.integers(5), num_actions=2)
    assert found.stderr < L.gpomdp_gradient(centred, coin, 0.3, **options).stderr / 2


def test_olpomdp_climbs_with_a_baseline_where_it_wanders_without(key, recwarn):
    options = {"key": key, "runs": 32, "steps": 5000, "optimizer": optax.sgd(3e-3)}
    learn = lambda wanted: L.olpomdp(HILL, coin, 0.0, trace_decay=DECAY, baseline=wanted, **options)
    assert learn(True).params.min() > 1 and learn(False).params.min() < 0


def bandit(offset):
    """Action 1 pays 1 more. At θ = 0 the gradient is 1/4, whatever β is."""
    step = lambda p, state, action, noise: (state, p + action)
    return rj.Env(0, step, (), num_actions=2, params=offset)


def test_a_large_offset_does_not_throw_olpomdp_at_its_first_step(key, recwarn):
    options = {"key": key, "runs": 16, "steps": 2000, "optimizer": optax.sgd(0.01)}
    assert L.olpomdp(bandit(1e5), coin, 0.0, baseline=True, **options).params.min() > 1


@pytest.mark.parametrize(
    "offset, decay, steps, chains, within",
    [(1e4, 0.0, 1, 4096, 0.01), (0.0, 0.999, 1_000_000, 1, 0.03)],
    ids=["one step", "a long trace"],
)
def test_the_gradient_keeps_its_length(offset, decay, steps, chains, within, key):
    options = {"trace_decay": decay, "steps": steps, "chains": chains, "baseline": True}
    each = lambda key: L.gpomdp_gradient(bandit(offset), coin, 0.0, key=key, **options).value
    assert jax.vmap(each)(jax.random.split(key, 16)).mean() == pytest.approx(0.25, rel=within)


@pytest.mark.parametrize("baseline", [0.5, None, "yes", [True, False]])
def test_a_baseline_is_on_or_off(baseline, key):
    with pytest.raises(ValueError, match="baseline must be True or False"):
        L.gpomdp_gradient(HILL, coin, 0.3, key=key, trace_decay=DECAY, steps=8, baseline=baseline)


@pytest.mark.parametrize("scale", [0.0, 1e25])
def test_rewards_that_float32_cannot_square_give_no_nan(scale, key):
    step = lambda *given: (climb(*given)[0], scale * climb(*given)[1])
    env = rj.Env(10, step, rj.noise.integers(5), num_actions=2)
    found = L.gpomdp_gradient(env, coin, 0.3, key=key, trace_decay=DECAY, steps=64, baseline=True)
    assert np.isfinite(found.value)


LEAST = {"three-state": 0.79, "call-admission": 0.79, "puck": -10, "mountain": 60}


@pytest.mark.slow
@pytest.mark.parametrize("name", WORLDS)
def test_olpomdp_learns_on_every_world(name, key, recwarn):
    assert np.median(train(name, "olpomdp", key=key, runs=8).reward) > LEAST[name]


@pytest.mark.slow
@pytest.mark.parametrize("name, papers", [("puck", -8.5), ("mountain", 75)])
def test_conjpomdp_reaches_the_papers_rewards(name, papers, key, recwarn):
    assert np.median(train(name, "conjpomdp", key=key, runs=10).reward) >= papers
