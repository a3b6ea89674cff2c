"""Attempts that end by themselves, start inside `before`, or never end."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from rarejax.core.progress import Progress
from rarejax.diagnostics.attempts import at_rest, resting
from rarejax.engine.job import Job
from rarejax.engine.serving.server import Seat, serve
from tests.passages import ladder, ruin


def test_a_return_to_the_start(key, agrees):
    shop = ladder(0, lambda x: 1.0 + 0 * x, lambda x: 2.0 * (x > 0))
    sets = {"target": lambda x: x == 4, "before": lambda x: x == 0}
    agrees(rj.hitting_probability(shop, **sets, leave_first=True, key=key), 1 / 15)
    with pytest.warns(rj.ConvergenceWarning, match="give leave_first=True"):
        assert rj.hitting_probability(shop, **sets, within=5, key=key).value == 0
    with pytest.warns(rj.ConvergenceWarning, match="every first step"):
        wide = sets | {"before": lambda x: x <= 2}
        assert rj.hitting_probability(shop, **wide, leave_first=True, key=key).value == 0


def test_a_dead_end_beside_a_start_in_before_is_counted_once(key, agrees):
    chances = [[0.2, 0.3, 0.5, 0], [0, 0, 0.5, 0.5], [0, 0, 1, 0], [0, 0, 0, 1]]
    chain = rj.FiniteChain.from_transition_matrix(chances)
    agrees(
        rj.hitting_probability(
            chain, lambda x: x == 3, before=lambda x: x == 0, leave_first=True, key=key
        ),
        0.15,
    )


@pytest.mark.long
def test_a_step_function_whose_dead_ends_are_many(key, agrees):
    def step(_, state, u):
        stake, rounds = state
        return jnp.where(
            stake > 0, jnp.array([stake + jnp.where(u < 0.4, 1, -1), rounds + 1]), state
        )

    chain = rj.Chain([2, 0], step, rj.noise.uniform())
    agrees(rj.hitting_probability(chain, lambda s: s[0] >= 6, key=key), (1.5**2 - 1) / (1.5**6 - 1))


def test_a_rare_way_out_is_no_dead_end():
    lazy = rj.Chain(0, lambda p, x, u: x + (u < 1e-10) * (x == 0), rj.noise.uniform())
    assert at_rest(
        (lazy, 1), (jnp.arange(2), jnp.zeros(3, np.uint32), jnp.ones(2, int))
    ).tolist() == [False, True]


@pytest.mark.long
def test_a_drift_away_is_reported_with_a_lower_bound(key):
    away = ladder(1, lambda x: 2.0 + 0 * x, lambda x: 1.0 + 0 * x)
    with pytest.warns(rj.ConvergenceWarning, match="never end.*lower bound"):
        result = rj.hitting_probability(away, lambda x: x <= 0, key=key)
    assert not result.converged and result.interval[1] == 1
    assert result.value == pytest.approx(0.5, rel=0.1)


@pytest.mark.slow
def test_ruin_with_no_end():
    with pytest.warns(rj.ConvergenceWarning, match="never end"):
        assert ruin().run().value == pytest.approx(ruin().truth, rel=0.15)


@pytest.mark.slow
def test_a_pattern_of_dead_ends_that_is_too_wide_is_doubted():
    """An old walker leaves 0 again, on a draw that is at neither end."""

    def step(_, state, u):
        height, age = state
        moved = jnp.array([height + jnp.where(u < 0.45, 1, -1), age + 1])
        revives = (age > 30) & (jnp.abs(u - 0.5) < 0.1)
        return jnp.where(height > 0, moved, state + revives)

    chain = rj.Chain([1, 0], step, rj.noise.uniform())
    with pytest.warns(rj.ConvergenceWarning, match="but has one"):
        rj.hitting_probability(chain, lambda s: s[0] >= 20, key=jax.random.key(0), rtol=0.1)


@pytest.mark.long
@pytest.mark.parametrize("coin", [rj.noise.bernoulli(0.4), None], ids=["few", "many"])
def test_dead_ends_that_share_no_number(coin, key, agrees):
    """A match to 6 points, in which one side is to lead by 3."""

    def step(_, score, noise):
        wins = noise if coin else noise < 0.4
        return score + jnp.array([wins, ~wins]) * (score.max() < 6)

    def truth(a, b):
        over = a - b >= 3 or max(a, b) == 6
        return a - b >= 3 if over else 0.4 * truth(a + 1, b) + 0.6 * truth(a, b + 1)

    match = rj.Chain([0, 0], step, coin or rj.noise.uniform())
    agrees(rj.hitting_probability(match, lambda x: x[0] - x[1] >= 3, key=key), truth(0, 0))


@pytest.mark.slow
def test_a_long_drift_in_continuous_time(agrees):
    away = ladder(30, lambda x: 1.5 + 0 * x, lambda x: 1.0 + 0 * x)
    sets = {"target": lambda x: x <= 0, "before": lambda x: x >= 600}
    agrees(rj.hitting_probability(away, **sets, key=jax.random.key(0), rtol=0.1), 1.5**-30)


def test_a_slow_way_out_inside_a_draw_is_found(key):
    dormant = rj.Chain(
        0, lambda p, x, u: x + (jnp.abs(u - 0.5) < 5e-6) * (x == 0), rj.noise.uniform()
    )
    job = Job(key, 10**9, Progress(False), Seat())
    assert serve(resting(dormant, np.arange(2, dtype=np.int32), job))[1].tolist() == [False, True]
