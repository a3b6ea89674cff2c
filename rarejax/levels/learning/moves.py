"""What the fit is given: states, the states that follow each, and where the event is among them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rarejax.core import rows
from rarejax.core.pytree import PyTree
from rarejax.core.stream import BELOW_ONE
from rarejax.engine.branching import successor_count
from rarejax.engine.job import Job
from rarejax.engine.serving.kernels import apply
from rarejax.levels.learning.network import numbers
from rarejax.markov import noise as noises
from rarejax.markov.model import Model
from rarejax.markov.problem import Problem

_MOST_LISTED = 256  # successors. Draws would miss the rare ones, so list them while that is cheap
_DRAWS = 16  # in mirrored pairs, which cancel the noise's first-order effect


class Moves(NamedTuple):
    """A row for each state. In the second axis the state comes first, then its successors."""

    numbers: Any
    guides: Any
    """The guiding level: a last axis for its routes."""
    in_event: Any
    log_chances: Any
    """Of the successors alone."""


class _Mirrored(NamedTuple):
    """Stands in for a `UniformBlock`, with each of its draws reflected."""

    block: Any

    def read(self, step: int, width: int) -> Array:
        return jnp.minimum(1 - self.block.read(step, width), BELOW_ONE)

    def signed(self, step: int, width: int) -> tuple[Array, Array]:
        uniforms, coins = self.block.signed(step, width)
        return uniforms, ~coins


def _listed(model: Model) -> bool:
    return model.enumerable and successor_count(model) <= _MOST_LISTED


def child_count(model: Model) -> int:
    """How many successors a state has in `Moves`."""
    return successor_count(model) if _listed(model) else _DRAWS


def _drawn(model: Model, states: PyTree, stream: Array) -> tuple[PyTree, Array]:
    size = rows.count(states)
    lanes = size * _DRAWS // 2
    stream, blocks = noises.draw(model.noise, stream, 1, lanes)
    _, others = noises.draw(model.noise, stream, 1, lanes)  # for keys, which have no mirror
    parts = zip(noises.flatten(model.noise)[0], blocks, others, strict=True)
    mirrored = [_Mirrored(block) if part.entries else other for part, block, other in parts]
    by_state = lambda x: jnp.moveaxis(x, -1, 0).reshape(size, _DRAWS // 2, *x.shape[:-1])
    paired = lambda *halves: jnp.concatenate(list(map(by_state, halves)), axis=1)
    noise = jax.tree.map(paired, *(noises.read(model.noise, own, 0, lanes) for own in (blocks, mirrored)))
    step = jax.vmap(model.transition, (None, 0), axis_size=_DRAWS)
    return jax.vmap(step)(states, noise)[0], jnp.full((size, _DRAWS), 1 / _DRAWS)


def _moves(problem: Problem, row: tuple[PyTree, Array]) -> Moves:
    model, (states, stream) = problem.model, row
    if _listed(model):
        children, chances, _ = jax.vmap(model.successors)(states)
    else:
        children, chances = _drawn(model, states, stream)

    def read(state: PyTree) -> tuple[Array, Array, Array]:
        guides = problem.coordinates(state) if problem.routed else problem.height(state)[None]
        return numbers(state), guides.astype(float), problem.value(state) != 0

    family = jax.tree.map(lambda x, y: jnp.concatenate([x[:, None], y], 1), states, children)
    return Moves(*jax.vmap(jax.vmap(read))(family), jnp.log(chances))


async def expand(problem: Problem, states: PyTree, job: Job) -> Moves:
    """The moves from states that are in the first axis. The problem's level is the guide."""
    work = rows.count(states) * child_count(problem.model)
    moves = await apply(_moves, problem, (states, job.streams(1)[0]), work)
    job.spend(work)
    return moves
