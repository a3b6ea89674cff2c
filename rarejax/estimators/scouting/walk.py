"""Move scouts. Each takes only steps that the chain could take, and picks among them by a heading.

A scout's marks are the level's coordinates and the numbers of the state that matter. Its heading
weighs them into one height, which it tries to raise.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core.pytree import PyTree
from rarejax.engine import lockstep
from rarejax.engine.branching import Row, branch_count, lists_jumps, stretch
from rarejax.engine.influence import influential
from rarejax.markov import noise as noises
from rarejax.markov.model import Model
from rarejax.markov.problem import Problem

SCOUTS = 64  # a few for each heading, and still quick to step without the fast engine
STRIDE = 128
"""The steps of one call."""


class Orders(NamedTuple):
    """What each scout is to do. The scouts are in the first axis."""

    headings: Any
    pull: Any
    """How much it prefers a step up, in log odds. At 0 it moves as the chain does."""
    temper: Any
    """The power of a step's chance in its odds. Below 1, unlikely steps are taken too."""


class Trail(NamedTuple):
    """What scouts saw before each step. The axes are the step and the scout."""

    states: PyTree
    heights: Any
    earnings: Any
    holding: Any
    up: Any
    """The chain's mean rise from there."""
    down: Any
    square: Any
    """The mean square of its change in height."""
    share: Any
    """The chance, or the weight, of the step that the scout took."""


def marks(problem: Problem, state: PyTree) -> Array:
    """The level's coordinates, and then each number of the state that can affect the event."""

    def numbers(state: PyTree) -> list[Array]:
        entries = jax.tree.leaves(lockstep.split(state, problem.model.sparse))
        leaves = itertools.compress(entries, matter)
        return [*([] if problem.level is None else [problem.coordinates(state)]), *leaves]

    matter = influential(problem)
    # A large count would lose its last digits as a float, so it is measured from the start.
    pairs = zip(numbers(state), numbers(problem.start()), strict=True)
    parts = (now - first if now.dtype == np.int32 else now for now, first in pairs)
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(x).astype(float) for x in parts)])


def cost(problem: Problem) -> int:
    """The transitions of one call."""
    return SCOUTS * STRIDE * (branch_count(problem.model) or 2)


class Draws(NamedTuple):
    """The randomness of a walk. The host draws it, since a generator is slow to compile."""

    choice: Any
    root: Any
    pick: Any
    blocks: list[Any]

    @staticmethod
    def of(model: Model, rng: np.random.Generator) -> "Draws":
        """For `STRIDE` steps, which are the first axis."""
        uniforms = lambda count: 1 - rng.random((STRIDE, count), np.float32)
        choice = rng.random((STRIDE, SCOUTS), np.float32)
        if lists_jumps(model):
            return Draws(choice, None, None, [])
        blocks = [
            Row(uniforms(size), rng.integers(2, size=(STRIDE, size), dtype=bool))
            if (size := 2 * SCOUTS * part.entries)
            else rng.integers(2**32, size=(STRIDE, 2 * SCOUTS, 2), dtype=np.uint32)
            for part in noises.flatten(model.noise)[0]
        ]
        return Draws(choice, uniforms(2 * SCOUTS), uniforms(2 * SCOUTS), blocks)


def _children(model: Model, states: PyTree, draws: Draws) -> tuple[PyTree, Array, Array]:
    """Children by scout, their shares, and each scout's holding time."""
    if lists_jumps(model):
        return jax.vmap(model.successors)(states)
    blocks, share = draws.blocks, jnp.full(SCOUTS, 0.5)
    if branch_count(model):
        blocks, share = stretch(model, blocks, 0, draws.root, draws.pick)
    noise = noises.read(model.noise, blocks, 0, 2 * SCOUTS)
    noise = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], 2, SCOUTS), noise)
    both = jax.vmap(model.transition, (None, -1), axis_size=2)
    children, holding = jax.vmap(both, (0, -1))(states, noise)
    shares = jnp.where(jnp.isnan(holding), 0, jnp.stack([share, 1 - share], axis=1))
    return children, shares, holding[:, 1]


def walk(problem: Problem, states: PyTree, orders: Orders, draws: Draws) -> tuple[PyTree, Trail]:
    """`STRIDE` steps of every scout: the states after them, and the trail."""
    marks_of = jax.jit(lambda state: marks(problem, state), inline=True)  # traced once
    may_wait = not lists_jumps(problem.model)  # two draws may both go down by chance

    def choose(state: PyTree, own: Orders, children: PyTree, shares: Array, uniform: Array) -> Any:
        along = lambda x: jnp.where(own.headings != 0, marks_of(x) * own.headings, 0).sum()
        height = along(state)
        rises = jax.vmap(along)(children) - height
        possible = (shares > 0) & jnp.isfinite(rises)
        rises, shares = jnp.where(possible, rises, 0), jnp.where(possible, shares, 0)
        odds = jnp.cumsum(
            jnp.where(possible, shares**own.temper * jnp.exp(own.pull * jnp.sign(rises)), 0)
        )
        pick = (odds <= uniform * odds[-1]).sum()
        waits = (pick == len(odds)) | may_wait & (own.pull > 0) & (rises[pick] < 0)
        moved = jax.tree.map(lambda old, new: jnp.where(waits, old, new[pick]), state, children)
        moments = jnp.stack([jnp.maximum(rises, 0), jnp.maximum(-rises, 0), rises**2])
        return moved, height, *(moments * shares).sum(axis=1), shares[pick]

    def step(states: PyTree, own: Draws) -> tuple[PyTree, Trail]:
        children, shares, holding = _children(problem.model, states, own)
        moved, heights, *rest = jax.vmap(choose)(states, orders, children, shares, own.choice)
        earnings = jnp.abs(jax.vmap(problem.value)(states)) * holding
        return moved, Trail(states, heights, earnings, holding, *rest)

    return lax.scan(step, states, draws)


def free(headings: np.ndarray) -> Orders:
    """Orders to move as the chain does, and only to report the height."""
    return Orders(headings, np.zeros(SCOUTS), np.ones(SCOUTS))


def pushed(headings: np.ndarray, greedy: np.ndarray) -> Orders:
    """Orders to climb. A greedy scout takes any step up. The others let the rest of the state
    keep pace, since they take side steps about as often as the chain does."""
    return Orders(headings, np.where(greedy, 12.0, 3.0), np.where(greedy, 0.02, 0.5))
