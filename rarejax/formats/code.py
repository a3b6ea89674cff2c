"""All that one step of a file's model computes, as lowered expressions."""

import math
from typing import NamedTuple

from rarejax.formats import faults, moves
from rarejax.formats.algebra import expressions as ex
from rarejax.formats.algebra.expressions import FALSE, TRUE, Expr
from rarejax.formats.algebra.lowering import Lowering, Numbers
from rarejax.formats.algebra.regions import Region
from rarejax.formats.algebra.scope import Scope
from rarejax.formats.description import Description, Fault, Trigger, mapped
from rarejax.formats.source import Line
from rarejax.formats.values import UNDEFINED

_LONGEST = 48  # cases in a row. A file that lists its states one by one would compile for minutes


class Code(NamedTuple):
    """See `moves.Jumps` for the first two."""

    plain: tuple[Expr, ...]
    joint: tuple[tuple[tuple[Expr, ...], ...], ...]
    updates: dict[str, Expr]
    landings: tuple[dict[str, Expr], ...]
    """The updates of each plain jump by itself."""
    moving: Expr
    invalid: Expr
    outputs: dict[str, Expr]
    continuous: bool
    triggers: tuple[Trigger, ...]
    faults: tuple[Fault, ...]
    """To explain an invalid state by."""
    timed: Line | None

    @property
    def sizes(self) -> list[int]:
        """How many successors each joint action has."""
        return [math.prod(map(len, own)) for own in self.joint]

    def meaning(self) -> object:
        """What compiled code depends on."""
        return mapped(lambda _: True, self._replace(faults=()), Line)


def code_of(
    description: Description, scope: Scope, more_faults: tuple[Fault, ...] = ()
) -> tuple[Code, Numbers]:
    """With the numbers that it reads."""
    jumps, lower = moves.jumps_of(description, scope), Lowering(scope, _LONGEST)
    scope.spans[moves.PICK.value] = 0, len(jumps.plain) + len(jumps.joint)
    weights = lambda own: tuple(lower(moves.weight_of(jump)) for jump in own)
    lowered = lambda own: own._replace(
        condition=lower(own.condition), shown=tuple(map(lower, own.shown))
    )

    def trigger(own: Trigger) -> Trigger:
        anywhere = Region.of(TRUE, scope)
        found = faults.of_assignments(own.assignments, own.line, description, scope, anywhere)
        return own._replace(
            condition=lower(own.condition),
            assignments=tuple((name, lower(value)) for name, value in own.assignments),
            faults=tuple(lowered(x) for x in (*found, *own.faults) if x.condition is not FALSE),
            priority=None,
        )

    found = [*faults.faults_of(description, scope), *more_faults]
    for own in description.triggers:
        found.append(Fault(scope.undefined(own.condition), own.line, f"the trigger {UNDEFINED}"))
    known = lambda name: set(ex.named("constant", description.names[name])) <= scope.values.keys()
    plain = jumps.plain or [[]] * (not jumps.joint)  # a state needs some successor
    code = Code(
        weights(plain),
        tuple(tuple(map(weights, own)) for own in jumps.joint),
        mapped(lower, jumps.updates()),
        mapped(lower, tuple(map(moves.landing, plain))),
        lower(jumps.moving()),
        lower(ex.chain("or", (own.condition for own in found))),
        {name: lower(description.names[name]) for name in description.outputs if known(name)},
        description.continuous,
        tuple(map(trigger, _by_priority(description.triggers, scope))),
        tuple(map(lowered, [*found, *faults.bad_weights(description)])),
        description.timed,
    )
    return code, lower.numbers()


def _by_priority(triggers: tuple[Trigger, ...], scope: Scope) -> list[Trigger]:
    """Those with none come last, in the file's order: SBML leaves that open."""
    ranked: dict[float, Trigger] = {}
    for own in triggers:
        if own.priority and ranked.setdefault(scope.value(own.priority), own) is not own:
            raise own.line.error(
                "events of equal priority, which happen in a random order, are not supported"
            )
    first = [ranked[own] for own in sorted(ranked, reverse=True)]
    return first + [own for own in triggers if not own.priority]
