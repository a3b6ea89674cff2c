"""What the graph of a small model shows of a run: closed classes, unfilled modes, rare costs.

A run of T steps sees about the law of the chain that is sent back to its start once in 4T steps.
Where the true law is far heavier than that one, the run has not been.
"""

import numpy as np

from rarejax.core.rows import at
from rarejax.engine.serving.server import Together
from rarejax.estimators.scouting import findings
from rarejax.estimators.scouting.charts import Chart, Wide, as_matrix
from rarejax.estimators.scouting.findings import Places
from rarejax.estimators.verdict import Verdict
from rarejax.exact.gth import small_log_laws, stationary_law

_PATIENCE = 4  # runs. A mode that fills within so many shows as a trend, which burn-in catches
_DENSE = 100  # states, up to which many dense matrices at once beat a sparse one for each


def _small_laws(matrices: list[np.ndarray]) -> list[np.ndarray]:
    return list(small_log_laws(np.stack(matrices)))


async def _log_law(
    chances: np.ndarray, sources: np.ndarray, targets: np.ndarray, size: int
) -> np.ndarray:
    """The logarithm of the stationary law of an irreducible chain with these links."""
    logs = np.full(size, np.nan)
    if size <= _DENSE:
        matrix = np.bincount(sources * size + targets, chances, size**2).reshape(size, size)
        logs = await Together(_small_laws, size, matrix)
    if not np.isfinite(logs).all():
        mantissa, exponent = stationary_law(as_matrix(chances, sources, targets, size))
        with np.errstate(divide="ignore"):
            logs = np.log(mantissa) + (exponent - exponent.max()) * np.log(2)
    return logs - np.logaddexp.reduce(logs)


async def _long_run(chart: Chart) -> np.ndarray:
    """The same for a chain with one closed class."""
    (_, sources, targets, (closed,)), size = chart.links, len(chart.holding)
    number, logs = np.full(size, -1), np.full(size, -np.inf)
    number[closed] = np.arange(len(closed))
    inside = number[sources] >= 0
    links = chart.chances[inside], number[sources[inside]], number[targets[inside]]
    logs[closed] = await _log_law(*links, len(closed))
    return logs


class Listing:
    """A model's whole graph. With too many states to solve, only its classes are known."""

    def __init__(self, chart: Chart, log_law: np.ndarray | None) -> None:
        self.chart, self.states, self.classes = chart, chart.links.states, chart.links.classes
        self.places: Places | None = None
        if log_law is not None:
            rate = log_law - np.logaddexp.reduce(log_law + np.log(chart.holding))
            earnings = chart.values * chart.holding
            self.places = Places(self.states, np.abs(earnings), rate)
            self._log_law, self._signs = log_law, np.sign(earnings)

    @staticmethod
    async def of(problem: Wide | None, most_states: int) -> "Listing | None":
        """None if the model cannot be listed within so many states."""
        if problem is None or (chart := await problem.chart(most_states)) is None:
            return None
        solvable = len(chart.links.classes) == 1 and len(chart.holding) <= most_states
        try:
            return Listing(chart, await _long_run(chart) if solvable else None)
        except ValueError:  # too tightly linked
            return None

    def split(self) -> str | None:
        """The warning, if there are several closed classes."""
        if len(self.classes) == 1:
            return None
        return findings.several_classes(len(self.classes), at(self.states, self.classes[-1][0]))

    async def _seen(self, steps: int) -> np.ndarray:
        """The logarithm of the law that a run of so many steps sees."""
        links, size = self.chart.links, len(self.chart.holding)
        own = self.chart.chances, links.sources, links.targets
        back = np.full(size, 1 / (_PATIENCE * steps)), np.arange(size), np.zeros(size, int)
        chances, sources, targets = map(np.concatenate, zip(own, back, strict=True))
        return await _log_law(chances, sources, targets, size)

    async def slow_trap(self, steps: int) -> str | None:
        """The warning, if the one closed class is not yet where most of such a run is."""
        closed = self.classes[0]
        if not self.places or len(closed) == len(self.chart.holding):
            return None
        if np.exp((await self._seen(steps))[closed]).sum() > 0.9:
            return None
        return findings.trap(at(self.states, closed[0]), absorbing=len(closed) == 1)

    async def unfilled(self, steps: int, value: float, tolerance: float) -> str | None:
        """The warning, if a run of so many steps misses states that would change its value."""
        assert self.places is not None
        unseen = self._log_law > await self._seen(steps) + np.log(2)
        rates = np.exp(self.places.log_visits) * unseen
        shares = rates * (self.chart.holding + self.places.earnings / max(abs(value), 1e-280))
        if shares.sum() <= findings.NEGLIGIBLE * tolerance:
            return None
        return await self.slow_trap(steps) or findings.second_mode(at(self.states, shares.argmax()))

    def contradicts(self, verdict: Verdict, slack: float) -> bool:
        """Whether the states' shares of an estimate fail to add up to 1, by more than `slack`."""
        assert self.places is not None
        with np.errstate(divide="ignore"):
            logs = np.log(self.places.earnings) + self.places.log_visits - verdict.log
        total = np.sign(verdict.mantissa) * self._signs @ np.exp(logs.clip(max=100))
        return bool(abs(total - 1) > slack)
