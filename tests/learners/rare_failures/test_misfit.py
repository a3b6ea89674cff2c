import jax
import jax.numpy as jnp
import pytest

import rarejax as rj

L = rj.learners
DAYS, DISCOUNT, CHANCE, LOSS = 400, 0.9, 1e-4, 1e5
OPTIONS = {"steps": 4e4, "runs": 8, "discount": DISCOUNT, "episode_steps": DAYS}
SCHEDULE = L.harmonic_schedule(200, 4000)


def ageing(**seen):
    """A failure costs more the older the plant is: twice as much by the end of an episode."""
    step = lambda p, age, action, noise: (age + 1, 1.0)
    fail = lambda p, age, noise: (age + 1, -LOSS * (1 + age / DAYS) * 2 * noise)
    return rj.RareEnv(0, step, fail, CHANCE, rj.noise.uniform(), **seen)


TRUTH = sum(DISCOUNT**t * (1 - CHANCE - CHANCE * LOSS * (1 + t / DAYS)) for t in range(DAYS))


@pytest.mark.parametrize(
    "env, features",
    [(ageing(), lambda age: jnp.ones(1)), (ageing(observe=lambda p, age: 0, num_states=1), None)],
    ids=["features", "table"],
)
def test_a_learner_that_cannot_see_the_age_is_told(env, features, key):
    with pytest.warns(rj.ConvergenceWarning) as caught:
        result = L.reasa(env, key=key, features=features, step_size=SCHEDULE, **OPTIONS)
    (message,) = (str(own.message) for own in caught if "paths from there" in str(own.message))
    pointed_to = float(message.split("about ")[1].split(". Give")[0])
    assert result.value.mean() < 1.3 * TRUTH and pointed_to == pytest.approx(TRUTH, rel=0.1)
    assert 8 * 4e4 < result.steps <= 8 * 5.6e4


def test_features_that_fit_get_no_such_warning(key, recwarn):
    features = lambda age: jnp.array([1 + (age + 9) / DAYS - 0.1])  # the value's own shape
    result = L.reasa(ageing(), key=key, features=features, step_size=SCHEDULE, **OPTIONS)
    assert result.value.mean() == pytest.approx(TRUTH, rel=0.02)
    assert 8 * 4e4 < result.steps <= 8 * 4.4e4
    assert not any("paths from there" in own for own in result.warnings)


def test_a_right_start_is_not_blamed_for_wrong_values_far_ahead(key, recwarn):
    pay = lambda age: jnp.where(age < 100, 1.0, 10.0)
    step, fail = lambda p, age, *_: (age + 1, pay(age)), lambda p, age, _: (age + 1, pay(age) - 10)
    features = lambda age: jnp.array([1.0 * (age == 0), 0.05 * (age > 0)])
    options = OPTIONS | {"steps": 1e6, "trace_decay": 1.0, "step_size": 0.01}
    result = L.td(rj.RareEnv(0, step, fail, 0.01, ()), key=key, features=features, **options)
    assert result.value.mean() == pytest.approx(9.0, rel=0.03)
    assert not any("paths from there" in own for own in result.warnings)


@pytest.mark.parametrize(
    "features, message", [(jnp.eye(2), "a function"), (lambda age: jnp.ones(0), "at least one")]
)
def test_bad_features_are_refused(features, message, key):
    with pytest.raises((TypeError, ValueError), match=f"features must .* {message}"):
        L.reasa(ageing(), key=key, features=features, step_size=0.01, **OPTIONS)


def test_too_few_rare_steps_give_no_verdict_and_say_so(key, recwarn):
    result = L.td(ageing(), key=key, features=lambda age: jnp.ones(1), step_size=0.05, **OPTIONS)
    assert any("could not be tested" in text for text in result.warnings)


def test_a_short_run_is_tested_too(key, recwarn):
    """The first step pays 100, and no later one pays. Ten paths would fit into a tenth of it."""
    step = lambda p, age, *_: (age + 1, 100.0 * (age == 0))
    options = OPTIONS | {"steps": 400, "features": lambda age: jnp.ones(1), "step_size": 0.05}
    result = L.reasa(rj.RareEnv(0, step, step, CHANCE, ()), key=key, **options)
    assert any("paths from there point to about 100" in text for text in result.warnings)


@pytest.mark.long
def test_a_fast_growing_network_of_ones_own(key, recwarn):
    miles, demands = [[0, 100, 150], [100, 0, 100], [150, 100, 0]], {(0, 2): 10.0, (0, 1): 30.0}
    line = rj.models.Network(miles, "tree", demands, growth=0.1, failure_chance=2e-3)
    schedule = L.halving_schedule(2**-9, 3650)
    options = {"key": key, "runs": 16, "steps": 20 * 3650, "step_size": schedule}
    truth = L.stratified_value(line, key=jax.random.key(1))[0]
    assert L.reasa(line, **options).value.mean() == pytest.approx(truth, rel=0.03)
    blind = L.reasa(line, features=lambda day: line.features(day) > 0, **options)
    assert blind.value.mean() / truth > 1.5
    assert any("paths from there" in own for own in blind.warnings)
