"""A float32 division that is rounded correctly on any device.

A GPU's may be two units in the last place off, so that 3 / 3 < 1 and 3 / 10 is not the float 0.3.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_UPPER_HALF = np.uint32(0xFFFFF000)  # the sign, the exponent and 12 significant bits


def rounds_badly() -> bool:
    """Whether JAX's default back end is one that divides so."""
    return jax.default_backend() != "cpu"


def _halves(number: Array) -> tuple[Array, Array]:
    """Two floats that add up to it, and are so short that their products are exact."""
    bits = lax.bitcast_convert_type(number, np.uint32) & _UPPER_HALF
    high = lax.bitcast_convert_type(bits, np.float32)
    return high, number - high


def divide(top: Any, bottom: Any) -> Array:
    """One step of Newton's method on the exact remainder, which is Dekker's product."""
    top, bottom = jnp.asarray(top, np.float32), jnp.asarray(bottom, np.float32)
    rough = top / bottom
    (a, b), (c, d) = _halves(rough), _halves(bottom)
    correction = (top - a * c - a * d - b * c - b * d) / bottom
    return jnp.where(jnp.isfinite(correction), rough + correction, rough)
