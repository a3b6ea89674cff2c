"""The typed expression that some PRISM syntax stands for."""

import functools
import math
from collections.abc import Mapping

from lark import Token

from rarejax.formats.algebra import expressions as ex
from rarejax.formats.algebra.expressions import BOOL, REAL, Expr, apply, need
from rarejax.formats.prism.syntax import Syntax, place
from rarejax.formats.source import Invalid, Line
from rarejax.formats.values import suggestion

_BINARY = {"+": "add", "-": "sub", "*": "mul", "/": "div", "^": "pow", "&": "and", "|": "or"}
_BINARY |= {"=": "eq", "!=": "ne", "<": "lt", "<=": "le", ">": "gt", ">=": "ge", "?": "ite"}
_ARITY = {"floor": 1, "ceil": 1, "round": 1, "pow": 2, "mod": 2, "log": 2}
FUNCTIONS = ("min", "max", *_ARITY)


def names_in(syntax: Syntax) -> list[str]:
    """The names and the labels that it mentions."""
    seen: dict[Syntax, None] = {}
    ex.fold([syntax], lambda *_: None, done=seen)
    return [str(own.token) for own in seen if own.token.type in ("NAME", "LABEL")]


def with_functions(syntax: Syntax, renaming: Mapping[str, str]) -> Syntax:
    """The same with other functions called."""

    def visit(part: Syntax, args: list[Syntax]) -> Syntax:
        token = part.token
        if token.type == "FUNCTION":
            token = token.update(value=renaming.get(token, token))
        return Syntax(token, tuple(args))

    return ex.fold([syntax], visit)[0]


def meaning(
    syntax: Syntax, names: Mapping[str, Expr], origin: Line, kind: str = "", what: str = ""
) -> Expr:
    """With a `kind`, any other is an error about `what`."""

    def visit(own: Syntax, args: list[Expr]) -> Expr:
        with place(origin, own.token).blamed():
            found = _operation(own.token, args) if args else _leaf(own.token, names)
            return ex.within_limits(found)

    expr = ex.fold([syntax], visit)[0]
    with place(origin, syntax.token).blamed():
        return need(kind, expr, what) if kind else expr


def _leaf(token: Token, names: Mapping[str, Expr]) -> Expr:
    if token.type in ("TRUE", "FALSE"):
        return ex.literal(token == "true")
    if token.type == "NUMBER":
        if math.isinf(value := float(token)):
            raise Invalid(f"the number {token[:20]} is too large")
        return ex.literal(int(value) if token.isdigit() else value)
    if token not in names:
        what = "label" if token.type == "LABEL" else "variable, constant or formula"
        raise Invalid(f"there is no {what} {token[:80]}{suggestion(token, names)}")
    return names[token]


def _operation(token: Token, args: list[Expr]) -> Expr:
    if token.type == "FUNCTION":
        return _call(str(token), args)
    if len(args) == 1:
        return apply("not" if token == "!" else "neg", *args)
    if token in ("=>", "<=>"):
        left, right = (need(BOOL, own, f"an operand of {token}") for own in args)
        return apply("or", apply("not", left), right) if token == "=>" else apply("eq", left, right)
    return apply(_BINARY[token], *args)


def _call(name: str, args: list[Expr]) -> Expr:
    if name in ("min", "max"):
        if len(args) < 2:
            raise Invalid(f"{name} takes two or more arguments")
        return functools.reduce(functools.partial(apply, name), args)
    if name not in _ARITY:
        raise Invalid(f"there is no function {name}")
    if len(args) != _ARITY[name]:
        raise Invalid(f"{name} takes {_ARITY[name]} argument(s), got {len(args)}")
    if name == "log":
        return apply("div", apply("log", args[0]), apply("log", args[1]))
    if name == "round":
        half_up = apply("add", need(REAL, args[0], "an operand of round"), ex.literal(0.5))
        return apply("floor", half_up if args[0].kind == REAL else args[0])
    return apply(name, *args)
