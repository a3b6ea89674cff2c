"""A rare cost that dwarfs the usual ones. The truths are geometric laws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from rarejax.exploration.huge_costs import (
    _event_trace,
    _forced_values,
    _is_indicator,
    may_rise_steeply,
)
from rarejax.markov.problem import Problem

COUNTER = rj.Chain(0, lambda p, x, u: x + 1, rj.noise.uniform())


def largest_forced_value(cost):
    chain = rj.Chain((0, False), lambda p, x, u: (x[0] + 1, x[0] > 600), rj.noise.uniform())
    states = np.zeros(32, np.int32), np.zeros(32, bool)
    choices = np.random.default_rng(0).integers(-1, 2, (2, 32, 64))
    values = jax.jit(lambda row: _forced_values(Problem(chain, cost).traced(), row))
    return np.nanmax(np.abs(values((states, choices))))


@pytest.mark.parametrize(
    "event, indicator, steep",
    [
        (lambda x: (x > 3) | (x < 0), True, False),
        (lambda x: 2.0 * x + 1, False, False),
        (lambda x: 1.0 * (x > 3) + 1e9 * (x > 30), False, True),
        (lambda x: jnp.exp(x), False, True),
    ],
)
def test_an_indicator_and_a_plain_mean_are_told_from_a_steep_cost(event, indicator, steep):
    problem = Problem(COUNTER, event).traced()
    assert (_is_indicator(_event_trace(problem)), may_rise_steeply(problem)) == (indicator, steep)


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: 1e20 * (x[0] == 600),
        lambda x: 1e20 * ((x[0] >= 600) & (x[0] < 700)),
        lambda x: 1e20 * jnp.maximum(x[0] - 600, 0) / 600,
        lambda x: 1e20 * x[1],
    ],
    ids=["a point", "a conjunction", "a hinge", "a flag that the step sets"],
)
def test_forced_comparisons_show_the_size_of_a_cost_that_is_far_off(cost):
    assert largest_forced_value(cost) == pytest.approx(1e20, rel=0.01)


def test_a_forced_overflow_is_huge_but_a_forced_division_by_zero_is_not():
    assert largest_forced_value(lambda x: jnp.where(x[0] == 600, jnp.exp(120.0), 0)) == np.inf
    assert largest_forced_value(lambda x: jnp.where(x[0] > 0, 1 / x[0], 0)) == 1


@pytest.mark.parametrize(
    "queues, capacity",
    [
        pytest.param(1, 120, marks=pytest.mark.slow),
        pytest.param(1, 190, marks=pytest.mark.slow),  # whose cost overflows float32
        pytest.param(12, 45, marks=pytest.mark.long),
        pytest.param(24, 70, marks=pytest.mark.slow),
    ],
)
def test_a_huge_cost_in_one_of_many_queues(queues, capacity, key, doubted):
    """A queue at load 1/2 has a mean of 1. The rare cost adds as much as all queues together."""
    step = lambda p, x, u: jnp.clip(x + jnp.where(u < 1 / 3, 1, -1), 0, capacity)
    chain = rj.Chain(jnp.zeros(queues, int), step, rj.noise.uniform(queues))
    cost = lambda x: x.sum() + queues * 2.0 ** (capacity + 1) * (x[-1] == capacity)
    options = {"key": key, "method": "mc", "rtol": 0.1, "max_steps": 1e8}
    cause = "misses a route" if queues == 1 else f"x[{queues - 1}] is unusual"
    doubted(cause, chain, cost, **options)


@pytest.mark.slow
@pytest.mark.parametrize("up, capacity", [(0.45, 600), (0.48, 1200)])
def test_a_huge_cost_that_a_slow_queue_takes_long_to_reach(up, capacity, key, doubted):
    load = up / (1 - up)
    step = lambda p, x, u: jnp.clip(x + jnp.where(u < up, 1, -1), 0, capacity)
    penalty = load / (1 - load) ** 2 / load**capacity  # which doubles the mean
    cost = lambda x: x + penalty * (x == capacity)
    options = {"key": key, "method": "mc", "rtol": 0.1, "max_steps": 3e8}
    doubted("misses a route", rj.Chain(0, step, rj.noise.uniform()), cost, **options)


@pytest.mark.slow
@pytest.mark.parametrize("top", [30, 69])
def test_a_huge_cost_where_each_step_moves_one_of_many_queues(top, key, doubted):
    jumps = np.vstack([np.eye(24, dtype=int), -np.eye(24, dtype=int)])
    rates = lambda p, x: jnp.append(jnp.ones(24), 2.0 * (x > 0))
    queues = rj.JumpProcess(jnp.zeros(24, int), jumps, rates)
    cost = lambda x: x.sum() + 24 * 2.0**top * (x[-1] >= top)
    doubted("misses a route", queues, cost, key=key, method="mc", rtol=0.2, max_steps=2e8)


@pytest.mark.slow
def test_a_huge_cost_that_needs_two_of_eight_queues_at_once(key, doubted):
    step = lambda p, x, u: jnp.maximum(x + jnp.where(u < 1 / 3, 1, -1), 0)
    chain = rj.Chain(jnp.zeros(8, int), step, rj.noise.uniform(8))
    cost = lambda x: x.sum() + 8 * 2.0**42 * ((x[0] >= 20) & (x[5] >= 22))
    doubted("misses a route", chain, cost, key=key, method="mc", rtol=0.1, max_steps=1e8)


@pytest.mark.slow
def test_a_penalty_that_is_too_rare_to_matter_is_no_cause_for_doubt(key, agrees):
    jumps = np.vstack([np.eye(6, dtype=int), -np.eye(6, dtype=int)])
    rates = lambda p, x: jnp.append(jnp.array([0.5] * 5 + [0.9]), 1.0 * (x > 0))
    queues = rj.JumpProcess(jnp.zeros(6, int), jumps, rates)
    cost = lambda x: x.sum() + 1e9 * (x[5] >= 500)
    agrees(rj.estimate(queues, cost, key=key, rtol=0.1), 14)
