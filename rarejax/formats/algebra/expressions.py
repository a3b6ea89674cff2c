"""Typed expressions, of which equal ones are the same object.

So a formula that is used a thousand times is computed once. Nothing here recurses, since a long sum
is a deep tree.
"""

import dataclasses
import functools
import hashlib
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from rarejax.formats.source import Invalid

BOOL, INT, REAL = "bool", "int", "double"
DEEPEST, MOST_OPERATIONS = 2_000, 100_000  # XLA takes many minutes well before either
TOO_LARGE = f"the model is too large: the limit is {MOST_OPERATIONS:,} operations"
COMPARISONS = ("eq", "ne", "lt", "le")
FUNCTIONS = tuple("exp log sin cos tan sinh cosh tanh arcsin arccos arctan".split())  # noqa: SIM905
"""Of one real number, by their names in NumPy."""
_TESTS = ("nonzero", "negative", "reached", "passed")
"""Of one real number. NaN counts as negative. The last two are about the time."""
_PASS_REAL_ON = ("add", "sub", "mul", "pow", "neg", "abs", "min", "max")
_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "neg": "-", "not": "!", "and": "&"}
_SIGNS |= {"or": "|", "eq": "=", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}


@dataclasses.dataclass(frozen=True, eq=False)
class Expr:
    """An operation on `args`, or a leaf with a `value` or a name."""

    op: str
    kind: str
    args: tuple["Expr", ...]
    value: Any
    digest: str
    depth: int
    fixed: bool
    """Whether it is the same in every state."""
    tunable: bool
    """Whether it holds a real constant, whose value must not shape the code."""
    grows: bool
    """Whether it holds a product or a power."""

    def __repr__(self) -> str:
        return self.digest

    def __reduce__(self) -> Any:
        return node, (self.op, self.kind, self.args, self.value)


_made: weakref.WeakValueDictionary[str, Expr] = weakref.WeakValueDictionary()


def node(op: str, kind: str, args: tuple[Expr, ...] = (), value: Any = None) -> Expr:
    """An expression as it is given, without any check of its types."""
    digest = hashlib.blake2b(repr((op, kind, args, value)).encode(), digest_size=12).hexdigest()
    if (known := _made.get(digest)) is not None:
        return known
    depth = 1 + max((own.depth for own in args), default=0)
    fixed = op not in ("variable", "reached", "passed") and all(own.fixed for own in args)
    tunable = (op, kind) == ("constant", REAL) or any(own.tunable for own in args)
    grows = op in ("mul", "pow") or any(own.grows for own in args)
    return _made.setdefault(
        digest, Expr(op, kind, args, value, digest, depth, fixed, tunable, grows)
    )


def literal(value: bool | int | float) -> Expr:
    """A whole number that is too large for 32 bits counts as a real one."""
    if type(value) is int and abs(value) >= 2**31:
        value = float(value)
    return node("literal", {bool: BOOL, int: INT, float: REAL}[type(value)], value=value)


TRUE, FALSE, ZERO, ONE = literal(True), literal(False), literal(0), literal(1)


def variable(name: str, kind: str) -> Expr:
    """A part of the state."""
    return node("variable", kind, value=name)


def constant(name: str, kind: str) -> Expr:
    """A named number, which users may set."""
    return node("constant", kind, value=name)


def fold(
    roots: Iterable[Any],
    visit: Callable[[Any, list[Any]], Any],
    children: Callable[[Any], Sequence[Any]] = lambda own: own.args,
    done: dict[Any, Any] | None = None,
) -> list[Any]:
    """`visit(node, the results for its children)` once for each node. Returns the roots'."""
    done, roots = {} if done is None else done, list(roots)
    stack = roots[::-1]
    while stack:
        if (own := stack[-1]) in done:
            stack.pop()
        elif due := [child for child in children(own) if child not in done]:
            stack += due[::-1]
        else:
            done[own] = visit(own, [done[child] for child in children(own)])
    return [done[own] for own in roots]


def parts(roots: Iterable[Expr]) -> list[Expr]:
    """Every distinct node."""
    done: dict[Expr, None] = {}
    fold(roots, lambda *_: None, done=done)
    return list(done)


def named(op: str, *roots: Expr) -> list[str]:
    """The names of the leaves that are a "variable", or a "constant"."""
    return [own.value for own in parts(roots) if own.op == op]


def rebuilt(expr: Expr, args: Sequence[Expr]) -> Expr:
    """The same operation on other operands."""
    return expr if tuple(args) == expr.args else apply(expr.op, *args)


def substitute(expr: Expr, new: Mapping[Expr, Expr]) -> Expr:
    """All at once, so that two names can be swapped."""
    return fold([expr], lambda own, args: new.get(own) or rebuilt(own, args))[0]


def need(kind: str, expr: Expr, what: str) -> Expr:
    """Refuse another type. An int will do for a double."""
    if expr.kind != kind and (kind, expr.kind) != (REAL, INT):
        wanted = {BOOL: "true or false", INT: "an integer", REAL: "a number"}[kind]
        hint = ": / gives a double, so use floor" * ((kind, expr.kind) == (INT, REAL))
        raise Invalid(f"{what} must be {wanted}, but its type is {expr.kind}{hint}")
    return real(expr) if kind == REAL else expr


def real(expr: Expr) -> Expr:
    """As a double. Products are then taken in floats, so a rate such as x(x - 1) never wraps."""

    def operands(own: Expr) -> Sequence[Expr]:
        if own.kind != INT or not own.grows:
            return ()
        return own.args[1:] if own.op == "ite" else own.args * (own.op in _PASS_REAL_ON)

    def visit(own: Expr, args: list[Expr]) -> Expr:
        if args:
            return node(own.op, REAL, (*own.args[: -len(args)], *args))
        if own.kind == REAL:
            return own
        return literal(float(own.value)) if own.op == "literal" else node("real", REAL, (own,))

    return fold([expr], visit, operands)[0]


def _alike(what: str, args: Sequence[Expr], may_be_bool: bool = False) -> tuple[Expr, ...]:
    kinds = {own.kind for own in args}
    if kinds == {INT} or kinds == {BOOL} and may_be_bool:
        return tuple(args)
    return tuple(need(REAL, own, what) for own in args)


def apply(op: str, *args: Expr) -> Expr:
    """An operation with its types checked. What plainly changes nothing is left out."""
    what = f"an operand of {_SIGNS.get(op, op)}"
    if op in ("not", "and", "or"):
        return _logic(op, *(need(BOOL, own, what) for own in args))
    if op == "ite":
        test, cases = need(BOOL, args[0], "a condition"), _alike("each case", args[1:], True)
        if test.op == "literal" or cases[0] is cases[1]:
            return cases[test is FALSE]
        return node(op, cases[0].kind, (test, *cases))
    if op in ("gt", "ge"):
        return node("lt" if op == "gt" else "le", BOOL, _alike(what, args)[::-1])
    if op in COMPARISONS:
        return _compared(op, *_alike(what, args, op in ("eq", "ne")))
    if op in ("floor", "ceil"):
        return args[0] if args[0].kind == INT else node(op, INT, (need(REAL, args[0], what),))
    if op == "mod":
        return node(op, INT, tuple(need(INT, own, what) for own in args))
    if op == "real":
        return need(REAL, args[0], "a value")
    if op in ("div", *FUNCTIONS, *_TESTS):
        return node(op, BOOL if op in _TESTS else REAL, tuple(need(REAL, x, what) for x in args))
    args = _alike(what, args)
    neutral = {"add": 0, "mul": 1}.get(op)
    rest = [own for own in args if own.op != "literal" or own.value != neutral]
    return (rest or args)[0] if len(rest) < len(args) else node(op, args[0].kind, args)


def _compared(op: str, left: Expr, right: Expr) -> Expr:
    if left.kind == BOOL and right.op == "literal":
        return left if right.value == (op == "eq") else apply("not", left)
    return node(op, BOOL, (left, right))


def _logic(op: str, first: Expr, second: Expr = TRUE) -> Expr:
    if op == "not":
        if first.op in ("literal", "not"):
            return first.args[0] if first.args else literal(not first.value)
        if first.op in ("eq", "ne"):
            return node("ne" if first.op == "eq" else "eq", BOOL, first.args)
        if first.op in ("lt", "le") and first.args[0].kind == INT:  # a NaN would fail both
            return node("le" if first.op == "lt" else "lt", BOOL, first.args[::-1])
        return node(op, BOOL, (first,))
    neutral, decisive = (TRUE, FALSE) if op == "and" else (FALSE, TRUE)
    if decisive in (first, second):
        return decisive
    if neutral in (first, second) or first is second:
        return second if first is neutral else first
    return node(op, BOOL, (first, second))


def chain(op: str, operands: Iterable[Expr]) -> Expr:
    """The sum, the product, "and" or "or" of any number."""
    empty = {"add": ZERO, "mul": ONE, "and": TRUE, "or": FALSE}[op]
    return functools.reduce(functools.partial(apply, op), operands, empty)


def both(*conditions: Expr) -> Expr:
    """Whether all hold."""
    return chain("and", conditions)


def only_if(condition: Expr, number: Expr) -> Expr:
    """The number, or else 0."""
    return apply("ite", condition, real(number), ZERO)


def within_limits(expr: Expr) -> Expr:
    """Refuse one that is nested too deeply."""
    if expr.depth > DEEPEST:
        raise Invalid(f"an expression is nested too deeply: the limit is {DEEPEST:,} operations")
    return expr
