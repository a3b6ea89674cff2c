"""What a model file says, in the same terms for every format and any values of its constants."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from rarejax.core.pytree import Digested
from rarejax.formats.algebra.expressions import Expr
from rarejax.formats.source import Line

Assignments = tuple[tuple[str, Expr], ...]
"""New values of variables. All are worked out from the old state."""


class Constant(NamedTuple):
    """One with no `definition` must be set before it is used."""

    kind: str
    definition: Expr | None
    line: Line


class Variable(NamedTuple):
    """An end of its range is None where there is none."""

    kind: str
    low: Expr | None
    high: Expr | None
    init: Expr
    line: Line


class Update(NamedTuple):
    """One outcome of a command, with its rate or its probability."""

    weight: Expr
    assignments: Assignments


class Command(NamedTuple):
    """Those with an `action` are taken together with one from every other module that has it."""

    action: str
    guard: Expr
    updates: tuple[Update, ...]
    line: Line
    reversible: bool = False
    """Whether it is a reaction whose law may stand for the net rate of two."""

    def expressions(self) -> list[Expr]:
        """All of them."""
        values = (value for own in self.updates for _, value in own.assignments)
        return [self.guard, *(own.weight for own in self.updates), *values]


class Reward(NamedTuple):
    """What is earned for each step with an `action` or, if that is None, for each unit of time."""

    action: str | None
    guard: Expr
    amount: Expr


class Fault(NamedTuple):
    """A state in which `condition` holds is an error. The `shown` values fill in the message."""

    condition: Expr
    line: Line
    message: str
    shown: tuple[Expr, ...] = ()


class Trigger(NamedTuple):
    """An event of SBML, which happens at once when its `condition` turns true."""

    condition: Expr
    assignments: Assignments
    faults: tuple[Fault, ...]
    """Of the state that the new values are worked out from."""
    priority: Expr | None
    true_before_start: bool
    persistent: bool
    """Whether it still happens if another event makes its condition false again."""
    early_values: bool
    """Whether the new values are those from before any other event of the same moment."""
    line: Line


@dataclasses.dataclass(frozen=True, eq=False)
class Description:
    """The same text gives the same object, so that models from it have one structure."""

    file: str
    continuous: bool
    constants: dict[str, Constant]
    variables: dict[str, Variable]
    modules: tuple[tuple[Command, ...], ...]
    names: dict[str, Expr]
    """All that a property can name. Labels keep their quotes."""
    rewards: tuple[tuple[str, tuple[Reward, ...]], ...] = ()
    outputs: tuple[str, ...] = ()
    """The names that a simulation shows."""
    triggers: tuple[Trigger, ...] = ()
    faults: tuple[Fault, ...] = ()
    start: tuple[Expr, Line] | None = None
    """A condition on the initial state, in place of the variables' own values."""
    timed: Line | None = None
    """The first place where the time is read."""
    properties: tuple[tuple[str, str, Line], ...] = ()
    """The name, the text and the place of each one from a file of properties."""
    notes: tuple[str, ...] = ()
    """On what the file may say, but has no effect."""

    @property
    def digest(self) -> str:
        """A hash of what it means, wherever the file is and however it is laid out."""
        bare = dataclasses.replace(self, file="", properties=(), notes=())
        return Digested(mapped(lambda _: None, vars(bare), Line)).digest


def mapped(function: Callable[[Any], Any], value: Any, kind: type = Expr) -> Any:
    """The same nest of tuples and dicts, with a function of each thing of that kind in it."""
    if isinstance(value, kind):
        return function(value)
    if isinstance(value, dict):
        return {name: mapped(function, own, kind) for name, own in value.items()}
    if isinstance(value, tuple):
        parts = [mapped(function, own, kind) for own in value]
        return value._make(parts) if hasattr(value, "_make") else tuple(parts)
    return value
