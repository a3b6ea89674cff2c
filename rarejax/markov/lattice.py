"""Keep the state of a jump process on the points that its jumps lead to.

An integer can leave its dtype, a large float swallows a small jump, and ten jumps of 0.1 do not
make 1. Each would give a confident answer about another model than the user's.
"""

import math
from fractions import Fraction
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import checks
from rarejax.core.division import divide
from rarejax.core.pytree import struct
from rarejax.core.tracing.integers import room
from rarejax.markov.model import kept_whole

_FINEST = 10_000  # the largest denominator that a jump is taken to have been written with
_LONGEST_PATH = 2**26  # jumps in one direction. A chain that drifts so far never converges


def counted(name: str, values: Any) -> Any:
    """`values` as an array that holds them exactly. Narrow integers become int32."""
    array = jnp.asarray(values) if checks.is_traced(values) else np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be a number or an array of numbers, got {values!r}")
    if array.dtype.kind == "u" or array.dtype.kind == "i" and array.dtype.itemsize < 4:
        array = array.astype(int)
    return kept_whole(array) if type(array) is np.ndarray else array


@struct
class Lattice:
    """What is checked or mended at each jump. None costs nothing."""

    limit: Any
    """The largest size of each coordinate at which it still counts."""
    denominator: Any
    """The states are whole multiples of one over this, and are rounded to them."""

    @staticmethod
    def of(init: Any, jumps: Any, dtype: np.dtype) -> "Lattice":
        """For a state of this dtype."""
        if checks.is_traced((init, jumps)) or dtype.kind == "b":
            return Lattice(None, None)
        checks.held("jumps", jumps)
        init, sizes = np.abs(np.asarray(init, float)), np.abs(np.asarray(jumps, float))
        if dtype.kind != "f":
            near = init.max() + sizes.max() * _LONGEST_PATH > room(dtype)
            return Lattice(dtype.type(room(dtype) - int(sizes.max())) if near else None, None)
        digits = 2.0 ** (jnp.finfo(dtype).nmant + 1)
        denominator = _denominator(np.unique(np.append(sizes, init)))
        binary = denominator & (denominator - 1) == 0
        # Rounding to the lattice needs three spare bits. Off it, a jump must keep 8 bits.
        exact = digits / denominator / (1 if binary else 8) - sizes.max() if denominator else 0
        limit = np.maximum(np.where(sizes > 0, sizes, np.inf).min(axis=0) * digits / 2**8, exact)
        return Lattice(limit, None if binary else float(denominator))

    def holds(self, state: Array) -> Any:
        """Whether the state can still be counted in."""
        return True if self.limit is None else (jnp.abs(state) <= self.limit).all()

    def snap(self, state: Array) -> Array:
        """The float that the user would write for this state, such as 0.3."""
        if self.denominator is None:
            return state
        whole = jnp.round(state * self.denominator)
        if state.dtype == np.float32:
            return divide(whole, self.denominator)
        # XLA would turn a division by one shared number into a product, which rounds otherwise.
        return whole / jnp.where(whole == 0, 1, self.denominator).astype(state.dtype)

    @staticmethod
    def complaint(state: Array) -> str:
        """Why a state beyond the limit is refused."""
        return f"is too large to count in {state.dtype}: count in larger units"


def _denominator(values: np.ndarray) -> int:
    """The least whole number that makes all the values whole, or 0 if there is no small one."""
    common = 1
    for value in values.tolist():
        fraction = Fraction(value).limit_denominator(_FINEST) if math.isfinite(value) else 0
        common = math.lcm(common, fraction.denominator)
        if common > _FINEST or np.float32(float(fraction)) != np.float32(value):
            return 0
    return common
