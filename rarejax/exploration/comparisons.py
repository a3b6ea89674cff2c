"""Read the comparisons in a function off its trace.

A model changes its behaviour where one of its comparisons flips. The margin of a comparison, its
left side less its right, says how far that is off. A `max` or a `min` compares too, and so does an
operation with a period, whose argument is compared with that period.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from rarejax.core.pytree import PyTree
from rarejax.core.tracing import jaxprs
from rarejax.engine.influence import sources

_BINARY = {"lt", "le", "gt", "ge", "eq", "ne", "max", "min", "rem"}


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


class _Value(NamedTuple):
    array: Any
    varies: bool
    """Whether it depends on the function's arguments."""
    shortfall: Any = None
    """For a condition: how far its numbers have to move for it to hold, or 0 if it does."""


def _sides(name: str, arrays: Sequence[Any]) -> tuple[Any, Any] | None:
    if name in _BINARY:
        return arrays[0], arrays[1]
    if name in ("sin", "cos"):
        return jnp.abs(arrays[0]), 2 * math.pi
    return None


def _shortfall(eqn: Any, values: Sequence[_Value]) -> Any:
    """That of an operation's result, or None if it is not made of comparisons, `&` and `all`."""
    name, parts = eqn.primitive.name, [x.shortfall for x in values if x.shortfall is not None]
    if name in ("gt", "ge", "lt", "le", "eq") and jnp.result_type(values[0].array).kind in "if":
        gap = Comparison(*jnp.broadcast_arrays(values[0].array, values[1].array)).margin
        return jnp.abs(gap) if name == "eq" else jnp.maximum(gap if name[0] == "l" else -gap, 0)
    if parts and name == "and":
        return jnp.broadcast_to(sum(parts), eqn.outvars[0].aval.shape)
    return parts[0].sum(eqn.params["axes"]) if parts and name == "reduce_and" else None


def _run(
    closed: Any, inputs: Sequence[_Value], found: list[Comparison], joint: list[Array] | None
) -> list[_Value]:
    """Evaluate a jaxpr, and add its comparisons to `found`. Those inside a loop stay hidden.

    The shortfalls of its conjunctions go to `joint`, if that is given.
    """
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
                known.update(zip(eqn.outvars, _run(inner, values, found, joint), strict=True))
                continue
            if name == "cond":
                for branch in eqn.params["branches"]:
                    _run(branch, values[1:], found, joint)
            elif sides := _sides(name, arrays):
                found.append(Comparison(*jnp.broadcast_arrays(*sides)))
        shortfall = _shortfall(eqn, values) if varies and joint is not None else None
        if joint is not None and shortfall is not None and name in ("and", "reduce_and"):
            joint.append(shortfall)
        results = [_Value(x, varies, shortfall) for x in jaxprs.bind(eqn, arrays)]
        known.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, code.outputs))


def _read(
    function: Callable[..., PyTree], args: PyTree, joint: list[Array] | None
) -> list[Comparison]:
    found: list[Comparison] = []
    closed = jax.make_jaxpr(lambda *given: function(*given))(*args)
    _run(closed, [_Value(x, True) for x in jax.tree.leaves(args)], found, joint)
    return found


def comparisons(function: Callable[..., PyTree], *args: PyTree) -> list[Comparison]:
    """Those that depend on the arguments, in the order in which the function makes them."""
    return [x for x in _read(function, args, None) if x.left.size and x.left.dtype.kind in "if"]


def conjunctions(function: Callable[..., PyTree], *args: PyTree) -> list[Array]:
    """For each `&` and `all` of comparisons, the sum of what those lack to hold."""
    joint: list[Array] = []
    _read(function, args, joint)
    return [x.ravel() for x in joint if x.size]
