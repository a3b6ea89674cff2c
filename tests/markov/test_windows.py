"""A rare outcome in the middle of a uniform. The truths are closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from rarejax.core.precision import in_64_bits
from rarejax.diagnostics.arithmetic import fine_points
from rarejax.diagnostics.readings import Subject
from rarejax.engine.serving.server import serve
from rarejax.markov.model import shaped, widened
from rarejax.markov.windows import Windowed

N, long, slow = rj.noise, pytest.mark.long, pytest.mark.slow
CHANCES = np.array([0.3, 2e-4, 0.2, 1e-9, 0.0, 0.5 - 2e-4 - 1e-9])
PICKS = {
    "a count": lambda p, u: (u >= jnp.cumsum(p)).sum(),
    "a search": lambda p, u: jnp.searchsorted(jnp.cumsum(7 * p), 7 * u),
    "from the top": lambda p, u: jnp.argmax(1 - u < jnp.cumsum(p)),
}


def windowed(init, step, noise, params=None):
    chain = widened(rj.Chain(init, step, noise, params))
    return Windowed.of(chain.traced(shaped(chain.init)))


def windows_of(chain, rows):
    with in_64_bits():
        return serve(fine_points(Subject(chain).traced(), [], rows)).windows


@pytest.mark.parametrize("name", PICKS)
def test_the_rarest_outcome_comes_from_the_least_second_draws(name):
    seconds = np.array([0.01e-9, 0.99e-9, 1.01e-9, 2e-4 + 0.99e-9, 2e-4 + 1.01e-9])
    with in_64_bits():
        model = windowed(0, lambda p, x, u: PICKS[name](p, u), N.uniform(), CHANCES)
        outcome = lambda v: model.transition(model.init, (jnp.float64(0.52), (v[None],)))[0]
        *rare, usual = jax.jit(jax.vmap(outcome))(seconds).tolist()
        assert rare == [3, 3, 1, 1] and usual == PICKS[name](CHANCES, 0.52)


def test_the_step_is_still_given_a_uniform():
    """Its quantiles are worked out on a grid, with the weight that each second draw stands for."""
    edges = np.cumsum([0.3, 9e-4, 0.2, 4e-4, 0.0, 8e-4])
    step = lambda p, x, u: jnp.where((u > p).sum() < 9, u, x)
    grid = (np.arange(20_000) + 0.5) / 20_000
    bounds = np.array([0, 4e-4, 12e-4, 21e-4, 1])
    with in_64_bits():
        model = windowed(0.0, step, N.uniform(), edges)
        given = lambda u, v: model.transition(model.init, (u, (v[None],)))[0]
        by_second = jax.jit(jax.vmap(jax.vmap(given, (0, None)), (None, 0)))
        values = np.asarray(by_second(grid, (bounds[1:] + bounds[:-1]) / 2))
    for mark in [0.1, *edges, *(edges - 2e-4), 0.9]:
        assert (values < mark).mean(axis=1) @ np.diff(bounds) == pytest.approx(mark, abs=3e-5)
    for low, high in [edges[0:2], edges[2:4], edges[4:6]]:
        share = ((values > low) & (values < high)).mean(axis=1) @ np.diff(bounds)
        assert share == pytest.approx(high - low, rel=1e-9)


def test_each_of_many_uniforms_has_its_own_window():
    starts = np.linspace(0.2, 0.7, 6)
    step = lambda p, x, u: (u > p) & (u < p + 1e-9)
    with in_64_bits():
        model = windowed(np.zeros(6, bool), step, N.uniform(6), starts)
        failed = lambda v: model.transition(model.init, (jnp.full(6, 0.5), (v,)))[0]
        assert (jax.vmap(failed)(np.where(np.eye(6), 1e-10, 1e-8)) == np.eye(6)).all()


def test_one_uniform_may_say_where_another_is_cut():
    def step(p, x, u):
        start = jnp.where(u[0] < 0.5, 0.2, 0.6)
        return (u[1] > start) & (u[1] < start + 1e-9)

    with in_64_bits():
        model = windowed(False, step, N.uniform(2))
        seconds = [jnp.array([v]) for v in (0.5, 1e-10)]
        for first in 0.1, 0.9:
            assert model.transition(model.init, (jnp.array([first, 0.5]), seconds))[0]


def crash(chances, down, u):
    """The middle outcome is a crash, which is repaired with chance 0.1."""
    return jnp.where(down, u > 0.1, jnp.searchsorted(jnp.cumsum(chances), u) == 1)


@long
def test_a_rare_outcome_between_two_common_ones(key, agrees):
    chain = rj.Chain(False, crash, N.uniform(), np.array([0.4, 1e-10, 0.6 - 1e-10]))
    agrees(rj.estimate(chain, lambda down: down, key=key, rtol=0.1), 1e-9)


@slow
def test_a_window_that_opens_only_far_from_the_start(key, agrees):
    """From 5 jobs on, a burst fills the queue at once. It makes up nearly all of the answer."""

    def step(p, x, u):
        moved = jnp.where(u < 0.2, x + 1, jnp.where(u < 0.2 + 1e-8 * (x >= 5), 30, x - 1))
        return jnp.clip(moved, 0, 30)

    gamblers_ruin = lambda start: (4.0**start - 1) / (4.0**30 - 1)
    jumps = np.diag(np.full(28, 0.2), 1) + np.diag(np.full(28, 0.8), -1)
    wins = 1e-8 * (np.arange(1, 30) >= 5) + 0.2 * (np.arange(1, 30) == 29)
    truth = np.linalg.solve(np.eye(29) - jumps, wins)[0]
    assert truth > 1e6 * gamblers_ruin(1)
    ends = {"target": lambda x: x == 30, "before": lambda x: x == 0}
    agrees(rj.hitting_probability(rj.Chain(1, step, N.uniform()), **ends, key=key, rtol=0.1), truth)


@long
def test_a_window_in_the_draw_of_a_key_is_not_converged(key, doubted):
    step = lambda p, x, k: jax.random.choice(k, jnp.array([0.0, 1e12, 1.0]), p=p)
    chain = rj.Chain(0.0, step, N.key(), np.array([0.4, 1e-10, 0.6 - 1e-10]))
    doubted("chance 1e-10", chain, lambda x: x, key=key, max_steps=2e7)


@slow
def test_fvrl_finds_a_cost_in_a_window(key):
    """Running costs 3e9 with chance 1e-9, and resting costs 1. So the slope at 0 is -2/4."""

    def step(p, x, runs, u):
        breaks = (u > 0.4) & (u < 0.4 + 1e-9) & (runs == 1)
        return breaks.astype(int), -3e9 * x - (1.0 - runs)

    coin = lambda theta, _: jax.nn.softmax(jnp.stack([0 * theta, theta]))
    found = rj.learners.fvrl_gradient(rj.Env(0, step, N.uniform(), 2), coin, 0.0, key=key, runs=64)
    assert abs(found.value + 0.5) < 4 * found.stderr < 0.2


def reused(p, x, u):
    rescaled = jnp.where(u[0] < 0.4, u[0] / 0.4, (u[0] - 0.4) / 0.6)
    return (u[0] >= 0.4) & (rescaled < 1e-9 / 0.6)


def chosen_by_another(p, x, u):
    start = jnp.where(u[0] < 0.5, 0.3, 0.5)
    return (u[1] > start) & (u[1] < start + 1e-9)


def moved_by_another(p, x, u):
    start = 0.2 + 0.2 * u[0]
    return (u[1] >= start) & (u[1] < start + 1e-9)


def reused_in_a_seldom_branch(p, x, u):
    alarm = (u[0] >= 0.3) & (u[0] < 0.3015)
    return alarm & (jnp.where(alarm, (u[0] - 0.3) / 0.0015, u[0]) < 1e-9 / 0.0015)


def reused_at_a_rare_end(p, x, u):
    again = jnp.where(u[3] > 1 - 1e-4, (1 - u[3]) / 1e-4, 0)
    return (again > 0.5) & (again < 0.5 + 1e-5)


def reused_twice(p, x, u):
    for start in 0.3, 0.6:
        inside = (u >= start) & (u < start + 0.02)
        u = jnp.where(inside, (u - start) / 0.02, 0)
    return (u[1] > 0.5) & (u[1] < 0.5 + 1e-9 / 0.02**2)


def beside_one_that_can(p, x, u):
    return chosen_by_another(p, x, u) | (u[2] >= 0.6) & (u[2] < 0.6 + 1e-9)


@pytest.mark.parametrize(
    "step",
    [
        reused,
        chosen_by_another,
        moved_by_another,
        reused_in_a_seldom_branch,
        reused_at_a_rare_end,
        reused_twice,
        beside_one_that_can,
    ],
)
def test_a_window_that_cannot_be_placed_is_still_seen(step):
    chain = rj.Chain(False, step, N.uniform(5))
    found = windows_of(chain, 1)
    rel = 0.5 if step is moved_by_another else 1e-3  # which is measured along a slanted line
    assert found.hidden == pytest.approx(1e-9, rel=rel)


def test_a_seldom_branch_of_a_draw_from_a_key_is_entered():
    step = lambda p, x, key: reused_in_a_seldom_branch(p, x, jax.random.uniform(key, (2,)))
    found = windows_of(rj.Chain(False, step, N.key()), 1)
    assert found.hidden == pytest.approx(1e-9, rel=1e-3)


def test_a_window_near_the_resolution_of_a_key_is_seen():
    step = lambda p, x, key: ((u := jax.random.uniform(key)) > p) & (u < p + 1e-13)
    found = windows_of(rj.Chain(False, step, N.key(), 0.3), 4)
    assert found.hidden == pytest.approx(1e-13, rel=0.5)


def test_a_window_that_another_of_few_uniforms_moves_is_not_hidden():
    chain = rj.Chain(False, moved_by_another, N.uniform(2))
    found = windows_of(chain, 4)
    assert (found.placed, found.hidden) == (pytest.approx(1e-9, rel=1e-3), np.inf)


def test_a_window_that_may_matter_only_after_a_rare_draw_is_never_taken_as_sampled():
    def step(p, x, u):
        edges = jnp.where(u[1] < 1e-4, jnp.array([0.6, 0.6 + 2e-5]), 0.9)
        return (u[2] >= edges).sum() == 1

    found = windows_of(rj.Chain(False, step, N.uniform(5)), 1)
    assert found.hidden == pytest.approx(2e-5) and found.may_be_missed_in(1e12)


def test_an_edge_of_a_logarithm_beside_a_seldom_branch_is_no_window():
    step = lambda p, x, u: 1 * (u[0] < 2e-7) + (-jnp.log(u[1]) < 0.5) + (u[1] > np.exp(-0.5))
    found = windows_of(rj.Chain(0, step, N.uniform(2)), 4)
    assert found.placed == found.hidden == np.inf


def test_one_edge_that_is_written_in_two_ways_is_no_window():
    step = lambda p, x, u: (u < p) + 2 * (7 * u + 3 >= 7 * p + 3)
    found = windows_of(rj.Chain(0, step, N.uniform(), 0.3), 4)
    assert found.placed == found.hidden == np.inf


def in_a_wide_window(u):
    return (u >= 0.6) & (u < 0.602)


@pytest.mark.parametrize(
    "step, width",
    [
        (lambda p, x, u: (1.0 * (in_a_wide_window(u[0]) & (u[1] < 1e-7)), 0.0), 2e-3),
        (lambda p, x, u: (in_a_wide_window(u[0]) * -jnp.log(u[1]), 0.0), 2e-3),
        (lambda p, x, u: (1.0 * in_a_wide_window(u[0]), 1.0 * (u[1] < 1e-7)), np.inf),
        (lambda p, x, u: (1.0 * (in_a_wide_window(u[0]) & (u[1] < 0.1)), 0.0), np.inf),
        (lambda p, x, u: (1.0 * in_a_wide_window(u).all(), 0.0), 2e-3),
        (lambda p, x, u: tuple(1.0 * in_a_wide_window(u)), np.inf),
    ],
    ids=["rare draw", "size", "unrelated rare draw", "common draw", "window", "unrelated window"],
)
def test_a_wide_window_gets_a_draw_only_if_it_acts_with_a_rare_one(step, width):
    assert windows_of(rj.Chain((0.0, 0.0), step, N.uniform(2)), 4).placed == pytest.approx(width)


def test_windows_that_act_together_in_a_vote_get_draws():
    chain = rj.Chain(False, lambda p, x, u: in_a_wide_window(u).sum() >= 6, N.uniform(8))
    assert windows_of(chain, 1).placed == pytest.approx(2e-3)


@slow
def test_a_route_through_a_wide_window_and_a_rare_draw(key):
    """A queue at load 1/2 holds 32 jobs or more with a chance of 2**-32."""

    def step(p, x, u):
        jobs = jnp.maximum(x[0] + jnp.where(u[0] < 1 / 3, 1, -1), 0)
        return jobs, (u[1] < 1e-7) & in_a_wide_window(u[2])

    chain = rj.Chain((0, False), step, N.uniform(3))
    result = rj.estimate(chain, lambda x: (x[0] >= 32) | x[1], key=key, rtol=0.1)
    assert result.converged and result.value == pytest.approx(2**-32 + 2e-10, rel=0.15)
