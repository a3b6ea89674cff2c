"""Inspect a run on a model so small that every state can be visited, in place of a search.

A run of T steps sees about the law of the chain that is sent back to its start once in 4T steps.
Where the true law is far heavier than that one, the run has not been.
"""

import numpy as np

from rarejax.core import rows
from rarejax.core.findings import Finding, Kind
from rarejax.diagnostics.interval import Verdict
from rarejax.engine.run import Run
from rarejax.engine.segment import merge
from rarejax.engine.serving.kernels import each
from rarejax.engine.serving.server import Together
from rarejax.exact.graph import padding
from rarejax.exact.gth import small_log_laws, stationary_law
from rarejax.exploration.charts import Chart, Wide, as_matrix

# Up to this many states, many dense matrices at once are solved sooner than a sparse one for each.
_DENSE = 100
# A run that is merely unlucky is never this many standard errors off, so the intervals owe nothing
# of their coverage to the graph.
_GROSS = 6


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
    """A model's whole graph. Unless it is `solved`, only its closed classes are known."""

    def __init__(self, chart: Chart, log_law: np.ndarray | None) -> None:
        self.chart, self.states, self.classes = chart, chart.links.states, chart.links.classes
        self.solved = log_law is not None
        if log_law is not None:
            with np.errstate(divide="ignore"):
                times = log_law + np.log(chart.holding)
            self._log_law, self._log_times = log_law, times - np.logaddexp.reduce(times)

    @staticmethod
    async def of(problem: Wide | None, most_states: int) -> "Listing | None":
        """None if the model cannot be listed within so many states."""
        if problem is None or (chart := await problem.chart(most_states)) is None:
            return None
        closed, *others = chart.links.classes
        solvable = not others and len(chart.holding) <= most_states and chart.holding[closed].any()
        try:
            return Listing(chart, await _long_run(chart) if solvable else None)
        except ValueError:  # too tightly linked
            return None

    async def _seen(self, steps: int) -> np.ndarray:
        """The logarithm of the law that a run of so many steps sees."""
        links, size = self.chart.links, len(self.chart.holding)
        forward = self.chart.chances, links.sources, links.targets
        back = np.full(size, 1 / (4 * steps)), np.arange(size), np.zeros(size, int)
        chances, sources, targets = map(np.concatenate, zip(forward, back, strict=True))
        return await _log_law(chances, sources, targets, size)

    async def unfilled(self, steps: int, value: float, negligible: float) -> Finding | None:
        """Why a run of so many steps misses states that would change its value, if it does."""
        if len(self.classes) > 1:
            state = rows.at(self.states, self.classes[-1][0])
            return Finding(Kind.CLOSED_CLASSES, state, {"count": len(self.classes)})
        if not self.solved:
            return None
        seen, closed = await self._seen(steps), self.classes[0]
        shares = np.exp(self._log_times) * (self._log_law > seen + np.log(2))
        shares *= 1 + np.abs(self.chart.values) / (abs(value) or np.inf)
        if shares.sum() <= negligible:
            return None
        if np.exp(seen[closed]).sum() < 1 - negligible:
            facts = {"absorbing": len(closed) == 1}
            return Finding(Kind.TRAP, rows.at(self.states, closed[0]), facts)
        if self._behind_a_barrier(int(seen.argmax()), int(shares.argmax()), steps):
            return Finding(Kind.SECOND_MODE, rows.at(self.states, shares.argmax()))
        return Finding(Kind.NOT_STATIONARY, facts={"steps": steps})

    def _behind_a_barrier(self, home: int, there: int, steps: int) -> bool:
        """Whether every way between two states has a jump that is far rarer than both of them."""
        from scipy.sparse.csgraph import connected_components

        links, law = self.chart.links, self._log_law
        flows = law[links.sources] + np.log(self.chart.chances)
        wide = flows > min(law[home], law[there]) - np.log(steps) / 2
        joined = as_matrix(np.ones(wide.sum()), links.sources[wide], links.targets[wide], len(law))
        parts = connected_components(joined, directed=False)[1]
        return bool(parts[home] != parts[there])

    async def missed(self, run: Run, verdict: Verdict, errors: np.ndarray) -> Finding | None:
        """What the graph has against an estimate. `errors` are those of a tail's points too."""
        values, found = self.chart.values[None], np.array([verdict.log])
        if (split := run.sampler.problem.split) and len(errors) > 1:
            marks = (await each(split.mark, rows.at(self.states, padding(values.size))))[
                : values.size
            ]
            values = 1.0 * (marks >= split.edges[: len(errors), None])
            cells = np.logaddexp.reduce(merge(verdict.kept).log_cells)
            tails = np.logaddexp.accumulate(cells[::-1])[::-1]
            found = tails[1 : len(errors) + 1] - tails[0]
        with np.errstate(all="ignore"):
            logs = np.where(values != 0, np.log(np.abs(values)) + self._log_times, -np.inf)
            top = logs.max(axis=1)
            exact = (np.sign(values) * np.exp(logs - top[:, None])).sum(axis=1)
            ratios = np.nan_to_num(
                np.exp(found - top) / exact * (np.sign(verdict.mantissa) or 1), nan=1
            )
            # Parameters in float32 can move a deep event by a thousandth.
            excess = np.abs(1 / ratios - 1) / np.maximum(_GROSS * errors, 1e-3)
        worst = np.where(ratios == 0, np.inf, np.nan_to_num(excess)).argmax()
        if ratios[worst] and not excess[worst] > 1:
            return None
        # The states that give the answer and that the run has not seen earn, if there are any.
        earnings = np.abs(values[worst]) * self.chart.holding
        unseen = np.where(earnings > 2 * merge(verdict.kept).peak, logs[worst], -np.inf)
        hidden_cost = unseen.max() > top[worst] + np.log(abs(1 - ratios[worst]) / len(earnings))
        place = (unseen if hidden_cost else logs[worst]).argmax()
        facts = {"share": min(abs(1 - ratios[worst]), 1), "earning": earnings[place] * hidden_cost}
        return Finding(Kind.MISSED_ROUTE, rows.at(self.states, place), facts)
