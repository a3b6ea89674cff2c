"""Compute expressions: with NumPy in 64 bits, or with JAX in the precision that is switched on."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from rarejax.core import choice
from rarejax.core.tracing.rounding import cancelled
from rarejax.formats.algebra.expressions import BOOL, FUNCTIONS, INT, Expr, fold

_IN_NUMPY = {
    "not": "logical_not",
    "and": "logical_and",
    "or": "logical_or",
    "ite": "where",
    "eq": "equal",
    "ne": "not_equal",
    "lt": "less",
    "le": "less_equal",
    "neg": "negative",
    "add": "add",
    "sub": "subtract",
    "mul": "multiply",
    "min": "minimum",
    "max": "maximum",
    "abs": "abs",
} | {name: name for name in FUNCTIONS}
_MULTIPLIED = 16  # a whole exponent up to this is quicker by products than by a logarithm


def dtype_of(kind: str, xp: Any = np) -> np.dtype:
    """That in which values of a kind are computed."""
    wide = np.dtype(bool if kind == BOOL else np.int64 if kind == INT else np.float64)
    return wide if xp is np else np.dtype(jax.dtypes.canonicalize_dtype(wide))


def has_small_exponent(expr: Expr) -> bool:
    """Whether it is a power that is to be multiplied out."""
    return (
        expr.op == "pow"
        and expr.args[1].op == "literal"
        and (expr.args[1].value in range(_MULTIPLIED + 1))
    )


def operate(expr: Expr, args: list[Any], xp: Any) -> Any:
    """One operation. Where it is not defined it gives some value: see `Scope.undefined`."""
    op, dtype = expr.op, dtype_of(expr.kind, xp)
    if op in ("add", "sub") and dtype == np.float64:
        return cancelled(getattr(xp, _IN_NUMPY[op])(*args), args[0], xp=xp)
    if op in _IN_NUMPY:
        return getattr(xp, _IN_NUMPY[op])(*args)
    match op, args:
        case "literal", []:
            return dtype.type(expr.value)
        case "real", [number]:
            return xp.asarray(number).astype(dtype)
        case "floor" | "ceil", [number]:
            return getattr(xp, op)(number).astype(dtype)
        case "once", [number]:
            return number if xp is np else choice.once(number)
        case "nonzero", [number]:
            return xp.not_equal(number, 0)
        case "negative", [number]:
            return xp.logical_not(number >= 0)
        case "mod", [number, divisor]:
            return xp.remainder(number, xp.maximum(divisor, 1))
        case "pow", [base, exponent]:
            if has_small_exponent(expr):
                return xp.power(base, int(expr.args[1].value))
            return xp.power(base, xp.maximum(exponent, 0) if expr.kind == INT else exponent)
        case "div", [top, bottom]:
            if xp is not np and expr.args[1].fixed:
                # XLA would turn a division by one shared number into a product, and 3 / 3 < 1.
                bottom = xp.where((top == 0) & (bottom != 0), 1, bottom)
            return xp.divide(top, bottom)
    raise AssertionError(f"{op} should have been replaced before it is computed")


def compute(exprs: Iterable[Expr], leaf: Callable[[Expr, list[Any]], Any], xp: Any) -> list[Any]:
    """The values. `leaf` gives those of variables and of whatever else has a name or a number."""

    def visit(own: Expr, args: list[Any]) -> Any:
        if own.value is None or own.op == "literal":
            return operate(own, args, xp)
        return xp.asarray(leaf(own, args)).astype(dtype_of(own.kind, xp))

    with np.errstate(all="ignore"):
        return fold(exprs, visit)
