"""Where a guard can hold, as far as its form shows, and so which commands exclude each other."""

from typing import NamedTuple

from rarejax.formats.algebra.expressions import COMPARISONS, FALSE, INT, Expr, apply
from rarejax.formats.algebra.scope import Scope, Span


class Region(NamedTuple):
    """It holds every state in which the guard is true, and may hold others."""

    spans: dict[str, Span]
    """Of the variables that the guard narrows."""
    facts: frozenset[Expr]
    denied: frozenset[Expr]
    """The opposite of each fact."""

    @staticmethod
    def of(guard: Expr, scope: Scope) -> "Region":
        """From the conditions that are joined by "and"."""
        facts, seen, stack = [], set(), [guard]
        while stack:
            if (own := stack.pop()) not in seen:
                seen.add(own)
                stack += own.args * (own.op == "and")
                facts += [own] * (own.op != "and")
        spans: dict[str, Span] = {}
        for fact in facts:
            if found := _narrowed(fact, scope):
                spans[found[0]] = _overlap(found[1], spans.get(found[0], scope.spans[found[0]]))
        return Region(spans, frozenset(facts), frozenset(apply("not", own) for own in facts))

    @property
    def empty(self) -> bool:
        """Whether the guard never holds."""
        return FALSE in self.facts or self.excludes(self)

    def hull(self, other: "Region") -> "Region":
        """One that holds both."""
        pairs = ((x, own, other.spans[x]) for x, own in self.spans.items() if x in other.spans)
        spans = {name: (min(a[0], b[0]), max(a[1], b[1])) for name, a, b in pairs}
        return Region(spans, self.facts & other.facts, self.denied & other.denied)

    def excludes(self, other: "Region") -> bool:
        """Whether no state is in both."""
        for name in self.spans.keys() & other.spans.keys():
            low, high = _overlap(self.spans[name], other.spans[name])
            if low > high:
                return True
        return not self.facts.isdisjoint(other.denied)


def _overlap(first: Span, second: Span) -> Span:
    return max(first[0], second[0]), min(first[1], second[1])


def _narrowed(fact: Expr, scope: Scope) -> tuple[str, Span] | None:
    """The variable that a condition is about, and the values that it leaves."""
    if fact.op == "variable":
        return fact.value, (1, 1)
    if fact.op == "not" and fact.args[0].op == "variable":
        return fact.args[0].value, (0, 0)
    if fact.op not in COMPARISONS or fact.args[0].kind != INT:
        return None
    on_left = fact.args[0].op == "variable"
    own, other = fact.args if on_left else fact.args[::-1]
    if own.op != "variable" or not other.fixed or other.tunable:
        return None
    (low, high), value = scope.spans[own.value], scope.value(other)
    if fact.op == "eq":
        return own.value, (value, value)
    if fact.op == "ne":
        return own.value, (low + (value == low), high - (value == high))
    gap = int(fact.op == "lt")
    return own.value, (low, value - gap) if on_left else (value + gap, high)
