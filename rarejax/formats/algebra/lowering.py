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
_AT_ONCE = 5e7  # values of all the parts of an expression, which take 400 MB at most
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
    """Call it on each expression, and then take the `numbers`.

    An expression that is deeper than `longest` becomes a table too, if its variables allow.
    """

    def __init__(self, scope: Scope, longest: float = math.inf) -> None:
        self._scope, self._longest = scope, longest
        self._leaves: dict[Expr, tuple[Expr, ...] | None] = {}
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
        if count := _compared_count(expr):
            return (count,)
        if expr.fixed or self._table_for(expr):
            return ()
        return expr.args[:1] if has_small_exponent(expr) else expr.args

    def _visit(self, expr: Expr, args: list[Expr]) -> Expr:
        if _compared_count(expr):
            return self._in_integers(expr, args[0])
        if not expr.fixed:
            operands = (*args, *expr.args[len(args) :])
            return self._table_for(expr) or ex.node(expr.op, expr.kind, operands, expr.value)
        value = self._scope.value(expr)
        if expr.op == "literal" and (expr.kind != REAL or value in (0, 1)):
            return expr
        return self._slot(expr.kind, value)

    def _slot(self, kind: str, value: Any) -> Expr:
        kept: list[Any] = self._reals if kind == REAL else self._ints
        kept.append(value)
        return ex.node("slot", kind, value=len(kept) - 1)

    def _in_integers(self, test: Expr, count: Expr) -> Expr:
        """x >= 7.000000000000001 is x >= 8, though float32 holds that number as 7."""
        bound_first = test.args[0].fixed
        bound = self._scope.value(test.args[not bound_first])

        def limited(whole: float, below: bool) -> Expr:
            never = -LARGEST if below else LARGEST
            slot = self._slot(
                INT, never if math.isnan(whole) else np.clip(whole, -LARGEST, LARGEST)
            )
            return ex.node("le", BOOL, (count, slot) if below else (slot, count))

        if test.op in ("eq", "ne"):
            equal = ex.both(limited(np.floor(bound), True), limited(np.ceil(bound), False))
            return equal if test.op == "eq" else ex.node("not", BOOL, (equal,))
        if bound_first:
            return limited(np.ceil(bound) if test.op == "le" else np.floor(bound) + 1, False)
        return limited(np.floor(bound) if test.op == "le" else np.ceil(bound) - 1, True)

    def _table_for(self, expr: Expr) -> Expr | None:
        if expr not in self._tabulated:
            rounds = expr.op in (*ex.COMPARISONS, "floor", "ceil") and expr.args[0].kind == REAL
            wanted = rounds or expr.depth > self._longest
            leaves = ex.fold([expr], self._few_leaves, done=self._leaves)[0] if wanted else None
            self._tabulated[expr] = self._tabulate(expr, leaves, rounds) if leaves else None
        return self._tabulated[expr]

    def _few_leaves(self, expr: Expr, args: list[Any]) -> tuple[Expr, ...] | None:
        """Its variables, or None if they have too many joint values."""
        if None in args:
            return None
        leaves = [expr] if expr.op == "variable" else [own for arg in args for own in arg]
        spans = [self._scope.spans.get(own.value, (0, math.inf)) for own in dict.fromkeys(leaves)]
        few = math.prod(high - low + 1 for low, high in spans) <= _TABULATED
        return tuple(dict.fromkeys(leaves)) if few else None

    def _tabulate(self, expr: Expr, leaves: tuple[Expr, ...], rounds: bool) -> Expr:
        index = ex.ZERO
        for own in leaves:
            low, high = map(int, self._scope.spans[own.value])
            digit = apply("ite", own, ex.ONE, ex.ZERO) if own.kind == BOOL else own
            shifted = apply("mul", index, ex.literal(high - low + 1))
            index = apply("add", shifted, apply("add", digit, ex.literal(-low)))
        if rounds and expr.kind == BOOL:
            # The difference, and not the verdict, so that a level can still be read off it.
            self._tables.append(_difference(*(self._everywhere(own, leaves) for own in expr.args)))
            return apply(expr.op, ex.node("table", REAL, (index,), len(self._tables) - 1), ex.ZERO)
        table = self._everywhere(expr, leaves)
        self._tables.append(
            table.clip(-LARGEST, LARGEST).astype("i4") if expr.kind == INT else table
        )
        return ex.node("table", expr.kind, (index,), len(self._tables) - 1)

    def _everywhere(self, expr: Expr, leaves: tuple[Expr, ...]) -> np.ndarray:
        """For each joint value of the leaves, of which the last changes fastest."""
        spans = [self._scope.spans[own.value] for own in leaves]
        axes = np.meshgrid(*(np.arange(low, high + 1) for low, high in spans), indexing="ij")
        grid, values = np.stack(axes).reshape(len(leaves), -1), []
        pieces = math.ceil(grid.shape[1] * len(ex.parts([expr])) / _AT_ONCE)
        for piece in np.array_split(grid, pieces, axis=1):
            columns = dict(zip(leaves, piece, strict=True))
            leaf = lambda own, _, at=columns: (
                at[own] if own in at else self._scope.values[own.value]
            )
            values.append(np.broadcast_to(compute([expr], leaf, np)[0], piece.shape[1]))
        return np.concatenate(values)


def _compared_count(expr: Expr) -> Expr | None:
    """If it compares an integer of the state with a fixed real number, that integer."""
    moving = [own for own in expr.args if not own.fixed] if expr.op in ex.COMPARISONS else []
    return moving[0].args[0] if len(moving) == 1 and moving[0].op == "real" else None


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
