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


def _sides(name: str, arrays: Sequence[Any]) -> tuple[Any, Any] | None:
    if name in _BINARY:
        return arrays[0], arrays[1]
    if name in ("sin", "cos"):
        return jnp.abs(arrays[0]), 2 * math.pi
    return None


def _run(closed: Any, inputs: Sequence[_Value], found: list[Comparison]) -> list[_Value]:
    """Evaluate a jaxpr, and add its comparisons to `found`. Those inside a loop stay hidden."""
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
                found.append(Comparison(*jnp.broadcast_arrays(*sides)))
        results = [_Value(x, varies) for x in jaxprs.bind(eqn, arrays)]
        known.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, code.outputs))


def comparisons(function: Callable[..., PyTree], *args: PyTree) -> list[Comparison]:
    """Those that depend on the arguments, in the order in which the function makes them."""
    found: list[Comparison] = []
    closed = jax.make_jaxpr(lambda *given: function(*given))(*args)
    _run(closed, [_Value(x, True) for x in jax.tree.leaves(args)], found)
    return [x for x in found if x.left.size and x.left.dtype.kind in "if"]
