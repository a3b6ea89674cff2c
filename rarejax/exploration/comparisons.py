"""Read the comparisons in a function off its trace.

A model changes its behaviour where one of its comparisons flips. The margin of a comparison, its
left side less its right, says how far that is off. A `max` or a `min` compares too. So does an
operation with a period, such as `t % 24` or `sin(t)`: the margin then says how much of the first
period is left. `floor`, `argmax` and the index of a `switch` are not read.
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


class Value(NamedTuple):
    """A variable of the trace."""

    array: Any
    varies: bool
    """Whether it depends on the function's arguments."""
    note: Any = None
    """What the visitor has returned for it."""


Visitor = Callable[[Any, Sequence[Value], Any], Any]
"""Takes an equation, its operands and one of its results, and returns a note for that result."""


def _run(closed: Any, inputs: Sequence[Value], visit: Visitor) -> list[Value]:
    code, constants = jaxprs.Code.of(closed)
    known = dict(zip(code.inputs, [*(Value(x, False) for x in constants), *inputs], strict=True))
    read = lambda atom: Value(atom.val, False) if isinstance(atom, Literal) else known[atom]
    needed = sources(code, code.outputs)
    for eqn in code.eqns:
        name, operands = eqn.primitive.name, list(map(read, eqn.invars))
        varies = any(x.varies for x in operands)
        matters = varies and needed.intersection(eqn.outvars)
        if matters and name in jaxprs.CALLS | jaxprs.OWN_DERIVATIVES:
            results = _run(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], operands, visit)
        else:
            if matters and name == "cond":
                for branch in eqn.params["branches"]:
                    _run(branch, operands[1:], visit)
            arrays = jaxprs.bind(eqn, [x.array for x in operands])
            results = [
                Value(x, varies, visit(eqn, operands, x) if matters else None) for x in arrays
            ]
        known.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, code.outputs))


def walk(function: Callable[..., PyTree], args: Sequence[PyTree], visit: Visitor) -> None:
    """Visit each operation that leads from the arguments to the result, outside of any loop."""
    closed = jax.make_jaxpr(lambda *given: function(*given))(*args)
    _run(closed, [Value(x, True) for x in jax.tree.leaves(args)], visit)


def comparisons(function: Callable[..., PyTree], *args: PyTree) -> list[Comparison]:
    """Those that depend on the arguments, in the order in which the function makes them."""
    found: list[Comparison] = []

    def visit(eqn: Any, operands: Sequence[Value], _: Any) -> None:
        if eqn.primitive.name in _BINARY:
            found.append(Comparison(*jnp.broadcast_arrays(*(x.array for x in operands))))
        elif eqn.primitive.name in ("sin", "cos"):
            found.append(Comparison(*jnp.broadcast_arrays(jnp.abs(operands[0].array), 2 * math.pi)))

    walk(function, args, visit)
    return [x for x in found if x.left.size and x.left.dtype.kind in "if"]
