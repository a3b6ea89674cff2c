"""Take numbers that differ by rounding alone for equal.

Twenty steps of 0.1 make 2.0000000000000004, which passes a test of `x > 2`. And the rate
x(x - 1/v) is a little below zero at x = 1/v, for some v.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from rarejax.core.tracing import jaxprs
from rarejax.core.tracing.integers import COMPARISONS, Number, is_integer
from rarejax.core.tracing.replay import FLAW, Replay


class Rounding(NamedTuple):
    """The relative gaps between two float64 numbers that are put down to rounding."""

    in_a_difference: float = 0.0
    in_a_comparison: float = 0.0


IN_A_FORMULA = 2.0**-50
"""What a few operations can leave: four units in the last place."""
ALONG_A_PATH = 2.0**-40
"""What some thousands of steps can leave."""


def compared_numbers(eqn: Any, inputs: list[Number]) -> tuple[Array, Array] | None:
    """The two floats at whose meeting the result of an operation jumps, if there are such."""
    if not inputs or not jnp.issubdtype(inputs[0].dtype, jnp.floating):
        return None
    name, first = eqn.primitive.name, jnp.asarray(inputs[0].value)
    truncates = name == "convert_element_type" and is_integer(eqn.outvars[0].aval.dtype)
    if truncates or name in ("floor", "ceil"):
        return first, jnp.round(first)
    if name == "rem":
        return first, jnp.round(first / inputs[1].value) * inputs[1].value
    return (first, jnp.asarray(inputs[1].value)) if name in COMPARISONS else None


def _is_below(gap: Array, bound: Array) -> Array:
    """A test that is marked as the library's, so that the search does not follow it."""
    return checkpoint_name(jnp.abs(gap) < jnp.abs(bound), FLAW)


def cancelled(total: Any, term: Any, rounding: float = IN_A_FORMULA, xp: Any = jnp) -> Any:
    """The sum of two terms, or 0 if it is no more than the rounding of one."""
    if xp is not jnp:
        return xp.where(abs(total) < abs(rounding * term), 0, total)[()]
    return jnp.where(_is_below(total, rounding * term), 0, total)


class Tolerant(Replay):
    """A replay in 64 bits in which such gaps are closed."""

    def __init__(self, differentiable: bool, rounding: Rounding) -> None:
        super().__init__(differentiable)
        self._rounding = rounding

    def apply(self, eqn: Any, inputs: list[Number]) -> list[Number]:
        name, (in_a_difference, in_a_comparison) = eqn.primitive.name, self._rounding
        if in_a_comparison and (sides := compared_numbers(eqn, inputs)):
            number, mark = sides
            tied = _is_below(number - mark, in_a_comparison * mark)
            if name == "rem":
                return [Number(jnp.where(tied, 0, jaxprs.bind(eqn, [x.value for x in inputs])[0]))]
            inputs = [Number(jnp.where(tied, mark, number)), *inputs[1:]]
        results = super().apply(eqn, inputs)
        if name in ("add", "sub") and jnp.issubdtype(results[0].dtype, jnp.floating):
            return [Number(cancelled(results[0].value, inputs[0].value, in_a_difference))]
        return results
