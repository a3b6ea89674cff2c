"""Numbers as a float mantissa times a power of two, so that 1e-300 needs no float64."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

EMPTY = np.int32(-(2**29))
"""The exponent of zero."""


def power_of_two(exponent: Array) -> Array:
    """2**exponent for exponent ≤ 127, exactly; 0 where it underflows."""
    biased = jnp.maximum(exponent.astype(np.int32) + 127, 0)
    return lax.bitcast_convert_type(biased << 23, np.float32)


def normalise(mantissa: Array, exponent: Array) -> tuple[Array, Array]:
    """The same non-negative numbers with float32 mantissas in [1, 2)."""
    if mantissa.dtype == np.float64:  # which may lie beyond the range of float32
        mantissa, twos = jnp.frexp(mantissa)
        exponent = exponent + twos
    raw = lax.bitcast_convert_type(mantissa.astype(np.float32), np.int32)
    fraction = lax.bitcast_convert_type((raw & 0x007FFFFF) | 0x3F800000, np.float32)
    some = (raw >> 23) > 0
    return jnp.where(some, fraction, 0), jnp.where(some, exponent + (raw >> 23) - 127, EMPTY)


def near_one(values: Array, exponents: Any) -> tuple[Array, Array]:
    """The numbers `values * 2**exponents` again, with values of a size between 1/2 and 1, or 0.

    Terms can then be compared by their exponents alone, and a cost of 1e45 with a weight of 1e-45
    is not dropped as small. Signs, infinities and NaN stay in the values.
    """
    values, twos = jnp.frexp(values)
    return values, jnp.where(values != 0, exponents + twos, EMPTY).astype(np.int32)


class Sum(NamedTuple):
    """A compensated running sum worth `(high + low) * 2**exponent`. It does not drift."""

    high: Any
    low: Any
    exponent: Any

    @staticmethod
    def zero() -> "Sum":
        """The empty sum."""
        return Sum(jnp.zeros(()), jnp.zeros(()), jnp.asarray(EMPTY))

    def add(self, values: Array, exponents: Any = None) -> "Sum":
        """Add all of `values * 2**exponents`. With none, the sum keeps the values' own scale."""
        if exponents is not None and jnp.ndim(exponents):
            values, exponents = near_one(values, exponents)
            top = exponents.max()
            return self.add(values * power_of_two(exponents - top), top)
        term = values.sum()
        if exponents is None:
            exponent = jnp.where(term != 0, np.int32(0), EMPTY)
        else:
            term, exponent = near_one(term, exponents)
        top = jnp.maximum(self.exponent, exponent)
        shrink = power_of_two(self.exponent - top)
        old, term = self.high * shrink, term * power_of_two(exponent - top) + self.low * shrink
        high = old + term
        return Sum(high, term - (high - old), top)

    def add_plain(self, values: Array) -> "Sum":
        """Add all of `values`, to a sum that is never scaled."""
        term = values.sum() + self.low
        high = self.high + term
        return Sum(high, term - (high - self.high), jnp.zeros_like(self.exponent))


class Scaled(NamedTuple):
    """An array worth `mantissa * 2**exponent`, for sums in which a few digits are enough."""

    mantissa: Any
    exponent: Any

    def add(self, other: "Scaled") -> "Scaled":
        """The entrywise sum."""
        top = jnp.maximum(self.exponent, other.exponent)
        parts = [x.mantissa * power_of_two(x.exponent - top) for x in (self, other)]
        return Scaled(parts[0] + parts[1], top)

    def log(self) -> Array:
        """The natural logarithm."""
        return jnp.log(self.mantissa) + self.exponent * np.float32(np.log(2))

    def host_log(self) -> np.ndarray:
        """The same in float64."""
        with np.errstate(divide="ignore"):
            return np.log(self.mantissa.astype(float)) + self.exponent * np.log(2)

    def times(self, factor: Any) -> "Scaled":
        """The product with a number that is not negative, normalised."""
        return Scaled(*normalise(self.mantissa * factor, self.exponent))


def unscale(tree: Any) -> Any:
    """Plain floats for every leaf: float64 on the host, the default float in traced code."""

    def plain(leaf: Any) -> Any:
        mantissa, exponent = leaf if isinstance(leaf, Scaled) else (leaf, 0)
        xp: Any = np if isinstance(mantissa, np.ndarray) else jnp
        return xp.ldexp(mantissa.astype(float), xp.maximum(exponent, -2000))

    return jax.tree.map(plain, tree, is_leaf=lambda node: isinstance(node, Scaled))
