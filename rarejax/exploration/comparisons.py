"""Read the comparisons in a function off its trace.

A model changes its behaviour where one of its comparisons flips. The margin of a comparison, its
left side less its right, says how far that is off. A `max` or a `min` compares too, and so does an
operation with a period, whose argument is compared with that period.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from rarejax.core.pytree import PyTree
from rarejax.core.tracing import jaxprs
from rarejax.engine.influence import sources

_BINARY = {"lt", "le", "gt", "ge", "eq", "ne", "max", "min", "rem"}
_OPPOSITE = {"lt": "ge", "le": "gt", "ne": "eq"}
_LOOKUPS = {"gather", "dynamic_slice"}
_REARRANGING = {"slice", "squeeze", "reshape", "broadcast_in_dim", "concatenate", "stack"}


class Comparison(NamedTuple):
    """The two sides, which have one shape."""

    left: Array
    right: Array

    @property
    def margin(self) -> Array:
        """Integers are subtracted first, since a large count loses its last digits as a float."""
        if self.left.dtype.kind == "i":
            return (self.left.astype(int) - self.right.astype(int)).astype(float)
        return self.left.astype(float) - self.right.astype(float)


class _Distances(NamedTuple):
    """How far the numbers in a condition have to move for it to hold, and for it to fail."""

    to_true: Any
    to_false: Any

    def negated(self) -> "_Distances":
        return _Distances(self.to_false, self.to_true)


class _Value(NamedTuple):
    array: Any
    varies: bool
    """Whether it depends on the function's arguments."""
    distances: _Distances | None = None
    """If it is a condition, or a number that is 0 unless some condition holds."""


@dataclasses.dataclass
class _Found:
    """What a function does with its arguments, in the order in which it does so."""

    comparisons: list[Comparison] = dataclasses.field(default_factory=list)
    lookups: list[Comparison] = dataclasses.field(default_factory=list)
    """The size of what is read from a table, beside that of the table's largest entry."""
    conjunctions: list[Array] | None = None
    """How far each is from holding. They are worked out only if this is a list."""


def _sides(name: str, arrays: Sequence[Any]) -> tuple[Any, Any] | None:
    if name in _BINARY:
        return arrays[0], arrays[1]
    if name in ("sin", "cos"):
        return jnp.abs(arrays[0]), 2 * math.pi
    return None


def _of_a_comparison(name: str, left: Array, right: Array) -> _Distances:
    if name in _OPPOSITE:
        return _of_a_comparison(_OPPOSITE[name], left, right).negated()
    gap, least_step = Comparison(left, right).margin, float(left.dtype.kind == "i")
    if name == "eq":
        return _Distances(jnp.abs(gap), least_step * (gap == 0))
    gap -= least_step * (name == "gt")
    return _Distances(jnp.maximum(-gap, 0), jnp.maximum(gap + least_step, 0))


def _distances(eqn: Any, values: Sequence[_Value]) -> _Distances | None:
    """Those of an operation's result, if it is a comparison or joins some."""
    name, parts = eqn.primitive.name, [x.distances for x in values if x.distances]
    if name in ("gt", "ge", "eq", *_OPPOSITE) and jnp.result_type(values[0].array).kind in "if":
        return _of_a_comparison(name, *jnp.broadcast_arrays(values[0].array, values[1].array))
    if not parts:
        return None
    if name in ("not", "convert_element_type"):
        return parts[0].negated() if name == "not" else parts[0]
    if name in _REARRANGING and len(parts) == len(values):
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


def _is_conjunction(eqn: Any, values: Sequence[_Value]) -> bool:
    name, conditions = eqn.primitive.name, sum(x.distances is not None for x in values)
    return name == "reduce_and" or name in ("and", "mul") and conditions > 1


def _run(closed: Any, inputs: Sequence[_Value], found: _Found) -> list[_Value]:
    """Evaluate a jaxpr, and add to `found`. What happens inside a loop stays hidden."""
    code, constants = jaxprs.Code.of(closed)
    known = dict(zip(code.inputs, [*(_Value(x, False) for x in constants), *inputs], strict=True))
    read = lambda atom: _Value(atom.val, False) if isinstance(atom, Literal) else known[atom]
    needed = sources(code, code.outputs)
    for eqn in code.eqns:
        name, values = eqn.primitive.name, list(map(read, eqn.invars))
        arrays, varies = [x.array for x in values], any(x.varies for x in values)
        if varies and needed.intersection(eqn.outvars):
            if name in jaxprs.CALLS | jaxprs.OWN_DERIVATIVES:
                inner = eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]
                known.update(zip(eqn.outvars, _run(inner, values, found), strict=True))
                continue
            if name == "cond":
                for branch in eqn.params["branches"]:
                    _run(branch, values[1:], found)
            elif sides := _sides(name, arrays):
                found.comparisons.append(Comparison(*jnp.broadcast_arrays(*sides)))
            elif name in _LOOKUPS and any(x.varies for x in values[1:]):
                entry = jaxprs.bind(eqn, arrays)[0]
                found.lookups += [_beside_the_largest(entry, arrays[0])] if _is_real(entry) else []
        distances = None
        if varies and found.conjunctions is not None:
            distances = _distances(eqn, values)
            if distances and _is_conjunction(eqn, values):
                found.conjunctions.append(distances.to_true)
        results = [_Value(x, varies, distances) for x in jaxprs.bind(eqn, arrays)]
        known.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, code.outputs))


def _is_real(array: Any) -> bool:
    """Whether it holds flags or numbers, and not keys."""
    return isinstance(array.dtype, np.dtype) and array.dtype.kind in "bif"


def _beside_the_largest(entry: Array, table: Any) -> Comparison:
    sizes = jnp.abs(jnp.asarray(table, float))
    return Comparison(jnp.abs(entry.astype(float)), jnp.broadcast_to(sizes.max(), entry.shape))


def _read(function: Callable[..., PyTree], args: PyTree, found: _Found) -> _Found:
    closed = jax.make_jaxpr(lambda *given: function(*given))(*args)
    _run(closed, [_Value(x, True) for x in jax.tree.leaves(args)], found)
    return found


def _of_numbers(found: list[Comparison]) -> list[Comparison]:
    return [x for x in found if x.left.size and x.left.dtype.kind in "if"]


def comparisons(function: Callable[..., PyTree], *args: PyTree) -> list[Comparison]:
    """Those that depend on the arguments, in the order in which the function makes them."""
    return _of_numbers(_read(function, args, _Found()).comparisons)


def decisions(function: Callable[..., PyTree], *args: PyTree) -> list[Array]:
    """Margins whose signs tell the function's cases apart.

    They are those of its comparisons and, for each lookup in a table such as `is_holiday[day]`, one
    that is 0 where the largest entry is read.
    """
    found = _read(function, args, _Found())
    return [x.margin.ravel() for x in _of_numbers(found.comparisons + found.lookups)]


def conjunctions(function: Callable[..., PyTree], *args: PyTree) -> list[Array]:
    """For each `&`, `all` and product of conditions, how far it is from holding.

    For `(x >= 20) & (y < 3)` at x = 12 and y = 7, that is 8 + 5.
    """
    found = _read(function, args, _Found(conjunctions=[]))
    return [x.ravel() for x in found.conjunctions or () if x.size]
