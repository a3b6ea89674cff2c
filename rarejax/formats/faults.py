"""The states in which a model file's commands go wrong. Most are ruled out without a look."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rarejax.formats.algebra import expressions as ex
from rarejax.formats.algebra.arithmetic import compute
from rarejax.formats.algebra.expressions import FALSE, INT, Expr, apply, both, chain
from rarejax.formats.algebra.regions import Region
from rarejax.formats.algebra.scope import UNBOUNDED, Scope
from rarejax.formats.description import Assignments, Command, Description, Fault
from rarejax.formats.moves import by_action, flow
from rarejax.formats.source import Line
from rarejax.formats.values import UNDEFINED

_MISSED_SUM = 1e-5  # by which probabilities may miss 1, as in PRISM
# A net rate is negative once the products are many and a reactant is gone. A run catches the rest.
_AMOUNTS, _TRIALS = (0, 0, 1, 2, 10, 1000, 10**6), 256
BAD_WEIGHT = "a rate or a probability must be finite and not negative, but it is {}"


def faults_of(description: Description, scope: Scope) -> list[Fault]:
    """All but a bad weight of a command with no partner, which the sum of the weights shows."""
    found = [own._replace(condition=scope.simplified(own.condition)) for own in description.faults]
    for name, (kind, low, high, _, line) in description.variables.items():
        if kind == INT and not high:
            size = ex.variable(name, kind) if low else apply("abs", ex.variable(name, kind))
            message = (
                f"{name} has grown beyond {UNBOUNDED:,}, the limit of a variable with no range"
            )
            found.append(Fault(apply("gt", size, ex.literal(UNBOUNDED)), line, message))
    for modules in by_action(description).values():
        ready = [scope.simplified(apply("nonzero", flow(own))) for own in modules]
        for number, commands in enumerate(modules):
            partners = both(*ready[:number], *ready[number + 1 :])
            for command in commands:
                own = _of_command(command, description, scope, len(modules) > 1)
                found += (x._replace(condition=both(partners, x.condition)) for x in own)
    return [own for own in found if own.condition is not FALSE]


def bad_weights(description: Description) -> Iterator[Fault]:
    """What to blame when the sum of the weights is no number."""
    for command in (own for module in description.modules for own in module):
        for weight, _ in command.updates:
            infinite = apply("negative", apply("sub", weight, weight))
            bad = both(command.guard, apply("or", apply("negative", weight), infinite))
            yield Fault(bad, command.line, BAD_WEIGHT, (weight,))


def _of_command(
    command: Command, description: Description, scope: Scope, shared: bool
) -> Iterator[Fault]:
    guard, line = scope.simplified(command.guard), command.line
    yield Fault(scope.undefined(guard), line, f"the guard {UNDEFINED}")
    if (region := Region.of(guard, scope)).empty:
        return
    weights = [scope.simplified(own.weight) for own in command.updates]
    if not description.continuous:
        total = chain("add", weights)
        slack = apply("sub", ex.literal(_MISSED_SUM), apply("abs", apply("sub", total, ex.ONE)))
        missed = both(guard, scope.decided(apply("negative", slack)))
        yield Fault(missed, line, "the probabilities must sum to 1, but they sum to {}", (total,))
    for weight, update in zip(weights, command.updates, strict=True):
        yield Fault(both(guard, scope.undefined(weight)), line, f"a rate {UNDEFINED}")
        if shared:  # the product of two negative rates would pass
            bad = scope.decided(apply("negative", weight))
            yield Fault(both(guard, bad), line, BAD_WEIGHT, (weight,))
        taken = both(guard, apply("nonzero", weight))
        for own in of_assignments(update.assignments, line, description, scope, region):
            yield own._replace(condition=both(taken, own.condition))


def of_assignments(
    assignments: Assignments, line: Line, description: Description, scope: Scope, region: Region
) -> Iterator[Fault]:
    """New values that are undefined or out of range, from a state in the region."""
    for name, value in assignments:
        value, (kind, low, high, _, _) = scope.simplified(value), description.variables[name]
        yield Fault(scope.undefined(value), line, f"the new value of {name} {UNDEFINED}")
        if kind != INT or not low:
            continue
        (least, most), allowed = scope.span(value, region.spans), scope.spans[name]
        tests: list[Expr] = [apply("lt", value, low)] * (least < allowed[0])
        if high is None:
            message = f"{name} would become {{}}, but it cannot go below {{}}"
            yield Fault(chain("or", tests), line, message, (value, low))
        else:
            tests += [apply("gt", value, high)] * (most > allowed[1])
            message = f"the update sets {name} to {{}}, outside its range [{{}}..{{}}]"
            yield Fault(chain("or", tests), line, message, (value, low, high))


def refuse_net_rates(description: Description, scope: Scope, start: Mapping[str, Any]) -> None:
    """Refuse a reversible reaction whose law is negative in the start or in some trial state."""
    choices = np.random.default_rng(0)
    for command in (own for module in description.modules for own in module if own.reversible):
        law, states = command.updates[0].weight, {}
        for name in ex.named("variable", law):
            counted = description.variables[name].kind == INT
            drawn = choices.choice(_AMOUNTS if counted else [start[name]], _TRIALS)
            states[name] = np.append(start[name], drawn)
        leaf = lambda own, _, at=states: (at if own.op == "variable" else scope.values)[own.value]
        if (negative := np.atleast_1d(compute([law], leaf, np)[0] < 0)).any():
            where = ", ".join(f"{x}={own[negative.argmax()]}" for x, own in states.items())
            raise command.line.error(
                f"a reversible reaction whose law can go negative is not supported (it does at "
                f"{where or 'the start'}): split it into one reaction for each direction or, if it "
                'has only one, set reversible="false"'
            )
