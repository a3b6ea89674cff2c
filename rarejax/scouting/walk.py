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

from rarejax.core import stream as streams
from rarejax.core.problem import Problem
from rarejax.core.pytree import PyTree
from rarejax.engine import lockstep
from rarejax.engine.influence import influential
from rarejax.estimators.branching import branch_count, lists_jumps, two_draws

SCOUTS = 64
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
    leaves = itertools.compress(jax.tree.leaves(lockstep.split(state)), influential(problem))
    level = [] if problem.level is None else [problem.coordinates(state)]
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(x).astype(float) for x in (*level, *leaves))])


def cost(problem: Problem) -> int:
    """The transitions of one call."""
    return SCOUTS * STRIDE * (branch_count(problem.model) or 2)


def _children(problem: Problem, states: PyTree, stream: Array, one: Array) -> Any:
    """Children by scout, their shares, each scout's holding time, and the advanced stream."""
    model = problem.model
    if lists_jumps(model):
        return *jax.vmap(model.successors)(states), stream
    lanes = lockstep.split_lanes(jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), states))
    if branch_count(model):
        children, shares, holding, stream = two_draws(model, lanes, stream, one)
    else:
        twice = jax.tree.map(lambda x: jnp.concatenate([x, x], axis=-1), lanes)
        children, _, holding, stream = lockstep.walk(problem, twice, stream, one, block=1)
        shares = jnp.full(2 * SCOUTS, 0.5)
    pairs = lambda x: jnp.moveaxis(x.reshape(*x.shape[:-1], 2, SCOUTS), (-1, -2), (0, 1))
    shares = jnp.where(jnp.isnan(holding), 0, shares)
    return jax.tree.map(pairs, lockstep.join(children)), pairs(shares), holding[SCOUTS:], stream


def walk(problem: Problem, _: None, inputs: Any) -> tuple[None, tuple[PyTree, Trail]]:
    """`STRIDE` steps of every scout, and the states after them. For `Replicas`."""
    states, orders, stream, one = inputs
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

    def step(carry: Any, uniforms: Array) -> tuple[Any, Trail]:
        states, stream = carry
        children, shares, holding, stream = _children(problem, states, stream, one)
        moved, heights, *rest = jax.vmap(choose)(states, orders, children, shares, uniforms)
        earnings = jnp.abs(jax.vmap(problem.value)(states)) * holding
        return (moved, stream), Trail(states, heights, earnings, holding, *rest)

    stream, uniforms = streams.uniforms(stream, STRIDE * SCOUTS)
    (states, _), trail = lax.scan(step, (states, stream), uniforms.reshape(STRIDE, SCOUTS))
    return None, (states, trail)


def free(headings: np.ndarray) -> Orders:
    """Orders to move as the chain does, and only to report the height."""
    return Orders(headings, np.zeros(SCOUTS), np.ones(SCOUTS))


def pushed(headings: np.ndarray, greedy: np.ndarray) -> Orders:
    """Orders to climb. A greedy scout takes any step up. The others let the rest of the state
    keep pace, since they take side steps about as often as the chain does."""
    return Orders(headings, np.where(greedy, 12.0, 3.0), np.where(greedy, 0.02, 0.5))
