"""One damped Gauss-Newton step on the equation that the log chance of reaching an event obeys.

The residual in a state x is log Σ P(x, y) h(y) - discount - log h(x), with h = 1 on the goal.
A flat h has almost none, so the mean of log h over common states is also held at an anchor.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from rarejax.core.pytree import PyTree
from rarejax.levels.learning.network import Scaling, log_chance

LENGTHS = np.array([0, 0.1, 0.3, 1.0], np.float32)
"""The fractions of a full step that are tried."""
import os
_E = lambda k, v: float(os.environ.get(k, v))
_ANCHOR = _E("ANCHOR", 1e-2)
_DISCOUNT = _E("DISC", 0.001)
_USUAL_SQUARE = 0.5
_IMPOSSIBLE = -1e9  # the log chance of a move that cannot happen. Infinity has no derivative


class Batch(NamedTuple):
    """One route's part of a step."""

    params: PyTree
    numbers: Any
    log_chances: Any
    reached: Any
    """Where the goal is, among a state and its successors."""
    anchor: Any
    """The mean of log h over common states, or NaN to leave it free."""
    damping: Any
    unit: Any


class Step(NamedTuple):
    params: PyTree
    length: Any
    """The place in `LENGTHS` of the one that did best."""
    common: Any
    """The mean of log h over common states."""
    square: Any
    """The mean square of the change of log h in one move."""
    misfit: Any
    """The root mean square of the residual, in units of that."""


def step(shared: tuple[Scaling, Array], batch: Batch) -> Step:
    """`shared` has the numbers of some common states."""
    scaling, common = shared[0], shared[0](shared[1])
    weights, unravel = ravel_pytree(batch.params)
    log_chances = jnp.maximum(batch.log_chances, _IMPOSSIBLE)
    data = scaling(batch.numbers), log_chances, batch.reached

    def changes(weights: Array, inputs: Array, reached: Array) -> Array:
        own = log_chance(unravel(weights), inputs)
        return jnp.where(reached[..., 1:], 0, own[..., 1:]) - own[..., :1]

    before = changes(weights, data[0], batch.reached)
    squares = (jax.nn.softmax(log_chances) * before**2).sum(axis=1)
    outside = ~batch.reached.any(axis=1)
    square = (squares * outside).sum() / jnp.maximum(outside.sum(), 1)
    emphasis = jnp.sqrt(jnp.maximum(_E("EDGE", 0.05) * len(outside) / jnp.maximum((batch.reached[:, 1:].any(axis=1) & ~batch.reached[:, 0]).sum(), 1), 1))
    held = ~jnp.isnan(batch.anchor)
    unit = batch.unit

    def residual(weights: Array, inputs: Array, log_chances: Array, reached: Array) -> Array:
        own = changes(weights, inputs, reached)
        ahead = jax.nn.logsumexp(log_chances + own, axis=-1)
        if _E("NORM", 1) == 0:
            return ahead - _DISCOUNT * _USUAL_SQUARE
        near = jnp.minimum(own**2, _E("CAP", 4.0))
        own_square = (jax.nn.softmax(log_chances) * near).sum(axis=-1) if _E("NORM", 1) == 1 else near.mean(axis=-1)
        spread = jnp.sqrt((own_square + _E("EPS", 0.02) * unit * _USUAL_SQUARE) * unit / _USUAL_SQUARE)
        return jnp.where(held, (ahead - _DISCOUNT * _USUAL_SQUARE * unit) / spread * ~reached[..., 0] * jnp.where(reached[..., 1:].any(axis=-1), emphasis, 1), ahead)

    def miss(weights: Array) -> Array:
        gap = log_chance(unravel(weights), common).mean() - jnp.where(held, batch.anchor, 0)
        return held * _ANCHOR**0.5 * gap

    residuals, slopes = jax.vmap(jax.value_and_grad(residual), (None, 0, 0, 0))(weights, *data)
    gap, gap_slope = jax.value_and_grad(miss)(weights)
    curvature = slopes.T @ slopes / len(slopes) + jnp.outer(gap_slope, gap_slope)
    gradient = residuals @ slopes / len(slopes) + gap * gap_slope
    damped = curvature + batch.damping * jnp.eye(len(weights))
    full = jnp.nan_to_num(jax.scipy.sparse.linalg.cg(lambda x: damped @ x, -gradient, tol=1e-4, maxiter=int(_E("CG", 100)))[0])
    trials = weights + LENGTHS[:, None] * full
    loss = lambda own: jnp.mean(residual(own, *data) ** 2) + miss(own) ** 2
    losses = jnp.append(jnp.mean(residuals**2) + gap**2, jax.lax.map(loss, trials[1:]))
    best = jnp.argmin(jnp.where(jnp.isnan(losses), jnp.inf, losses))
    params = unravel(trials[best])
    return Step(params, best, log_chance(params, common).mean(), square, residuals.std())
