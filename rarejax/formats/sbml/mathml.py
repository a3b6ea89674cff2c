"""The expression that a tree of libSBML's stands for."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from rarejax.formats.algebra import expressions as ex
from rarejax.formats.algebra.expressions import BOOL, ONE, REAL, ZERO, Expr, apply, chain
from rarejax.formats.sbml.document import libsbml
from rarejax.formats.source import Invalid

TIME = ex.variable("#time", REAL)
_AVOGADRO = 6.02214179e23  # as SBML Level 3 fixes it
_RELATIONS = {"eq": "eq", "neq": "ne", "lt": "lt", "leq": "le", "gt": "gt", "geq": "ge"}
_SIMPLE = {"abs": "abs", "floor": "floor", "ceiling": "ceil", "ln": "log"}
_SIMPLE |= {own: own for own in ex.FUNCTIONS if own != "log"}
_INVERSES = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh"}
_CONSTANTS = {"true": True, "false": False, "pi": math.pi, "e": math.e, "avogadro": _AVOGADRO}


@dataclasses.dataclass(frozen=True, eq=False)
class Math:
    """A copy of libSBML's tree. `op` is its type in lower case, without the family."""

    op: str
    value: Any
    args: tuple["Math", ...]


@functools.cache
def _types() -> dict[int, str]:
    names = {own: name[4:].lower() for name, own in vars(libsbml()).items() if name[:4] == "AST_"}
    short = lambda name: name.partition("_")[2] or name
    return {own: "number" if name[:4] == "real" else short(name) for own, name in names.items()}


def copied(tree: Any) -> Math:
    """libSBML gives a new object at each look, so its own nodes cannot be told apart."""
    nodes, starts = [tree], []
    for own in nodes:  # which grows
        starts.append(len(nodes))
        nodes += map(own.getChild, range(own.getNumChildren()))
    made: list[Any] = [None] * len(nodes)
    for index, own in reversed(list(enumerate(nodes))):
        op, args = _types()[own.getType()], made[starts[index] :][: own.getNumChildren()]
        if own.isNumber():
            op, value = "number", own.getInteger() if own.isInteger() else _real(own)
        else:
            value = own.getName()
        made[index] = Math(op, value, tuple(args))
    return made[0]


def _real(number: Any) -> float:
    if number.getType() == libsbml().AST_REAL_E:  # its own product with a power of ten rounds
        return float(f"{number.getMantissa():.17f}e{number.getExponent()}")
    return float(number.getValue())


def mentioned(tree: Math, op: str) -> list[str]:
    """What it uses as a "name", or calls as a "function"."""
    seen: dict[Math, None] = {}
    ex.fold([tree], lambda *_: None, done=seen)
    return [own.value for own in seen if own.op == op]


def number(expr: Expr) -> Expr:
    """SBML counts true as 1."""
    return apply("ite", expr, ONE, ZERO) if expr.kind == BOOL else expr


def condition(expr: Expr) -> Expr:
    """And any number but 0 as true."""
    return expr if expr.kind == BOOL else apply("ne", expr, ZERO)


class Converter:
    """`functions` has the model's own, each as its arguments' names and then its body."""

    def __init__(self, functions: Mapping[str, Math]) -> None:
        self._functions, self._work = functions, 0

    def __call__(self, tree: Math, symbol: Callable[[str], Expr]) -> Expr:
        """`symbol` gives the meaning of a name."""

        def visit(own: Math, args: list[Expr]) -> Expr:
            self._work += 1
            if self._work > 2 * ex.MOST_OPERATIONS:  # as when each function calls the last twice
                raise Invalid(ex.TOO_LARGE)
            if own.op == "name":
                return symbol(own.value)
            found = self._call(own.value, args) if own.op == "function" else _built_in(own, args)
            return ex.within_limits(found)

        return ex.fold([tree], visit)[0]

    def _call(self, name: str, args: list[Expr]) -> Expr:
        if name not in self._functions:
            raise Invalid(f"there is no function {name}")
        if self._functions[name].op == "draw":
            raise Invalid(
                f"the function {name} is annotated as a random draw: that is not supported"
            )
        *parameters, body = self._functions[name].args
        if len(args) != len(parameters):
            raise Invalid(f"{name} takes {len(parameters)} argument(s), got {len(args)}")
        given = {own.value: arg for own, arg in zip(parameters, args, strict=True)}

        def symbol(own: str) -> Expr:
            if own not in given:
                raise Invalid(f"the function {name} uses {own}, which is none of its arguments")
            return given[own]

        return self(body, symbol)


def _built_in(tree: Math, args: list[Expr]) -> Expr:
    op, numbers, truths = tree.op, list(map(number, args)), lambda: map(condition, args)
    if op == "number":
        whole = math.isfinite(tree.value) and tree.value % 1 == 0
        return ex.literal(int(tree.value) if whole else tree.value)
    if op in _CONSTANTS or op == "time":
        return TIME if op == "time" else ex.literal(_CONSTANTS[op])
    if op in _RELATIONS and len(args) > 1:
        return chain(
            "and", (_compared(_RELATIONS[op], *own) for own in itertools.pairwise(numbers))
        )
    if op in ("and", "or"):
        return chain(op, truths())
    if op == "xor":
        return functools.reduce(functools.partial(apply, "ne"), truths(), ex.FALSE)
    if op in ("plus", "times"):
        return chain("add" if op == "plus" else "mul", numbers)
    if op == "piecewise":
        return _piecewise(args)
    match op, numbers:
        case "not", [_]:
            return apply("not", *truths())
        case "implies", [_, _]:
            return apply("or", apply("not", condition(args[0])), condition(args[1]))
        case "min" | "max", [_, *_]:
            return functools.reduce(functools.partial(apply, op), numbers)
        case "minus", [_] | [_, _]:
            return apply("neg" if len(args) == 1 else "sub", *numbers)
        case "divide", [_, _]:
            return apply("div", *numbers)
        case "power", [base, exponent]:
            return apply("pow", ex.real(base), exponent)
        case "root", [degree, value]:
            return apply("pow", value, apply("div", ONE, degree))
        case "log", [base, value]:
            return apply("div", apply("log", value), apply("log", base))
        case "quotient", [top, bottom]:
            return _toward_zero(apply("div", top, bottom))
        case "rem", [top, bottom]:
            return apply("sub", top, apply("mul", bottom, _toward_zero(apply("div", top, bottom))))
        case _, [value] if op in _SIMPLE:
            return apply(_SIMPLE[op], value)
        case _, [value] if op in _INVERSES:
            return apply("div", ONE, apply(_INVERSES[op], value))
    what = "a delay" if op == "delay" else f"{tree.value or op} with {len(args)} argument(s)"
    raise Invalid(f"{what} is not supported")


def _toward_zero(ratio: Expr) -> Expr:
    return apply("ite", apply("lt", ratio, ZERO), apply("ceil", ratio), apply("floor", ratio))


def _piecewise(args: Sequence[Expr]) -> Expr:
    """Where no piece fits there is no value, which is an error once a run gets there."""
    values = [*args[::2], *[ex.literal(math.nan)] * (len(args) % 2 == 0)]
    if any(own.kind != BOOL for own in values):
        values = list(map(number, values))
    result = values.pop()
    for value, test in reversed(list(zip(values, args[1::2], strict=True))):
        result = apply("ite", condition(test), value, result)
    return result


def _compared(op: str, left: Expr, right: Expr) -> Expr:
    if left.fixed and TIME in (right, *right.args):
        mirrored = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le"}
        return _compared(mirrored.get(op, op), right, left)
    if left.op in ("add", "sub") and left.args[0] is TIME:  # as in time - start >= wait
        moved = apply("sub" if left.op == "add" else "add", right, left.args[1])
        return _compared(op, TIME, moved)
    if left is not TIME or not right.fixed:
        return apply(op, left, right)
    reached, passed = apply("reached", right), apply("passed", right)
    now = ex.both(reached, apply("not", passed))
    true = {"ge": reached, "gt": passed, "eq": now}
    return true.get(op) or apply("not", true[{"lt": "ge", "le": "gt", "ne": "eq"}[op]])
