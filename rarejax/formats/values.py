"""The values of a file's constants, the ranges of its variables and its initial state."""

import difflib
import graphlib
import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from rarejax.formats.algebra import expressions as ex
from rarejax.formats.algebra.expressions import BOOL, FALSE, INT, REAL, TRUE, Expr
from rarejax.formats.algebra.regions import Region
from rarejax.formats.algebra.scope import LARGEST, UNBOUNDED, Scope
from rarejax.formats.description import Description, Variable
from rarejax.formats.source import FileError, Invalid, Line

UNDEFINED = (
    "has no value: an integer overflows 32 bits, mod has a divisor below 1, a power of integers "
    "has a negative exponent, or NaN or infinity is rounded"
)
_NEARLY_WHOLE = 1e-9  # of an amount, which a concentration times a volume may miss by rounding
_LISTED = 12  # names in a message


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of a message about a name that is not known."""
    spelled = {own.lower(): own for own in known}
    close = difflib.get_close_matches(name.lower()[:80], spelled, n=1)
    return f"; did you mean {spelled[close[0]]}?" if close else ""


def in_order(needs: Mapping[str, Iterable[str]], lines: Mapping[str, Line]) -> list[str]:
    """Definitions, each after those that it needs."""
    graph = {name: [own for own in others if own in needs] for name, others in needs.items()}
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        path = " needs ".join(cycle[:_LISTED])
        raise lines[cycle[0]].error(f"{cycle[0]} is defined by itself: {path}") from None


def kind_of(name: str, value: Any) -> str:
    """That of a value which is given for a constant. A whole float counts as an integer."""
    if np.ndim(value) or np.asarray(value).dtype.kind not in "biuf" and type(value) is not int:
        raise TypeError(f"the constant {name} must be a number, True or False, got {value!r}")
    if np.asarray(value).dtype == bool:
        return BOOL
    if not -math.inf < value < math.inf:
        raise FileError(f"the constant {name} must be finite, got {value}")
    return INT if value % 1 == 0 and abs(value) <= LARGEST else REAL


def _given(description: Description, name: str, value: Any) -> Any:
    if name not in description.constants:
        names = list(description.constants)
        listed = f"; it has {', '.join(names[:_LISTED])}{', ...' * (len(names) > _LISTED)}"
        rest = suggestion(str(name), names) or listed * bool(names)
        raise Line(description.file).error(f"there is no constant {name} to set{rest}")
    (kind, _, line), own = description.constants[name], kind_of(name, value)
    if own != kind and (kind, own) != (REAL, INT):
        wanted = {BOOL: "true or false", INT: "an integer of 32 bits", REAL: "a number"}[kind]
        raise line.error(f"the constant {name} must be {wanted}, got {value}")
    return {BOOL: bool, INT: int, REAL: float}[kind](value)


def scope_of(description: Description, given: Mapping[str, Any]) -> Scope:
    """With every constant that is given or follows from those, and with the ranges."""
    constants = description.constants
    scope = Scope({name: _given(description, name, own) for name, own in given.items()})
    needs = {
        name: ex.named("constant", own.definition)
        for name, own in constants.items()
        if own.definition and name not in given
    }
    for name in in_order(needs, {name: own.line for name, own in constants.items()}):
        if all(own in scope.values for own in needs[name]):
            _, definition, line = constants[name]
            assert definition
            scope.values[name] = _value(scope, definition, line, f"the constant {name}")
    if len(ex.parts(used := _used(description))) > ex.MOST_OPERATIONS:
        raise Line(description.file).error(ex.TOO_LARGE)
    require(description, scope, used)
    for name, own in description.variables.items():
        if own.kind != REAL:
            scope.spans[name] = _span(scope, name, own)
    return scope


def _used(description: Description) -> list[Expr]:
    found = [x for own in description.variables.values() for x in (own.low, own.high, own.init)]
    found += [x for module in description.modules for own in module for x in own.expressions()]
    for trigger in description.triggers:
        found += [trigger.condition, trigger.priority, *dict(trigger.assignments).values()]
    found += [own.condition for own in description.faults]
    found.append(description.start and description.start[0])
    return [own for own in found if own]


def reached(description: Description, words: Iterable[str], given: Collection[str]) -> set[str]:
    """The constants that the steps, the rewards or what is named by these words depend on."""
    roots = [*_used(description), *(description.names[x] for x in words if x in description.names)]
    roots += (x for _, items in description.rewards for own in items for x in own[1:])
    found = ex.named("constant", *roots)
    for name in found:  # which grows
        if name not in given and (definition := description.constants[name].definition):
            found += [own for own in ex.named("constant", definition) if own not in found]
    return set(found)


def require(description: Description, scope: Scope, exprs: Iterable[Expr]) -> None:
    """Refuse expressions that need a constant which has no value."""
    constants = description.constants
    due = [own for own in ex.named("constant", *exprs) if own not in scope.values]
    for name in due:  # which grows, down to those that were never defined
        inner = ex.named("constant", own) if (own := constants[name].definition) else []
        due += [own for own in inner if own not in scope.values and own not in due]
    if missing := [own for own in constants if own in due and not constants[own].definition]:
        flags = " ".join(f"--const {own}=..." for own in missing[:_LISTED])
        verb = "has no value. Set it" if len(missing) == 1 else "have no values. Set them"
        raise constants[missing[0]].line.error(
            f"{', '.join(missing)} {verb} with {flags}, or in `constants`"
        )


def _value(scope: Scope, expr: Expr, line: Line, what: str) -> Any:
    if scope.undefined(expr) is not FALSE:
        raise line.error(f"{what} {UNDEFINED}")
    return scope.value(expr)


def _span(scope: Scope, name: str, variable: Variable) -> tuple[int, int]:
    if variable.kind == BOOL:
        return 0, 1
    end = lambda own: _value(scope, own, variable.line, f"the range of {name}")
    low = end(variable.low) if variable.low else -UNBOUNDED
    high = end(variable.high) if variable.high else UNBOUNDED
    if low > high:
        raise variable.line.error(f"the range of {name} is empty: [{low}..{high}]")
    return low, high


def initial_state(description: Description, scope: Scope) -> dict[str, Any]:
    """As Python's own numbers."""
    if description.start:
        with description.start[1].blamed():
            return _only_state(description.start[0], description.variables, scope)
    state = {}
    for name, (kind, _, _, init, line) in description.variables.items():
        value = _value(scope, init, line, f"the initial value of {name}")
        if kind != REAL and not scope.spans[name][0] <= value <= scope.spans[name][1]:
            low, high = scope.spans[name]
            raise line.error(f"{name} starts at {value}, outside its range [{low}..{high}]")
        if kind == INT and not math.isclose(value, round(value), rel_tol=_NEARLY_WHOLE):
            raise line.error(
                f"{name} starts at an amount of {value}, but it must be a whole number of "
                "molecules. A model in moles or in concentrations has to be rescaled first"
            )
        state[name] = round(value) if kind == INT else value
    return state


def _only_state(start: Expr, variables: dict[str, Variable], scope: Scope) -> dict[str, Any]:
    region = Region.of(scope.simplified(start), scope)
    spans = scope.spans | region.spans
    if not region.empty and any(low < high for low, high in spans.values()):
        raise Invalid(
            "several initial states are not supported: init ... endinit must give every variable "
            "one value, as in x=0 & !b"
        )
    as_kind = lambda name: (bool if variables[name].kind == BOOL else int)(spans[name][0])
    state = {name: as_kind(name) for name in variables}
    there = {ex.variable(name, variables[name].kind): ex.literal(state[name]) for name in state}
    if region.empty or scope.decided(ex.substitute(start, there)) is not TRUE:
        raise Invalid("no state meets the condition of init ... endinit")
    return state
