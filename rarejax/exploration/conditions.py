"""Measure how far the conditions in a function are from holding.

A comparison is as far from holding as its two sides are apart. `a & b` is as far as the sum of
those distances, and `a | b` as far as the lesser. The same goes for `all` and `any`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core.pytree import PyTree
from rarejax.core.tracing import jaxprs
from rarejax.exploration.comparisons import Comparison, Value, walk

_OPPOSITE = {"lt": "ge", "le": "gt", "ne": "eq"}
_REARRANGING = {"slice", "squeeze", "reshape", "broadcast_in_dim", "concatenate", "stack"}
_LOOKUPS = {"gather", "dynamic_slice"}
# The distance of a strict comparison whose sides are equal, such as 0.5 < 0.5.
_LEAST_DISTANCE = 1e-35


class _Distances(NamedTuple):
    """How far the numbers in a condition have to move for it to hold, and for it to fail."""

    to_true: Any
    to_false: Any

    def negated(self) -> "_Distances":
        return _Distances(self.to_false, self.to_true)


def _of_a_comparison(name: str, left: Array, right: Array) -> _Distances:
    if name in _OPPOSITE:
        return _of_a_comparison(_OPPOSITE[name], left, right).negated()
    gap, least_step = Comparison(left, right).margin, float(left.dtype.kind in "iu")
    if name == "eq":
        return _Distances(jnp.abs(gap), least_step * (gap == 0))
    gap -= least_step * (name == "gt")
    return _Distances(jnp.maximum(-gap, 0), jnp.maximum(gap + least_step, 0))


def _compares_numbers(eqn: Any) -> bool:
    is_comparison = eqn.primitive.name in ("gt", "ge", "eq", *_OPPOSITE)
    return is_comparison and getattr(eqn.invars[0].aval.dtype, "kind", "key") in ("i", "u", "f")


def _distances(eqn: Any, operands: Sequence[Value]) -> _Distances | None:
    """Those of an operation's result, if it is a comparison or joins some.

    An operand that is a condition has its own `_Distances` as its note. So has a number that is 0
    unless a condition holds, such as `5.0 * (x > 3)`.
    """
    name, parts = eqn.primitive.name, [x.note for x in operands if x.note]
    if _compares_numbers(eqn):
        return _of_a_comparison(name, *jnp.broadcast_arrays(*(x.array for x in operands)))
    if not parts:
        return None
    if name in ("not", "convert_element_type"):
        return parts[0].negated() if name == "not" else parts[0]
    if name in _REARRANGING and len(parts) == len(operands):
        return _Distances._make(jaxprs.bind(eqn, list(x))[0] for x in zip(*parts, strict=True))
    if name in ("and", "mul", "or"):
        shape = eqn.outvars[0].aval.shape
        stack = lambda *arrays: jnp.stack([jnp.broadcast_to(x, shape) for x in arrays])
        joined, axes = jax.tree.map(stack, *parts), (0,)
    elif name in ("reduce_and", "reduce_or"):
        joined, axes = parts[0], eqn.params["axes"]
    else:
        return None
    nearest = lambda distances: distances.min(axes, initial=jnp.inf)
    if name.endswith("or"):
        return _Distances(nearest(joined.to_true), joined.to_false.sum(axes))
    return _Distances(joined.to_true.sum(axes), nearest(joined.to_false))


def _joins(eqn: Any, operands: Sequence[Value], *names: str) -> bool:
    """Whether the operation is one of these, or its reduction, and has several conditions."""
    name, conditions = eqn.primitive.name, sum(x.note is not None for x in operands)
    return name in names and conditions > 1 or name == f"reduce_{names[0]}" and conditions > 0


def conjunctions(function: Callable[..., PyTree], *args: PyTree) -> list[Array]:
    """For each `&`, `all` and product of conditions, how far it is from holding.

    For `(x >= 20) & (y < 3)` at x = 12 and y = 7, that is 8 + 5.
    """
    found: list[Array] = []

    def visit(eqn: Any, operands: Sequence[Value], _: Any) -> _Distances | None:
        distances = _distances(eqn, operands)
        if distances and _joins(eqn, operands, "and", "mul"):
            found.append(distances.to_true)
        return distances

    walk(function, args, visit)
    return [x.ravel() for x in found if x.size]


def _to_the_largest_entry(eqn: Any, operands: Sequence[Value], entry: Array) -> Array:
    """For a lookup in a table, how many places it is from reading the entry of largest size."""
    table, *indices = (x.array for x in operands)
    sizes = jnp.abs(jnp.asarray(table, float))
    place = jaxprs.bind(eqn, [np.arange(sizes.size, dtype="f4").reshape(sizes.shape), *indices])[0]
    return jnp.where(jnp.abs(entry.astype(float)) == sizes.max(), 0, abs(place - sizes.argmax()))


def distances_to_cases(function: Callable[..., PyTree], *args: PyTree) -> list[Array]:
    """How far the arguments are from each case that the function tells apart. 0 is in that case.

    The cases are both outcomes of each comparison and of each other boolean, an `&` that holds, an
    `|` that fails, and a lookup that reads the largest entry of its table. An `|` that holds is no
    further case, since one of its parts then holds, and likewise an `&` that fails. A condition
    that does not depend on the arguments is left out of the `&` or `|` that it is in.
    """
    found: list[Array] = []

    def visit(eqn: Any, operands: Sequence[Value], result: Any) -> _Distances | None:
        is_real = isinstance(result.dtype, np.dtype) and result.dtype.kind in "biuf"  # not a key
        if not (is_real and result.size):
            return None
        if eqn.primitive.name in _LOOKUPS and not operands[0].varies:
            found.append(_to_the_largest_entry(eqn, operands, result))
        distances = _distances(eqn, operands)
        if result.dtype == bool and (distances is None or _compares_numbers(eqn)):
            to_true, to_false = (jnp.maximum(x, _LEAST_DISTANCE) for x in distances or (1.0, 1.0))
            distances = _Distances(jnp.where(result, 0, to_true), jnp.where(result, to_false, 0))
            found.extend(distances)
        elif distances and _joins(eqn, operands, "and", "mul"):
            found.append(distances.to_true)
        elif distances and _joins(eqn, operands, "or"):
            found.append(distances.to_false)
        return distances

    # The copy is an operation on each argument, so that one which is a flag gets its distances.
    walk(lambda *given: function(*jax.tree.map(jnp.copy, given)), args, visit)
    return [x.ravel().astype(float) for x in found if x.size]
