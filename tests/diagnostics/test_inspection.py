import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from tests.truths import birth_death
from tests.zoo import same


def generator(size, rates):
    matrix = np.zeros((size, size))
    for move, rate in rates.items():
        matrix[move] = rate
    return rj.FiniteChain.from_generator(matrix - np.diag(matrix.sum(axis=1)))


def doubted(match, run, *args, **options):
    with pytest.warns(rj.ConvergenceWarning) as caught:
        result = run(*args, **{"rtol": 0.1, "max_steps": 1e8} | options)
    assert not result.converged and match in str(caught[0].message), result.warnings
    assert result.steps <= options.get("max_steps", 1e8)


@pytest.mark.parametrize(
    "rates, cause",
    [
        ({(0, 1): 1, (0, 3): 1, (1, 2): 90, (2, 1): 90, (3, 4): 1, (4, 3): 1}, "2 closed classes"),
        ({(0, 1): 1, (1, 0): 1, (1, 2): 1e-30}, "2, an absorbing state"),
        ({(0, 1): 1, (1, 0): 1, (1, 2): 1e-30, (2, 3): 1, (3, 2): 1}, "closed class of states"),
        ({(0, 1): 1, (1, 0): 1, (1, 2): 1e-30, (2, 3): 1, (3, 2): 1, (3, 0): 1e-30}, "second mode"),
    ],
)
def test_the_graph_shows_that_there_is_no_single_long_run(rates, cause, key):
    doubted(cause, rj.estimate, generator(5, rates), lambda x: x == 1, key=key, method="mc")


def test_a_mode_of_no_weight_is_no_cause_for_doubt(key, agrees):
    rates = {(0, 1): 1, (1, 0): 1, (1, 2): 1e-30, (2, 3): 1, (3, 2): 1, (3, 0): 1e-12}
    agrees(rj.estimate(generator(5, rates), lambda x: x == 1, key=key, method="mc", rtol=0.1), 0.5)


def schloegl(start, inflow):
    up, down = (
        lambda x: 0.015 * x * (x - 1) + inflow,
        lambda x: x * (x - 1) * (x - 2) / 6e4 + 3.5 * x,
    )
    return birth_death(start, up, down, same, same, 0, 2000)


@pytest.mark.parametrize("start", [85, 565])
def test_the_search_finds_a_second_mode_either_way(start):
    doubted("second mode", schloegl(start, 200).run)


def test_the_search_lets_a_lone_mode_pass(agrees):
    case = schloegl(565, 260)
    agrees(case.run(), case.truth)


def test_attempts_that_never_end(key):
    chain = generator(5, {(0, 1): 1, (0, 2): 1, (0, 3): 2, (3, 4): 1, (4, 3): 1})
    sets = {"target": lambda x: x == 1, "before": lambda x: x == 2}
    doubted("never end", rj.hitting_probability, chain, **sets, key=key, method="mc", max_steps=2e7)


def test_a_method_that_cannot_reach_a_rare_cost_says_so(key):
    cost = lambda x: 1.0 * x + 1e13 * (x == 40)
    doubted("rare cost", rj.estimate, rj.models.MM1K(0.5, 1.0, 40), cost, key=key, method="mc")


def test_a_rare_cost_that_adds_nothing_is_left_alone(key, agrees):
    cost = lambda x: 1.0 * x + 1e6 * (x == 40)
    agrees(rj.estimate(rj.models.MM1K(0.5, 1.0, 40), cost, key=key, method="mc", rtol=0.1), 1.0)


@pytest.mark.long
@pytest.mark.parametrize("precision", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
def test_a_chance_too_small_for_a_key(precision, key):
    fails = lambda key: jax.random.bernoulli(key, 1e-10, (16,)).any()
    chain = rj.Chain(0, lambda p, x, key: fails(key).astype(jnp.int32), rj.noise.key())
    options = {"method": "mc", "max_steps": 2e7, "precision": precision}
    doubted("rj.noise", rj.estimate, chain, lambda x: 1 + 1e9 * x, key=key, **options)


@pytest.mark.long
def test_a_stay_that_outlasts_a_short_run_is_waited_for(key, agrees):
    """Five stages of two steps each, and a pause. The first may lock, for 5,000 steps."""

    def step(_, x, u):
        moved = jnp.where((x == 0) & (u[0] < 2e-4), -1, x + (u[1] < 0.5))
        return jnp.where(x < 0, (u[0] < 2e-4) - 1, jnp.where(x == 5, 0, moved))

    chain = rj.Chain(0, step, rj.noise.uniform(2))
    agrees(rj.estimate(chain, lambda x: x == 5, key=key, rtol=0.1), 1 / 13)


@pytest.mark.slow
def test_clocks_that_slip_apart_have_not_settled(key):
    clocks = rj.Chain([0, 0], lambda p, x, u: (x + (u >= 1e-5)) % 24, rj.noise.uniform(2))
    doubted("second mode", rj.estimate, clocks, lambda x: (x == 0).all(), key=key)


@pytest.mark.long
def test_plain_chains_go_on_until_they_see_a_rare_event(key, agrees):
    queue = rj.models.MM1K(0.1, 1.0, 7)
    result = rj.estimate(queue, key=key, method="mc", rtol=0.2, max_steps=4e9)
    agrees(result, 0.9 * 0.1**7)
