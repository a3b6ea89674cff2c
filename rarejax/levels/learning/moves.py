"""What the fit is given: states, the states that follow each, and where the event is among them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from rarejax.core import rows
from rarejax.core.pytree import PyTree
from rarejax.core.stream import BELOW_ONE
from rarejax.engine.branching import successor_count
from rarejax.engine.job import Job
from rarejax.engine.serving.kernels import apply
from rarejax.levels.learning.network import LearnedLevel, log_chance, numbers
from rarejax.markov import noise as noises
from rarejax.markov.model import Model
from rarejax.markov.problem import Problem

_MOST_LISTED = 256  # successors. Draws would miss the rare ones, so list them while that is cheap
_FEWEST_PAIRS, _MOST_PAIRS = 8, 32  # of mirrored draws: one for each entry of the noise
_DESIGNS = 64  # sets of draws, which the states of a batch take in turn
_FARTHEST = 4.0  # standard deviations of a shift, beyond which a slope is not trusted
_LEAST = 1e-30  # a uniform whose logarithm is finite


class Moves(NamedTuple):
    """A row for each state. In the second axis the state comes first, then its successors."""

    numbers: Any
    guides: Any
    """The guiding level: a last axis for its routes."""
    in_event: Any
    log_chances: Any
    """Of the successors alone."""


class _Scores(NamedTuple):
    """Stands in for a `UniformBlock`, with draws that are given as normal scores."""

    scores: Array

    def read(self, step: int, width: int) -> Array:
        return jnp.clip(ndtr(self.scores), _LEAST, BELOW_ONE)

    def signed(self, step: int, width: int) -> tuple[Array, Array]:
        return 2 * ndtr(-jnp.abs(self.scores)), self.scores > 0


def _listed(model: Model) -> bool:
    return model.enumerable and successor_count(model) <= _MOST_LISTED


def _entries(model: Model) -> int:
    return sum(part.entries for part in noises.flatten(model.noise)[0])


def child_count(model: Model) -> int:
    """How many successors a state has in `Moves`."""
    if _listed(model):
        return successor_count(model)
    return 2 * int(np.clip(_entries(model) or _MOST_PAIRS, _FEWEST_PAIRS, _MOST_PAIRS))


def _designs(model: Model, generator: np.random.Generator) -> np.ndarray:
    """Normal scores by entry, design and draw, whose first two moments are exact in each design.

    The noise of plain draws grows with the slope of the level, so the fit would flatten it.
    """
    entries, pairs = 0 if _listed(model) else _entries(model), child_count(model) // 2
    scores = generator.standard_normal((_DESIGNS, pairs, entries))
    if 0 < entries <= pairs:
        left, _, right = np.linalg.svd(scores, full_matrices=False)
        scores = left @ right * np.sqrt(pairs)
    return np.moveaxis(np.concatenate([scores, -scores], axis=1), -1, 0)


def _drawn(model: Model, states: PyTree, scores: Array, stream: Array) -> PyTree:
    """The successors that scores by entry, state and draw lead to."""
    _, size, draws = scores.shape
    blocks, first = noises.draw(model.noise, stream, 1, size * draws)[1], 0
    for i, part in enumerate(noises.flatten(model.noise)[0]):
        if part.entries:  # a key hides its draws, and stays random
            blocks[i] = _Scores(scores[first : (first := first + part.entries)].ravel())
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
        return numbers(state), guides.astype(float), problem.value(state) != 0

    family = jax.tree.map(lambda x, y: jnp.concatenate([x[:, None], y], 1), states, children)
    return Moves(*jax.vmap(jax.vmap(read))(family), log_chances)


def _heights(level: LearnedLevel, numbers: Array) -> Array:
    return jax.vmap(log_chance, (0, None), -1)(level.params, level.scaling(numbers))


async def expand(
    problem: Problem, states: PyTree, job: Job, level: LearnedLevel | None = None
) -> Moves:
    """The moves from states that are in the first axis. The problem's level is the guide.

    Most of the mean of h can come from draws that are far out. So with a `level`, the noise is
    shifted along the slope that first draws show, and the chances carry the likelihood ratio.
    """
    designs, size = _designs(problem.model, job.generator()), rows.count(states)
    entries, children = len(designs), child_count(problem.model)

    async def shifted(shifts: np.ndarray) -> Moves:
        row = states, designs, shifts, job.streams(1)[0]
        moves = await apply(_moves, problem, row, size * children)
        job.spend(size * children)
        return moves

    moves = await shifted(np.zeros((entries, size)))
    if level is None or not 0 < entries <= children // 2:
        return moves
    own = await apply(_heights, level, moves.numbers, moves.in_event.size)
    best = np.take_along_axis(own, own[:, :1].argmax(axis=-1)[..., None], axis=-1)[:, 1:, 0]
    slopes = (designs[:, np.arange(size) % _DESIGNS] * np.minimum(best, 0)).mean(axis=-1)
    return await shifted(slopes / np.maximum(np.linalg.norm(slopes, axis=0) / _FARTHEST, 1))
