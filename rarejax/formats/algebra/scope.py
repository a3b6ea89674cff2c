"""What follows for expressions from the values of the constants and the ranges of the variables."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rarejax.formats.algebra import expressions as ex
from rarejax.formats.algebra.arithmetic import dtype_of, operate
from rarejax.formats.algebra.expressions import BOOL, FALSE, INT, REAL, Expr, apply, both, fold

Span = tuple[float, float]
"""The least and the largest value of an integer. Those of a bool are 0 and 1."""
LARGEST = 2**31 - 1
UNBOUNDED = 2**30
"""What a variable with no range may count to. The rest of 32 bits is room for its next step."""
_WRAPS = ("add", "sub", "mul", "neg", "pow", "abs")


def _unless_fixed(expr: Expr) -> Sequence[Expr]:
    return () if expr.fixed else expr.args


class Scope:
    """`values` has the constants that are known, and `spans` the variables that are not real."""

    def __init__(self, values: dict[str, Any]) -> None:
        self.values = values
        self.spans: dict[str, Span] = {}
        self._computed: dict[Expr, Any] = {}
        self._simple: dict[Expr, Expr] = {}
        self._spans: dict[Expr, Span] = {}
        self._undefined: dict[bool, dict[Expr, Expr]] = {True: {}, False: {}}

    def value(self, expr: Expr) -> Any:
        """That of a fixed expression, as Python's own number."""

        def visit(own: Expr, args: list[Any]) -> Any:
            if own.op == "constant":
                return dtype_of(own.kind).type(self.values[own.value])
            return operate(own, args, np)

        with np.errstate(all="ignore"):
            return fold([expr], visit, done=self._computed)[0].item()

    def decided(self, condition: Expr) -> Expr:
        """True or false, if the state has no part in it."""
        return ex.literal(self.value(condition)) if condition.fixed else condition

    def simplified(self, expr: Expr) -> Expr:
        """Without the cases that whole and boolean constants rule out."""

        def visit(own: Expr, args: list[Expr]) -> Expr:
            own = ex.rebuilt(own, args)
            plain = own.kind == BOOL and own.fixed and not own.tunable
            return self.decided(own) if plain and self.undefined(own) is FALSE else own

        return fold([expr], visit, done=self._simple)[0]

    def span(self, expr: Expr, narrower: Mapping[str, Span] | None = None) -> Span:
        """One that holds an integer, in every state or in those with `narrower` variables."""

        def visit(own: Expr, args: list[Span]) -> Span:
            if own.kind != INT:
                return (0, 1) if own.kind == BOOL else (-math.inf, math.inf)
            if own.fixed:
                return self.value(own), self.value(own)
            if own.op == "variable":
                return (narrower or {}).get(own.value) or self.spans[own.value]
            return _span(own.op, args)

        operands = lambda own: _unless_fixed(own) if own.kind == INT else ()
        return fold([expr], visit, operands, {} if narrower else self._spans)[0]

    def undefined(self, expr: Expr, overflow: bool = True) -> Expr:
        """Where it has no value. A case that is not taken does not count."""

        def visit(own: Expr, args: list[Expr]) -> Expr:
            if own.op == "ite":
                args = [args[0], apply("ite", own.args[0], *args[1:])]
            elif own.op in ("and", "or"):
                goes_on = own.args[0] if own.op == "and" else apply("not", own.args[0])
                args = [args[0], both(goes_on, args[1])]
            own_faults = self._faults(own, overflow or own.fixed) if own.kind == INT else []
            return self.decided(ex.chain("or", [*args, *map(self.decided, own_faults)]))

        return fold([expr], visit, done=self._undefined[overflow])[0]

    def _faults(self, expr: Expr, overflow: bool) -> list[Expr]:
        faults, least = [], {"mod": 1, "pow": 0}.get(expr.op)
        if least is not None and self.span(expr.args[1])[0] < least:
            faults.append(apply("lt", expr.args[1], ex.literal(least)))
        if expr.op in ("floor", "ceil"):
            faults.append(_too_large(expr.args[0]))
        may_wrap = overflow and expr.op in _WRAPS
        if may_wrap and (expr.fixed or max(map(abs, self.span(expr))) > LARGEST):
            faults.append(_too_large(ex.node(expr.op, REAL, tuple(map(ex.real, expr.args)))))
        return faults


def _too_large(number: Expr) -> Expr:
    # A state's number is a float32, whose steps are 128 up there.
    limit = ex.literal(float(LARGEST if number.fixed else LARGEST - 256))
    return apply("negative", apply("sub", limit, apply("abs", number)))


def _span(op: str, args: list[Span]) -> Span:
    # A value beyond these ends is caught where it arises.
    args = [(max(low, -LARGEST), min(high, LARGEST)) for low, high in args]
    (low, high), (other_low, other_high) = args[0], args[-1]
    match op:
        case "add":
            return low + other_low, high + other_high
        case "sub":
            return low - other_high, high - other_low
        case "neg":
            return -high, -low
        case "mul":
            corners = [a * b for a in args[0] for b in args[1]]
            return min(corners), max(corners)
        case "min":
            return min(low, other_low), min(high, other_high)
        case "max":
            return max(low, other_low), max(high, other_high)
        case "ite":
            return min(args[1][0], other_low), max(args[1][1], other_high)
        case "mod":
            return 0, max(other_high - 1, 0)
        case "pow" if 0 <= other_high < 32:
            size = max(-low, high, 1) ** other_high
            return 0 if low >= 0 else -size, size
    return -math.inf, math.inf
