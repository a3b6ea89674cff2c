"""How much the chance of each action depends on the parameters.

The chances add up to 1, so the gradient is Σ ∇π(a) (Q(a) - Q(b)) over the actions a other than the
likeliest, b. Float32 knows their slopes well even when π(b) rounds to 1.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from rarejax.core.pytree import PyTree
from rarejax.markov.env import ClosedLoop

_FEW = 16  # parameters, up to which they are told apart: each may act in states of its own


def columns(parameters: int) -> int:
    """How many `sensitivities` has."""
    return parameters if parameters <= _FEW else 1


def likeliest(chances: Array) -> Array:
    """The action b. Written out, since a reduction would not fuse with the step."""
    best, most = jnp.int32(0), chances[0]
    for action in range(1, len(chances)):
        best = jnp.where(chances[action] > most, np.int32(action), best)
        most = jnp.maximum(most, chances[action])
    return best


def _linearized(loop: ClosedLoop, state: PyTree) -> tuple[Array, Any, Array]:
    """The chances, their derivative along a flat tangent, and the flat parameters."""
    flat, unravel = ravel_pytree(loop.params)
    return *jax.linearize(lambda own: loop.chances(state, unravel(own)), flat), flat


def _but_the_likeliest(sizes: Array, chances: Array) -> Array:
    return jnp.where(np.arange(len(chances)) == likeliest(chances), 0, sizes)


def sensitivity_to(loop: ClosedLoop, state: PyTree, parameter: Array) -> Array:
    """|∂π| by action for one parameter, and 0 for the likeliest action."""
    chances, slope, flat = _linearized(loop, state)
    tangent = (np.arange(len(flat)) == parameter).astype(flat.dtype)
    return _but_the_likeliest(jnp.abs(slope(tangent)), chances)


def sensitivities(loop: ClosedLoop, state: PyTree) -> Array:
    """The same by action and parameter.

    With many parameters there is one column, which is not 0 wherever one of theirs would not be.
    """
    chances, slope, flat = _linearized(loop, state)
    if len(flat) <= _FEW:
        sizes = [jnp.abs(slope(own)) for own in np.eye(len(flat), dtype=flat.dtype)]
    else:
        tangent = np.random.default_rng(0).normal(0, len(flat) ** -0.5, len(flat))
        sizes = [chances + jnp.abs(slope(tangent.astype(flat.dtype)))]
    return jnp.stack([_but_the_likeliest(own, chances) for own in sizes], axis=1)
