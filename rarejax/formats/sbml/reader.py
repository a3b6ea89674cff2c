"""Describe the model of an SBML file. A kinetic law is the rate at which its reaction happens."""

import collections
from typing import Any

from rarejax.formats.algebra import expressions as ex
from rarejax.formats.algebra.expressions import INT, Expr, apply, chain
from rarejax.formats.description import Command, Description, Fault, Trigger, Update
from rarejax.formats.sbml import mathml
from rarejax.formats.sbml.document import open_document
from rarejax.formats.sbml.symbols import Symbols, assignments, references, stoichiometry
from rarejax.formats.source import Line

_NEARLY_WHOLE, _FARTHEST = 1e-6, 0.25  # of an amount and of a molecule: some roundings of float32
_COUNTED = 2**23  # up to which float32 has the halves that rounding takes


def describe(text: str, file: str) -> Description:
    """That of a whole file."""
    document = open_document(text, file)
    model = document.getModel()
    symbols, faults = Symbols(model, file), list[Fault]()
    reactions = [_reaction(own, model, symbols, faults) for own in model.getListOfReactions()]
    triggers = [_trigger(own, symbols) for own in model.getListOfEvents() if _can_happen(own)]
    for own in (own for own in model.getListOfConstraints() if own.isSetMath()):
        broken = apply("not", mathml.condition(symbols.meaning(own)))
        faults.append(Fault(broken, symbols.line(own), "the constraint does not hold"))
    if not symbols.variables:
        raise Line(file).error("the model has no species that a reaction or an event changes")
    notes = []
    for name, rule in symbols.rules.items():
        if mathml.TIME in ex.parts([symbols.held[name]]):  # any use of it has been refused
            notes.append(f"{symbols.line(rule)}: {name} changes all the time, so it is left out")
            del symbols.held[name]
        else:
            symbols.without_clock(symbols.held[name], rule)
    shown = dict.fromkeys([*symbols.species, *symbols.variables, *symbols.rules])
    return Description(
        file,
        True,
        symbols.constants,
        symbols.variables,
        (tuple(reactions),),
        symbols.held,
        outputs=tuple(own for own in shown if own in symbols.held),
        triggers=tuple(triggers),
        faults=tuple(faults),
        timed=symbols.timed,
        notes=tuple(notes),
    )


def _whole(amount: Expr, line: Line, message: str) -> tuple[Expr, list[Fault]]:
    """An amount as an integer, and the fault of its not being one."""
    if amount.kind == INT:
        return amount, []
    nearest = apply("floor", apply("add", amount, ex.literal(0.5)))
    size = apply("abs", amount)
    slack = apply("min", apply("mul", ex.literal(_NEARLY_WHOLE), size), ex.literal(_FARTHEST))
    off = apply("negative", apply("sub", slack, apply("abs", apply("sub", amount, nearest))))
    coarse = apply("negative", apply("sub", ex.literal(_COUNTED), size))
    too_large = f"an amount beyond {_COUNTED:,} cannot be worked out from real numbers"
    return nearest, [
        Fault(off, line, message),
        *[Fault(coarse, line, too_large)] * (not amount.fixed),
    ]


def _count(reference: Any, symbols: Symbols) -> Expr:
    """A whole number is kept as an integer, so that a reaction adds a plain step."""
    if reference.isSetStoichiometryMath() and reference.getStoichiometryMath().isSetMath():
        return mathml.number(symbols.meaning(reference.getStoichiometryMath()))
    if reference.isSetId():
        return symbols.held[reference.getId()]
    if (written := stoichiometry(reference)) is None:
        raise symbols.line(reference).error(f"{reference.getSpecies()} has no stoichiometry")
    if written.value % 1:
        raise symbols.line(reference).error(
            f"the stoichiometry {written.value} is not supported: amounts are whole numbers"
        )
    return ex.literal(int(written.value))


def _reaction(reaction: Any, model: Any, symbols: Symbols, faults: list[Fault]) -> Command:
    line, name = symbols.line(reaction), reaction.getId()
    rate = ex.real(symbols.without_clock(symbols.held[name], reaction.getKineticLaw()))
    terms = collections.defaultdict(list)
    for place, own in enumerate(references(reaction)):
        if not symbols.species[own.getSpecies()].getBoundaryCondition():
            count = _count(own, symbols)
            terms[own.getSpecies()].append((count, place < reaction.getNumReactants()))
    changes = []
    for species, counts in terms.items():
        if all(count.op == "literal" and count.kind == INT for count, _ in counts):
            step = ex.literal(sum(-count.value if used else count.value for count, used in counts))
        else:
            step = chain("add", (apply("neg", count) if used else count for count, used in counts))
        if factor := symbols.species[species].getConversionFactor() or model.getConversionFactor():
            step = apply("mul", step, symbols.held[symbols.target(reaction, factor)])
        step, wrong = _whole(step, line, f"{name} changes {species} by no whole number")
        faults += wrong
        changes.append((species, apply("add", symbols.held[species], step)))
    update = Update(rate, tuple(changes))
    return Command("", ex.TRUE, (update,), line, reaction.getReversible())


def _can_happen(event: Any) -> bool:
    return bool(event.isSetTrigger() and event.getTrigger().isSetMath())


def _trigger(event: Any, symbols: Symbols) -> Trigger:
    trigger, line, changes, faults = event.getTrigger(), symbols.line(event), {}, []
    for own in assignments(event):
        if (name := own.getVariable()) in changes:
            raise symbols.line(own).error(f"one event sets {name} twice")
        value = symbols.as_held(name, symbols.meaning(own), own)
        if counted := symbols.variables[name].kind == INT:
            message = (
                f"an event gives {name} an amount that is no whole number: round it with floor"
            )
            value, wrong = _whole(value, symbols.line(own), message)
            faults += wrong
        changes[name] = value if counted else ex.real(value)
    resized = {symbols.species[own].getCompartment() for own in changes if symbols.per_size(own)}
    if resized & changes.keys():
        raise line.error(
            "an event that sets both a size and a concentration in it is not supported"
        )
    priority = None
    if event.isSetPriority() and event.getPriority().isSetMath():
        priority = mathml.number(symbols.meaning(event.getPriority()))
        if not priority.fixed:
            raise symbols.line(event.getPriority()).error(
                "a priority that changes is not supported"
            )
    old = event.getLevel() < 3  # which has no such attributes, and means true by them
    return Trigger(
        mathml.condition(symbols.meaning(trigger)),
        tuple(changes.items()),
        tuple(faults),
        priority,
        old or trigger.getInitialValue(),
        old or trigger.getPersistent(),
        event.getUseValuesFromTriggerTime(),
        line,
    )
