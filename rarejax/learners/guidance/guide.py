"""What the kernels are told about one set of parameters."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from rarejax.core.pytree import PyTree, struct

SPACING = 0.7
"""Between bins, as the logarithm of a chance. A particle that climbs one is split in two."""
_STEEPEST = 50.0  # the logarithm of the largest tilt, which leaves room in float32 for the rest


@struct
class Guide:
    """Two levels, and how to draw the states that coupled copies start from."""

    cost: Any
    """Of a state: how much more rare cost lies ahead than usual, as a logarithm from 0."""
    height: Any
    """The largest `cost` that matters."""
    focus: Any
    """Of the parameters and a state: a level from 0 to 1, toward the decisions that matter."""
    scales: Any
    """For each column of the sensitivities, so that each gets as many starts."""
    log_tilt: Any
    """Such that about half of the starts go to the decisions that come before a rare cost."""
    mirror: Any = None
    """For `two_draws`, where the noise is normal."""

    def tilt(self, state: PyTree) -> Array:
        """How much more often than by its chance a state is to be a start.

        Only the cost beyond the usual counts, or common states would take nearly all of the starts.
        """
        cost = self.cost(state)
        return 1 - jnp.expm1(-cost) * jnp.exp(jnp.minimum(cost + self.log_tilt, _STEEPEST))
