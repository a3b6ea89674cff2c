"""What the graph of a small model shows of a run: closed classes, unfilled modes, rare costs.

A run of T steps sees about the law of the chain that is sent back to its start once in 4T steps.
Where the true law is far heavier than that one, the run has not been.
"""

import numpy as np

from rarejax.core.rows import at
from rarejax.core.scaled import Scaled
from rarejax.estimators.scouting import findings
from rarejax.estimators.scouting.findings import Places
from rarejax.estimators.verdict import Verdict
from rarejax.exact.graph import Graph, explore
from rarejax.exact.gth import stationary_law
from rarejax.exact.stationary import closed_classes, visits
from rarejax.markov.problem import Problem

_PATIENCE = 4  # runs. A mode that fills within so many shows as a trend, which burn-in catches


def _logs(weights: Scaled) -> np.ndarray:
    """The logarithms of weights that are made to add up to 1."""
    with np.errstate(divide="ignore"):
        logs = np.log(weights.mantissa) + (weights.exponent - weights.exponent.max()) * np.log(2)
    return logs - np.logaddexp.reduce(logs)


class Listing:
    """A model's whole graph. With too many states to solve, only its classes are known."""

    def __init__(self, problem: Problem, graph: Graph, most_states: int) -> None:
        self.graph, self.classes = graph, closed_classes(graph.chances)
        self.places: Places | None = None
        if len(self.classes) == 1 and len(graph.holding) <= most_states:
            self._log_law = _logs(visits(graph.chances))
            rate = self._log_law - np.logaddexp.reduce(self._log_law + np.log(graph.holding))
            earnings = graph.evaluate("event", problem.event) * graph.holding
            self.places = Places(graph.states, np.abs(earnings), rate)
            self._signs = np.sign(earnings)

    @staticmethod
    def of(problem: Problem, most_states: int) -> "Listing | None":
        """None if the model cannot be listed within so many states."""
        if not problem.model.enumerable:
            return None
        try:
            graph = explore(problem.model, max_states=most_states, truncate=True)
            return Listing(problem, graph, most_states) if graph.complete else None
        except ValueError:  # too tightly linked, or invalid in a state that no particle reached
            return None

    def split(self) -> str | None:
        """The warning, if there are several closed classes."""
        if len(self.classes) == 1:
            return None
        return findings.several_classes(
            len(self.classes), at(self.graph.states, self.classes[-1][0])
        )

    def _seen(self, steps: int) -> np.ndarray:
        """The logarithm of the law that a run of so many steps sees."""
        from scipy import sparse

        size, chance = len(self.graph.holding), 1 / (_PATIENCE * steps)
        back = sparse.csr_array((np.full(size, chance), (range(size), [0] * size)), (size, size))
        return _logs(stationary_law(sparse.csr_array(self.graph.chances + back)))

    def slow_trap(self, steps: int) -> str | None:
        """The warning, if the one closed class is not yet where most of such a run is."""
        closed = self.classes[0]
        if not self.places or len(closed) == len(self.graph.holding):
            return None
        if np.exp(self._seen(steps)[closed]).sum() > 0.9:
            return None
        return findings.trap(at(self.graph.states, closed[0]), absorbing=len(closed) == 1)

    def unfilled(self, steps: int, value: float, tolerance: float) -> str | None:
        """The warning, if a run of so many steps misses states that would change its value."""
        assert self.places is not None
        rates = np.exp(self.places.log_visits) * (self._log_law > self._seen(steps) + np.log(2))
        shares = rates * (self.graph.holding + self.places.earnings / max(abs(value), 1e-280))
        if shares.sum() <= findings.NEGLIGIBLE * tolerance:
            return None
        return self.slow_trap(steps) or findings.second_mode(at(self.graph.states, shares.argmax()))

    def contradicts(self, verdict: Verdict, slack: float) -> bool:
        """Whether the states' shares of an estimate fail to add up to 1, by more than `slack`."""
        assert self.places is not None
        with np.errstate(divide="ignore"):
            logs = np.log(self.places.earnings) + self.places.log_visits - verdict.log
        total = np.sign(verdict.mantissa) * self._signs @ np.exp(logs.clip(max=100))
        return bool(abs(total - 1) > slack)
