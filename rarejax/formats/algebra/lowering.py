"""Move every number that may change out of some expressions, so that a new value compiles nothing.

What the constants alone give is worked out here, in float64. So is a test or a rounding of real
numbers, for every value of its variables: in float32, 0.1 x <= 0.3 could hold in other states.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.pytree import Digested, static_field, struct
from rarejax.formats.algebra import expressions as ex
from rarejax.formats.algebra.arithmetic import compute, has_small_exponent
from rarejax.formats.algebra.expressions import BOOL, INT, REAL, Expr, apply
from rarejax.formats.algebra.scope import LARGEST, Scope

State = Mapping[str, Any]
_TABULATED = 2**16  # entries of a table, which take a millisecond and stay in the cache
_TINY, _HUGE = 1e-30, 1e30  # a difference is kept between these, so that float32 holds its sign


class Numbers(NamedTuple):
    """What lowered expressions read."""

    reals: Any
    ints: Any
    tables: tuple[Any, ...]

    def compute(self, exprs: Iterable[Expr], state: State, xp: Any = jnp) -> list[Any]:
        """Their values in a state."""

        def leaf(own: Expr, args: list[Any]) -> Any:
            if own.op == "table":
                return xp.take(xp.asarray(self.tables[own.value]), args[0], mode="clip")
            if own.op == "slot":
                return (self.reals if own.kind == REAL else self.ints)[own.value]
            return state[own.value]

        return compute(exprs, leaf, xp)


class Lowering:
    """Call it on each expression, and then take the `numbers`."""

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self._reals: list[float] = []
        self._ints: list[int] = []
        self._tables: list[np.ndarray] = []
        self._done: dict[Expr, Expr] = {}
        self._tabulated: dict[Expr, Expr | None] = {}

    def __call__(self, expr: Expr) -> Expr:
        return ex.fold([expr], self._visit, self._operands, self._done)[0]

    def numbers(self) -> Numbers:
        """Those of all the calls so far."""
        ints = np.array(self._ints, np.int64).astype(np.int32)  # one that wraps is undefined
        return Numbers(np.array(self._reals, float), ints, tuple(self._tables))

    def _operands(self, expr: Expr) -> Sequence[Expr]:
        if expr.fixed or self._table_for(expr):
            return ()
        return expr.args[:1] if has_small_exponent(expr) else expr.args

    def _visit(self, expr: Expr, args: list[Expr]) -> Expr:
        if not expr.fixed:
            operands = (*args, *expr.args[len(args) :])
            return self._table_for(expr) or ex.node(expr.op, expr.kind, operands, expr.value)
        value = self._scope.value(expr)
        if expr.op == "literal" and (expr.kind != REAL or value in (0, 1)):
            return expr
        kept: list[Any] = self._reals if expr.kind == REAL else self._ints
        kept.append(value)
        return ex.node("slot", expr.kind, value=len(kept) - 1)

    def _table_for(self, expr: Expr) -> Expr | None:
        if expr not in self._tabulated:
            rounds = expr.op in (*ex.COMPARISONS, "floor", "ceil") and expr.args[0].kind == REAL
            exact = all(own.fixed or own.op == "real" for own in expr.args)
            self._tabulated[expr] = self._tabulate(expr) if rounds and not exact else None
        return self._tabulated[expr]

    def _tabulate(self, expr: Expr) -> Expr | None:
        scope, leaves = self._scope, [own for own in ex.parts([expr]) if own.op == "variable"]
        spans = [scope.spans.get(own.value, (0, math.inf)) for own in leaves]
        if math.prod(high - low + 1 for low, high in spans) > _TABULATED:
            return None
        axes = np.meshgrid(*(np.arange(low, high + 1) for low, high in spans), indexing="ij")
        grid = {own.value: axis.ravel() for own, axis in zip(leaves, axes, strict=True)}
        leaf = lambda own, _: (grid if own.op == "variable" else scope.values)[own.value]
        index = ex.ZERO
        for own, (low, high) in zip(leaves, spans, strict=True):
            digit = apply("ite", own, ex.ONE, ex.ZERO) if own.kind == BOOL else own
            shifted = apply("mul", index, ex.literal(int(high - low + 1)))
            index = apply("add", shifted, apply("add", digit, ex.literal(-int(low))))
        if expr.kind == INT:
            self._tables.append(compute([expr], leaf, np)[0].clip(-LARGEST, LARGEST).astype("i4"))
            return ex.node("table", INT, (index,), len(self._tables) - 1)
        # The difference, and not the verdict, so that a level can still be read off it.
        self._tables.append(_difference(*compute(expr.args, leaf, np)))
        difference = ex.node("table", REAL, (index,), len(self._tables) - 1)
        return apply(expr.op, difference, ex.ZERO)


def _difference(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        gap = np.where(left == right, 0, left - right)
    return np.sign(gap) * np.abs(gap).clip(_TINY, _HUGE)


@struct
class Formula:
    """An expression as a function of the state."""

    code: Digested = static_field()
    numbers: Numbers

    @staticmethod
    def of(expr: Expr, scope: Scope, missing: float = math.nan) -> "Formula":
        """With the constants as they are in `scope`. It gives `missing` where it has no value."""
        lower, expr = Lowering(scope), scope.simplified(expr)
        # Like any user's function it is traced, which takes care of large integers.
        if (undefined := scope.undefined(expr, overflow=False)) is not ex.FALSE:
            if expr.kind == BOOL and missing == 0:
                expr = ex.both(expr, apply("not", undefined))
            else:
                number = apply("ite", expr, ex.ONE, ex.ZERO) if expr.kind == BOOL else expr
                expr = apply("ite", undefined, ex.literal(missing), number)
        return Formula(Digested(lower(expr)), lower.numbers())

    def __call__(self, state: State) -> jax.Array:
        return jnp.asarray(self.numbers.compute([self.code.content], state)[0])
