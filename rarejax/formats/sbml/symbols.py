"""What the names of an SBML model mean.

Every compartment, species and parameter has a constant for its initial value, which users may set.
One that something changes has a variable too. A species is held as its amount, whatever its name
means in the model's mathematics.
"""

import math
import re
from typing import Any

from rarejax.formats.algebra import expressions as ex
from rarejax.formats.algebra.expressions import INT, REAL, Expr, apply
from rarejax.formats.description import Constant, Variable
from rarejax.formats.sbml import mathml
from rarejax.formats.sbml.mathml import TIME, Math
from rarejax.formats.source import Invalid, Line
from rarejax.formats.values import in_order, suggestion

_DRAW = re.compile(r"sbml\.org/annotations/distribution|uncertml\.org")
_CALLS = 50  # functions inside each other, which are written out by recursion


class Symbols:
    """`held` has for each name its amount, size, value or rate."""

    def __init__(self, model: Any, file: str) -> None:
        self.file, self.species = file, {own.getId(): own for own in model.getListOfSpecies()}
        self.timed: Line | None = None
        self.held: dict[str, Expr] = {}
        self.constants: dict[str, Constant] = {}
        self.variables: dict[str, Variable] = {}
        self.parts = self._named_parts(model)
        self._convert = mathml.Converter(self._functions(model))
        self.rules = self._by_target(model.getListOfRules(), "getVariable")
        self._first = self._by_target(model.getListOfInitialAssignments(), "getSymbol")
        changed = self._changed(model)
        plain = [name for name, own in self.parts.items() if own.getElementName() != "reaction"]
        plain = [name for name in plain if name not in self.rules]
        for name in plain:
            counted = name in self.species and not self.species[name].getBoundaryCondition()
            kind = INT if counted else REAL
            self.held[name] = (
                ex.variable(name, kind) if name in changed else ex.constant(name, REAL)
            )
        self._define([own for own in self.parts if own not in self.held])
        for name in plain:
            line, first = self.line(self.parts[name]), ex.constant(name, REAL)
            self.constants[name] = Constant(REAL, self._initial(name), line)
            if name in changed:
                low = ex.ZERO if self.held[name].kind == INT else None
                self.variables[name] = Variable(self.held[name].kind, low, None, first, line)

    def line(self, part: Any) -> Line:
        """Where a part of the model is written."""
        return Line(self.file, part.getLine())

    def _named_parts(self, model: Any) -> dict[str, Any]:
        parts = [*model.getListOfCompartments(), *model.getListOfSpecies()]
        parts += [*model.getListOfParameters(), *model.getListOfReactions()]
        for reaction in model.getListOfReactions():
            parts += (own for own in references(reaction) if own.isSetId())
        found: dict[str, Any] = {}
        for own in parts:
            if found.setdefault(own.getId(), own) is not own:
                raise self.line(own).error(f"{own.getId()} is declared twice")
        return found

    def _functions(self, model: Any) -> dict[str, Math]:
        parts = {own.getId(): own for own in model.getListOfFunctionDefinitions()}
        trees = {name: mathml.copied(x.getMath()) for name, x in parts.items() if x.isSetMath()}
        trees = {name: own for name, own in trees.items() if own.op == "lambda" and own.args}
        for name, part in parts.items():
            if _DRAW.search(part.getAnnotationString()):  # its formula gives only the mean
                trees[name] = Math("draw", name, ())
        calls = {name: mathml.mentioned(own, "function") for name, own in trees.items()}
        depths: dict[str, int] = {}
        for name in in_order(calls, {name: self.line(own) for name, own in parts.items()}):
            depths[name] = 1 + max((depths.get(own, 0) for own in calls[name]), default=0)
            if depths[name] > _CALLS:
                message = f"the functions are nested too deeply: the limit is {_CALLS}"
                raise self.line(parts[name]).error(message)
        return trees

    def _by_target(self, parts: Any, getter: str) -> dict[str, Any]:
        """SBML lets one with no mathematics stand for nothing."""
        found: dict[str, Any] = {}
        for own in (own for own in parts if own.isSetMath()):
            if found.setdefault(name := self.target(own, getattr(own, getter)()), own) is not own:
                raise self.line(own).error(f"{name} is given a value twice")
        return found

    def target(self, part: Any, name: str) -> str:
        """A name that a part of the model gives a value to."""
        if name not in self.parts or self.parts[name].getElementName() == "reaction":
            known = suggestion(name, self.parts)
            raise self.line(part).error(f"there is no species or parameter {name}{known}")
        return name

    def _changed(self, model: Any) -> set[str]:
        found = {}
        for own in (x for reaction in model.getListOfReactions() for x in references(reaction)):
            if (name := own.getSpecies()) not in self.species:
                known = suggestion(name, self.species)
                raise self.line(own).error(f"there is no species {name}{known}")
            if not self.species[name].getBoundaryCondition():
                found[name] = own
        for own in (x for event in model.getListOfEvents() for x in assignments(event)):
            found[self.target(own, own.getVariable())] = own
        for name, part in found.items():
            if name in self.rules:
                raise self.line(part).error(f"{name} has a rule, so nothing else can change it")
            if getattr(self.parts[name], "getConstant", bool)():
                raise self.line(part).error(f"{name} is constant, so nothing can change it")
        return set(found)

    def _define(self, names: list[str]) -> None:
        """Those with a rule, and the reactions, whose names stand for their rates."""
        parts = {name: self.rules.get(name) or self.parts[name].getKineticLaw() for name in names}
        needs = {}
        for name, own in parts.items():
            if own is None or not own.isSetMath():
                raise self.line(self.parts[name]).error(f"the reaction {name} has no kinetic law")
            used = set(mathml.mentioned(mathml.copied(own.getMath()), "name"))
            used = used - {x.getId() for x in _local_parameters(own)}
            used |= {self.species[x].getCompartment() for x in {name, *used} if self.per_size(x)}
            needs[name] = sorted(used)
        for name in in_order(needs, {name: self.line(own) for name, own in parts.items()}):
            local = {}
            for own in _local_parameters(parts[name]):
                local[own.getId()] = leaf = ex.constant(f"{name}.{own.getId()}", REAL)
                self.constants[leaf.value] = Constant(REAL, _written(own, "Value"), self.line(own))
            self.held[name] = self.as_held(name, self._meaning(parts[name], local), parts[name])

    def per_size(self, name: str) -> bool:
        """Whether a name stands for a concentration."""
        if name not in self.species or self.species[name].getHasOnlySubstanceUnits():
            return False
        compartment = self.parts.get(self.species[name].getCompartment())
        return getattr(compartment, "getSpatialDimensionsAsDouble", lambda: 3)() != 0

    def _size(self, species: str) -> Expr:
        if (name := self.species[species].getCompartment()) not in self.held:
            raise Invalid(f"there is no compartment {name}, which {species} is said to be in")
        return self.held[name]

    def as_held(self, name: str, value: Expr, part: Any) -> Expr:
        """From what the name means in the model's mathematics."""
        with self.line(part).blamed():
            value = mathml.number(value)
            return apply("mul", value, self._size(name)) if self.per_size(name) else value

    def _meaning(self, part: Any, local: dict[str, Expr]) -> Expr:
        def symbol(name: str) -> Expr:
            if name in local:
                return local[name]
            if name not in self.held:
                raise Invalid(
                    f"there is no species or parameter {name}{suggestion(name, self.parts)}"
                )
            held = self.held[name]
            return apply("div", held, self._size(name)) if self.per_size(name) else held

        with self.line(part).blamed():
            return self._convert(mathml.copied(part.getMath()), symbol)

    def meaning(self, part: Any) -> Expr:
        """That of a part's mathematics, while the model runs."""
        return self.without_clock(self._meaning(part, {}), part)

    def without_clock(self, expr: Expr, part: Any) -> Expr:
        """Refuse one that changes all the time. One that changes at fixed moments is noted."""
        inside = ex.parts([expr])
        if TIME in inside:
            raise self.line(part).error(
                "the time is not supported here: it can only be compared with a fixed number"
            )
        if not self.timed and any(own.op in ("reached", "passed") for own in inside):
            self.timed = self.line(part)
        return expr

    def _initial(self, name: str) -> Expr | None:
        part = self.parts[name]
        if name in self._first:
            own = self._first[name]
            return _at_start(self.as_held(name, self._meaning(own, {}), own))
        if name not in self.species:
            return _written(part, "Size") or _written(part, "Value") or stoichiometry(part)
        if concentration := _written(part, "InitialConcentration"):
            with self.line(part).blamed():
                return _at_start(apply("mul", concentration, self._size(name)))
        return _written(part, "InitialAmount")


def references(reaction: Any) -> list[Any]:
    """Its reactants and products."""
    return [*reaction.getListOfReactants(), *reaction.getListOfProducts()]


def assignments(event: Any) -> list[Any]:
    """Those that have any mathematics."""
    return [own for own in event.getListOfEventAssignments() if own.isSetMath()]


def stoichiometry(part: Any) -> Expr | None:
    """The number that is written on a reactant or a product. Level 2 has 1 for none."""
    value = part.getStoichiometry() if hasattr(part, "getStoichiometry") else math.nan
    return None if math.isnan(value) else ex.literal(value)


def _written(part: Any, attribute: str) -> Expr | None:
    is_set = getattr(part, f"isSet{attribute}", bool)()
    return ex.literal(getattr(part, f"get{attribute}")()) if is_set else None


def _local_parameters(part: Any) -> list[Any]:
    if part.getElementName() != "kineticLaw":
        return []
    return list(
        part.getListOfLocalParameters() if part.getLevel() > 2 else part.getListOfParameters()
    )


def _at_start(expr: Expr) -> Expr:
    def visit(own: Expr, args: list[Expr]) -> Expr:
        if own.op in ("reached", "passed"):
            return apply("le" if own.op == "reached" else "lt", args[0], ex.ZERO)
        if own.op == "variable":
            return ex.real(ex.ZERO) if own is TIME else ex.constant(own.value, REAL)
        return ex.rebuilt(own, args)

    return ex.real(ex.fold([expr], visit)[0])
