"""One damped Gauss-Newton step on the equation that the log chance of reaching an event obeys.

The residual in a state x is log Σ P(x, y) h(y) - log h(x), with h = 1 on the goal. A flat h has
almost none, and would lose the event. So each residual is divided by the size of the steps that
log h takes there, and the mean of log h over common states is held at an anchor.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import cg

from rarejax.core.pytree import PyTree
from rarejax.levels.learning.network import Scaling, log_chance

LENGTHS = np.array([0, 0.1, 0.3, 1.0], np.float32)
"""The fractions of a full step that are tried."""
USUAL_SQUARE = 0.5
"""The mean square step of log h in a queue, which the other numbers here were tuned on."""
_ANCHOR = 0.1  # a miss of 1 counts as this residual in every state. At 0.03 some fits went flat
_DISCOUNT = 1e-3  # for each step, in mean squares. A larger one favours quick paths to likely ones
_FLAT, _STEEP = 0.02, 4.0  # the divisor's limits: a larger one would reward a level for being steep
_AT_GOAL = 0.05  # the least share of the loss for the few states from which the goal is one move
_TURNS, _SOLVED = 100, 1e-4  # of conjugate gradients. LAPACK's threads stall on a busy machine
_IMPOSSIBLE = -1e9  # the log chance of a move that cannot happen. Infinity has no derivative


class Batch(NamedTuple):
    """One route's part of a step. The first three fields have a row for each state."""

    numbers: Any
    log_chances: Any
    reached: Any
    """Where the goal is, among a state and its successors."""
    params: PyTree
    anchor: Any
    """The mean of log h over common states. NaN frees it, and leaves the residuals undivided."""
    damping: Any
    square: Any
    """The mean square step of log h to expect, at most `USUAL_SQUARE`."""


class Step(NamedTuple):
    """What a step led to."""

    params: PyTree
    length: Any
    """The place in `LENGTHS` of the one that did best."""
    square: Any
    """The mean square step of log h, as it was before."""


def step(shared: tuple[Scaling, Array], batch: Batch) -> Step:
    """`shared` has the numbers of some common states."""
    scaling, held = shared[0], ~jnp.isnan(batch.anchor)
    common, (weights, unravel) = scaling(shared[1]), ravel_pytree(batch.params)
    data = scaling(batch.numbers), jnp.maximum(batch.log_chances, _IMPOSSIBLE), batch.reached
    outside = ~batch.reached.any(axis=1)
    beside = ~outside & ~batch.reached[:, 0]
    emphasis = jnp.sqrt(jnp.maximum(_AT_GOAL * len(beside) / jnp.maximum(beside.sum(), 1), 1))

    def residual(weights: Array, inputs: Array, log_chances: Array, reached: Array) -> Any:
        heights = log_chance(unravel(weights), inputs)
        steps = jnp.where(reached[..., 1:], 0, heights[..., 1:]) - heights[..., :1]
        plain, chances = jax.nn.logsumexp(log_chances + steps, axis=-1), jax.nn.softmax(log_chances)
        near = (chances * jnp.minimum(steps**2, _STEEP)).sum(axis=-1) + _FLAT * batch.square
        divided = (plain - _DISCOUNT * batch.square) / jnp.sqrt(near * batch.square / USUAL_SQUARE)
        # Held at 0 inside the goal, a smooth network would go flat well before it.
        factor = jnp.where(reached[..., 0], 0, jnp.where(reached.any(axis=-1), emphasis, 1))
        return jnp.where(held, factor * divided, plain), (chances * steps**2).sum(axis=-1)

    def miss(weights: Array) -> Array:
        height = log_chance(unravel(weights), common).mean()
        return held * _ANCHOR * (height - jnp.where(held, batch.anchor, 0))

    by_state = jax.vmap(jax.value_and_grad(residual, has_aux=True), (None, 0, 0, 0))
    (residuals, squares), slopes = by_state(weights, *data)
    gap, gap_slope = jax.value_and_grad(miss)(weights)
    curvature = slopes.T @ slopes / len(slopes) + jnp.outer(gap_slope, gap_slope)
    gradient = residuals @ slopes / len(slopes) + gap * gap_slope
    damped = lambda x: curvature @ x + batch.damping * x
    full = jnp.nan_to_num(cg(damped, -gradient, tol=_SOLVED, maxiter=_TURNS)[0])

    trials = weights + LENGTHS[:, None] * full
    loss = lambda own: jnp.mean(residual(own, *data)[0] ** 2) + miss(own) ** 2
    losses = jnp.append(jnp.mean(residuals**2) + gap**2, lax.map(loss, trials[1:]))
    best = jnp.argmin(jnp.where(jnp.isnan(losses), jnp.inf, losses))
    square = jnp.where(outside, squares, 0).sum() / jnp.maximum(outside.sum(), 1)
    return Step(unravel(trials[best]), best, square)
