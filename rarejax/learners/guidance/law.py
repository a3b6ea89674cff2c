"""The long-run law of a chart under one policy, and the sizes of its costs.

Every sum here is of positive terms, so tiny chances keep their digits. The chain is iterated and
never solved, since a chart of four dimensions would fill a factorisation.
"""

import functools
from typing import Any

import numpy as np

from rarejax.core.pytree import PyTree
from rarejax.learners.guidance.chart import Chart

FIRST, _LONGEST = 32, 2**15  # steps of the first window of the law, and of the last
MOST_PRODUCTS = 2**31  # of an edge and a number in one pass, which take a few seconds
_CALL, _AN_ESTIMATE = 5000, 10**8  # products that take as long as a call, and as a gradient
_GROWS, SETTLED = 1.1, 0.01  # between two windows: the most that a cell gains, and that all move
TINY = 1e-300
SLOW = (
    "the chain is too slow to forget its start within the steps that were taken, so the result may "
    "belong to that start: begin from a common state, or use a coarser step"
)


class Law:
    """A chart as a chain. `_law` has a chance for each cell, and `_flows` one for each edge."""

    def __init__(self, chart: Chart, params: PyTree) -> None:
        from scipy import sparse

        self._chart, self._decisions = chart, chart.decide(params)
        self._edges, self._size = chart.edges, len(chart.opened)
        self._opened = chart.opened.copy()
        sources, actions, targets, chances, _ = self._edges
        self._chances = chances * self._decisions.chances[sources, actions]
        starts = np.searchsorted(sources, np.arange(self._size + 1))
        matrix = sparse.csr_array((self._chances, targets, starts), (self._size,) * 2, copy=True)
        matrix.sum_duplicates()
        self._back, self._forth = matrix, matrix.T.tocsr()
        self.products = 0
        self._windows, self.doubts = self._laws()
        self._law = self._windows[-1]
        self._flows = self._law[sources] * self._chances

    @property
    def leak(self) -> float:
        """The chance in a step of leaving the chart."""
        return float(self._law[~self._opened].sum())

    @property
    def lasts(self) -> int:
        """The estimates that it has to serve, for it to cost less than they do."""
        return 1 + self.products // _AN_ESTIMATE

    @property
    def mean_cost(self) -> float:
        """The mean distance of a reward from the usual one."""
        return float(self._flows @ self._excess)

    def paid_beyond(self, size: float) -> float:
        """The mean in a step of the rewards that are larger than this."""
        sizes = np.abs(self._edges.rewards)
        return float(self._flows @ np.where(sizes > size, sizes, 0))

    def _step(self, matrix: Any, vector: np.ndarray) -> np.ndarray:
        self.products += matrix.nnz + _CALL
        return matrix @ vector

    def _by_cell(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._edges.sources, values, self._size)

    def _laws(self) -> tuple[list[np.ndarray], list[str]]:
        """The mean law over windows that double, until two agree."""
        law, length = np.eye(1, self._size)[0], FIRST
        windows: list[np.ndarray] = []
        while length <= _LONGEST and self.products < MOST_PRODUCTS:
            mean = np.zeros(self._size)
            for weight in np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2:
                law = self._step(self._forth, law)
                mean += weight * law
            if not mean.any():  # all of it has left the chart
                return windows or [np.where(self._opened, 0.0, 1.0)], []
            windows.append(mean / mean.sum())
            law, length = law / max(law.sum(), TINY), 2 * length
            if len(windows) > 1 and (windows[-1] <= _GROWS * windows[-2] + TINY).all():
                return windows, []
        moved = np.abs(windows[-1] - windows[-2]).sum() if len(windows) > 1 else 0
        return windows, [SLOW] * bool(moved > SETTLED)

    @functools.cached_property
    def _usual(self) -> float:
        """The reward that costs are measured from."""
        return quantile(self._edges.rewards, self._flows, 0.5)

    @functools.cached_property
    def _excess(self) -> np.ndarray:
        own = np.abs(self._edges.rewards - self._usual)
        return np.where(own > 1e-9 * abs(self._usual), own, 0)  # merged edges differ by rounding


def quantile(values: np.ndarray, weights: np.ndarray, share: float) -> float:
    order = np.argsort(values)
    running = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(running, share * running[-1])])
