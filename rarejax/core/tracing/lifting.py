"""Turn the numbers that are written into a trace into arguments of it.

`lambda x: x == capacity` traces to other code for each capacity. With its numbers lifted it is one
program, so the points of a sweep compile once and run together. What is lifted depends on the
trace alone, so a result does not depend on the other points.

Numbers stay where they are if XLA makes faster code of them, as of an index, a divisor of integers
or a square, and inside branches and loops.
"""

from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Literal

from rarejax.core.tracing.integers import COMPARISONS
from rarejax.core.tracing.jaxprs import Code

SMALL = 2**16  # an integer up to this size can be added without watching for overflow
_ARITHMETIC = frozenset({"add", "sub", "mul", "min", "max", "clamp", "clip", "_where"})
_PLAIN_POWERS = (-1, 0.5, 1, 2, 3)  # which need no logarithm


class Slot:
    """Stands for a lifted number among the inputs of some code."""

    def __init__(self, aval: Any) -> None:
        self.aval = aval


class Lifted(NamedTuple):
    """Code whose first inputs are the entries of `vectors`, in order."""

    code: Code
    vectors: list[np.ndarray]
    bounds: tuple[int | None, ...]
    """For each vector, the largest size that its integers have, if that is small."""


def _may_vary(eqn: Any, place: int) -> bool:
    atom, name = eqn.invars[place], eqn.params.get("name", eqn.primitive.name)
    aval = atom.aval
    if not isinstance(atom, Literal) or aval.shape:
        return False
    if aval.dtype in (np.float32, np.float64):
        return not (name in ("pow", "_power", "power") and place and atom.val in _PLAIN_POWERS)
    if aval.dtype not in (np.int32, np.int64):
        return False
    if name == "convert_element_type":
        return bool(eqn.outvars[0].aval.dtype.kind == "f")
    if all(isinstance(own, Literal) for own in eqn.invars):  # the arithmetic of a fixed index
        return False
    return name in COMPARISONS or name in _ARITHMETIC and abs(atom.val) > 1


def lift(code: Code) -> Lifted:
    """The numbers come in a few vectors, since each array is some work for the host."""
    found: dict[tuple[Any, int | None], dict[Slot, Any]] = {}

    def slot(literal: Any) -> Slot:
        dtype, own = literal.aval.dtype, Slot(literal.aval)
        bound = SMALL if dtype.kind == "i" and abs(int(literal.val)) <= SMALL else None
        found.setdefault((dtype, bound), {})[own] = literal.val
        return own

    eqns = []
    for eqn in code.eqns:
        inputs = [slot(own) if _may_vary(eqn, i) else own for i, own in enumerate(eqn.invars)]
        eqns.append(eqn.replace(invars=inputs))
    slots = [own for values in found.values() for own in values]
    with np.errstate(over="ignore"):
        vectors = [np.array(list(own.values()), dtype) for (dtype, _), own in found.items()]
    bounds = tuple(bound for _, bound in found)
    return Lifted(Code([*slots, *code.inputs], eqns, code.outputs), vectors, bounds)
