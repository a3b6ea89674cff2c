"""What a property in PRISM's notation asks of a model of any format."""

import math
import re
from typing import Any, NamedTuple

from rarejax.formats import moves, values
from rarejax.formats.algebra import expressions as ex
from rarejax.formats.algebra.expressions import BOOL, INT, REAL, Expr, apply, chain, only_if
from rarejax.formats.algebra.scope import Scope
from rarejax.formats.description import Description
from rarejax.formats.prism.meaning import meaning, names_in
from rarejax.formats.prism.syntax import Syntax, parse, place
from rarejax.formats.source import FileError, Line

_SUPPORTED = "Ask S=? [a], P=? [F a], P=? [a U<=t b], T=? [F a], R=? [S] or R=? [F a]"
_OPERATOR = r"\b[PSRT](\{[^}]*\})?\s*(min|max)?\s*"
_REFUSED = {
    r"\bfilter\s*\(": "a filter, which is for several initial states,",
    r"\bmulti\s*\(": "a property with several objectives",
    rf"\[.*({_OPERATOR}(=\s*\?|[<>]=?[^\[\]&|]*)|\b[AE]\s*)\[\s*[^0-9\s]": "a nested property",
    r"^\s*[PSRT](\{[^}]*\})?\s*(min|max)": "a minimum or a maximum, which is for an mdp,",
    rf"^\s*{_OPERATOR}[<>]": "a comparison with a bound in place of =?",
    r"^\s*[AE]\s*\[": "a property of all paths or of some path",
    r"^\s*R.*\[\s*C\b": "the cumulative reward C",
    r"^\s*R.*\[\s*I\b": "the instantaneous reward I",
    r"^\s*[RT].*\[\s*F\s*[<>=\[]": "a time bound on a reward or on a mean time",
    r"\[\s*F\s*[>=]|\sU\s*[>=]": "a time bound other than <= or <",
    r"[\[(]\s*G\b": "the operator G, which is 1 minus F of the opposite condition,",
    r"[\[(]\s*X\s*[\w\"(!]": "the operator X",
    r"[\w\")]\s+[WR]\b[\s<]": "the operators W and R",
    r"\[.*[\w(!&|]\s*\b[FGX]\s+[\w\"(!]|\sU\b.*\sU\b": "a nested path formula",
    r"\{[^}]*\}\s*(\{[^}]*\}\s*)?\]": "a filter, which is for several initial states,",
    r"\]\s*[-+*/&|=<>]|^[^\[]*[-+*/(][^\[]*=\s*\?": "an expression around a property",
}
"""These only explain why a property could not be parsed. The first that fits is taken."""
_EXPLAINED = 2000  # characters of it, which keeps those searches quick


class Asked(NamedTuple):
    """The parts of a `Question`, with expressions for its functions."""

    kind: str
    functions: dict[str, Expr]
    line: Line
    within: float | None = None


class _Reader:
    def __init__(self, description: Description, scope: Scope, origin: Line) -> None:
        self.description, self.scope, self.origin = description, scope, origin

    def meaning(self, syntax: Syntax, kind: str = "", what: str = "") -> Expr:
        names, mentioned = dict(self.description.names), names_in(syntax)
        if '"init"' in mentioned:
            start = values.initial_state(self.description, self.scope).items()
            names['"init"'] = chain("and", (apply("eq", names[x], ex.literal(v)) for x, v in start))
        if '"deadlock"' in mentioned:
            names['"deadlock"'] = apply("not", apply("nonzero", self._all_flows()))
        expr = meaning(syntax, names, self.origin, kind, what)
        values.require(self.description, self.scope, [expr])
        return expr

    def condition(self, syntax: Syntax) -> Expr:
        return self.meaning(syntax, BOOL, "a condition")

    def _number(self, syntax: Syntax, kind: str, what: str) -> Any:
        if not (expr := self.meaning(syntax, kind, what)).fixed:
            raise place(self.origin, syntax.token).error(f"{what} must not depend on the state")
        if self.scope.undefined(expr) is not ex.FALSE:
            raise place(self.origin, syntax.token).error(f"{what} {values.UNDEFINED}")
        return self.scope.value(expr)

    def deadline(self, bound: Any) -> float | None:
        if bound is None:
            return None
        *early, time = (self._number(own, REAL, "a time bound") for own in bound.children)
        line, steps = place(self.origin, bound.children[0].token), not self.description.continuous
        if any(early):
            raise line.error("an interval of time that does not begin at 0 is not supported")
        if not 0 <= time < math.inf or time == 0 and bound.data == "less_than":
            raise line.error(f"the time bound {time:g} leaves no time, or is not finite")
        if steps and time % 1:
            raise line.error(f"a dtmc counts steps, so its time bound must be whole, got {time:g}")
        return float(time - (steps and bound.data == "less_than"))

    def _all_flows(self) -> Expr:
        return chain("add", moves.flows(self.description).values())

    def reward(self, structure: Any) -> Expr:
        """What a state earns in a unit of time, with the mean of what its next step earns."""
        known, number = self.description.rewards, 1
        labels = [label for label, _ in known]
        if structure and (token := structure.children[0].token).type == "LABEL":
            number = labels.index(token) + 1 if token in labels else 0
        elif structure:
            number = self._number(structure.children[0], INT, "the number of a reward structure")
        if not 1 <= number <= len(known):
            listed = ", ".join(own or str(i) for i, own in enumerate(labels, 1)) or "none"
            raise self.origin.error(f"the model has no such rewards; it has {listed}")
        flows, total, terms = moves.flows(self.description), self._all_flows(), []
        for action, guard, amount in known[number - 1][1]:
            if action is not None:
                rate = flows.get(action, ex.ZERO)
                often = rate if self.description.continuous else apply("div", rate, total)
                amount = only_if(apply("nonzero", rate), apply("mul", often, amount))
            terms.append(only_if(guard, amount))
        values.require(self.description, self.scope, terms)
        return ex.real(chain("add", terms))


def read_formula(text: str, description: Description, scope: Scope) -> Expr:
    """An expression by itself."""
    origin = Line("the expression")
    return _Reader(description, scope, origin).meaning(parse(text, "expression", origin))


def read_property(text: str, description: Description, scope: Scope) -> Asked:
    """One from the file of properties is blamed on its line there."""
    lines = {own: line for _, own, line in description.properties}
    origin = lines.get(text, Line("the property"))
    tree, line = _parsed(text.rstrip().removesuffix(";"), origin), origin._replace(column=0)
    reader, parts = _Reader(description, scope, origin), tree.children
    match tree.data:
        case "long_run":
            return Asked("estimate", {"event": reader.condition(parts[0])}, line)
        case "long_run_reward":
            return Asked("estimate", {"event": reader.reward(parts[0])}, line)
        case "mean_time":
            return Asked("hitting_time", {"event": reader.condition(parts[0])}, line)
        case "reward_until":
            functions = {"event": reader.condition(parts[1]), "cost": reader.reward(parts[0])}
            return Asked("hitting_time", functions, line)
    *meanwhile, bound, target = parts[0].children
    functions = {"event": reader.condition(target)}
    if meanwhile and (holds := reader.condition(meanwhile[0])) is not ex.TRUE:
        functions["before"] = apply("not", holds)
    return Asked("hitting_probability", functions, line, reader.deadline(bound))


def _parsed(text: str, origin: Line) -> Any:
    try:
        return parse(text, "property", origin)
    except FileError as error:
        for pattern, name in _REFUSED.items():
            if re.search(pattern, text[:_EXPLAINED], re.DOTALL):
                message = f"{name} is not supported. {_SUPPORTED}"
                raise origin._replace(column=0).error(message) from None
        raise FileError(f"{error}\n{_SUPPORTED}") from None
