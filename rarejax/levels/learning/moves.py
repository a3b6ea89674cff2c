"""What the fit is given: states, the states that follow each, and where the event is among them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import rows
from rarejax.core.pytree import PyTree
from rarejax.engine.branching import with_scores
from rarejax.engine.job import Job
from rarejax.engine.serving.kernels import apply
from rarejax.levels.learning.network import LearnedLevel, log_chance
from rarejax.markov import noise as noises
from rarejax.markov.model import Model, successor_count
from rarejax.markov.problem import Problem

_MOST_LISTED = 256  # successors. Draws would miss the rare ones, so list them while that is cheap
_FEWEST_PAIRS, _MOST_PAIRS = 8, 32  # of mirrored draws: one for each entry of the noise
_DESIGNS = 64  # sets of draws, which the states of a batch take in turn
_FARTHEST = 4.0  # standard deviations of a shift, beyond which a slope is not trusted
_LONGEST_LEAP = 6.0  # the same for a leap, whose draws must stay within the noise's 7.7


class Moves(NamedTuple):
    """A row for each state. In the second axis the state comes first, then its successors."""

    numbers: Any
    guides: Any
    """The guiding level: a last axis for its routes."""
    in_event: Any
    log_chances: Any
    """Of the successors alone."""


def _listed(model: Model) -> bool:
    return model.enumerable and successor_count(model) <= _MOST_LISTED


def child_count(model: Model) -> int:
    """How many successors a state has in `Moves`."""
    if _listed(model):
        return successor_count(model)
    return 2 * int(np.clip(noises.entries(model.noise) or _MOST_PAIRS, _FEWEST_PAIRS, _MOST_PAIRS))


def _designs(model: Model, generator: np.random.Generator) -> np.ndarray:
    """Normal scores by entry, design and draw, whose first two moments are exact in each design.

    The noise of plain draws grows with the slope of the level, so the fit would flatten it.
    """
    entries, pairs = 0 if _listed(model) else noises.entries(model.noise), child_count(model) // 2
    scores = generator.standard_normal((_DESIGNS, pairs, entries))
    if 0 < entries <= pairs:
        left, _, right = np.linalg.svd(scores, full_matrices=False)
        scores = left @ right * np.sqrt(pairs)
    return np.moveaxis(np.concatenate([scores, -scores], axis=1), -1, 0).astype(np.float32)


def _drawn(model: Model, states: PyTree, scores: Array, stream: Array) -> PyTree:
    """The successors that scores by entry, state and draw lead to."""
    _, size, draws = scores.shape
    blocks = with_scores(model.noise, noises.draw(model.noise, stream, 1, size * draws)[1], scores)
    by_state = lambda x: jnp.moveaxis(x, -1, 0).reshape(size, draws, *x.shape[:-1])
    noise = jax.tree.map(by_state, noises.read(model.noise, blocks, 0, size * draws))
    step = jax.vmap(model.transition, (None, 0), axis_size=draws)
    return jax.vmap(step)(states, noise)[0]


def _moves(problem: Problem, row: tuple[PyTree, Array, Array, Array]) -> Moves:
    model, (states, designs, shifts, stream) = problem.model, row
    if _listed(model):
        children, chances, _ = jax.vmap(model.successors)(states)
        log_chances = jnp.log(chances)
    else:
        scores = designs[:, np.arange(rows.count(states)) % _DESIGNS]
        children = _drawn(model, states, scores + shifts[..., None], stream)
        log_ratios = -(shifts[..., None] * (scores + shifts[..., None] / 2)).sum(axis=0)
        log_chances = log_ratios - np.log(scores.shape[-1])

    def read(state: PyTree) -> tuple[Array, Array, Array]:
        guides = problem.coordinates(state) if problem.routed else problem.height(state)[None]
        return rows.numbers(model.visible(state)), guides.astype(float), problem.value(state) != 0

    family = jax.tree.map(lambda x, y: jnp.concatenate([x[:, None], y], 1), states, children)
    carried = jax.vmap(jax.vmap(model.log_weight))(family)
    return Moves(*jax.vmap(jax.vmap(read))(family), log_chances + carried[:, 1:] - carried[:, :1])


def _heights(level: LearnedLevel, numbers: Array) -> Array:
    return jax.vmap(log_chance, (0, None), -1)(level.params, level.scaling(numbers))


def slopes_of(scores: np.ndarray, values: np.ndarray) -> np.ndarray:
    """By entry, state and route, of values at the successors that the scores led to."""
    with np.errstate(all="ignore"):
        return np.einsum("esd,sdr->esr", scores, values) / scores.shape[-1]


def _into_the_goal(scores: np.ndarray, guides: np.ndarray, bars: np.ndarray) -> np.ndarray:
    """The shortest shift that takes a guide to its bar, if guides are linear in the scores.

    It is zero for a state that gets there anyway, and infinite where no shift would do.
    """
    slopes = slopes_of(scores, guides)
    with np.errstate(all="ignore"):
        shifts = slopes * np.maximum(bars - guides.mean(axis=1), 0) / (slopes**2).sum(axis=0)
    shifts = np.where(np.isfinite(shifts), shifts, np.inf)
    nearest = np.linalg.norm(shifts, axis=0).argmin(axis=-1)
    return shifts[:, np.arange(len(nearest)), nearest]


def _best_shifts(scores: np.ndarray, heights: np.ndarray, leaps: np.ndarray) -> np.ndarray:
    """Along the slope of log h, or one of the `leaps` into the goal if that adds more to h."""
    slopes = slopes_of(scores, heights[..., None])[..., 0]
    steepness, length = np.linalg.norm(slopes, axis=0), np.linalg.norm(leaps, axis=0)
    by_slope = heights.mean(axis=-1) + steepness**2 / 2
    by_leap = -(length**2) / 2 - np.log(2 + 2 * length)  # nearly the log of the normal tail
    leaping = (by_leap > by_slope) & (length < _LONGEST_LEAP)
    return np.where(leaping, leaps, slopes / np.maximum(steepness / _FARTHEST, 1))


class Draws:
    """One set of draws for some states, which are in the first axis."""

    def __init__(self, problem: Problem, states: PyTree, job: Job) -> None:
        self.problem, self.states, self.job = problem, states, job
        self._designs, self._size = _designs(problem.model, job.generator()), rows.count(states)
        self.scores = self._designs[:, np.arange(self._size) % _DESIGNS]

    async def moves(self, shifts: np.ndarray | None = None) -> Moves:
        """With the scores shifted so, by entry and state."""
        shifts = np.zeros(self.scores.shape[:2]) if shifts is None else shifts
        row = self.states, self._designs, shifts.astype(np.float32), self.job.streams(1)[0]
        work = self._size * child_count(self.problem.model)
        moves = await apply(_moves, self.problem, row, work)
        self.job.spend(work)
        return moves


async def expand(
    problem: Problem, states: PyTree, job: Job, aim: tuple[LearnedLevel, np.ndarray] | None = None
) -> Moves:
    """The moves from states that are in the first axis. The problem's level is the guide.

    Most of the mean of h can come from draws that are far out. So `aim` may give a level, and the
    guide's values where the goal begins. First draws then show where to shift the noise to, and
    the chances carry the likelihood ratio.
    """
    draws = Draws(problem, states, job)
    moves, (entries, _, children) = await draws.moves(), draws.scores.shape
    if aim is None or not 0 < entries <= children // 2:
        return moves
    level, bars = aim
    own = await apply(_heights, level, moves.numbers, moves.in_event.size)
    best = np.take_along_axis(own, own[:, :1].argmax(axis=-1)[..., None], axis=-1)[:, 1:, 0]
    leaps = _into_the_goal(draws.scores, moves.guides[:, 1:], bars)
    return await draws.moves(_best_shifts(draws.scores, np.minimum(best, 0), leaps))
