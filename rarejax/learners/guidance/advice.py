"""Guidance for each run's parameters: from a chart while one holds the problem, or else learned."""

from typing import Any

import jax
import numpy as np
from jax import Array

from rarejax.core import rows
from rarejax.core.pytree import PyTree
from rarejax.core.stream import streams
from rarejax.engine.influence import influential_numbers
from rarejax.learners.guidance import scouts
from rarejax.learners.guidance.chart import Chart
from rarejax.learners.guidance.learned import Learned
from rarejax.learners.guidance.reading import Reading
from rarejax.markov.env import ClosedLoop
from rarejax.markov.model import shaped
from rarejax.markov.problem import pose

Advice = Reading | Learned

_STREAM = 1004  # tags the streams of scouts and fits, apart from those of training
_FIRST_CELLS, _MORE = 512, 4  # which hold most textbook problems; the growth of one that is short
_CELLS_IN_A_STRIDE = (3.0, 1.5, 1.0)  # with one, two or three real numbers. No chart holds more
_NEGLIGIBLE = 1e-3  # of the decisions and of the costs, which may lie off the chart
_SURE = 1e-12  # the chance of leaving a chart that could still grow. Scouts may have missed a cost


def relevant_numbers(loop: ClosedLoop) -> np.ndarray:
    """For each number of the state, whether it can ever affect a reward. A tally cannot."""
    rewarded = loop.env.under(loop.policy, loop.params, with_reward=True)
    return influential_numbers(pose(rewarded, None))[:-1]


class Adviser:
    """`loop` has one run's parameters. `level` is the policy's own, or None. See `Reading` too."""

    def __init__(self, loop: ClosedLoop, level: Any, key: Array, horizon: int | None) -> None:
        self._loop, self._level, self._key, self._horizon = loop, level, key, horizon
        self._cells, self._draws, self._steps = _FIRST_CELLS, 0, 0
        self._learned: Learned | None = None
        self.relevant = relevant_numbers(loop)
        density = self._density()
        self._chart = None if density is None else Chart(loop, self.relevant * density, level)

    @property
    def steps(self) -> int:
        """The transitions computed so far."""
        return self._steps + (self._chart.work if self._chart else 0)

    def about(self, batch: PyTree) -> list[Advice]:
        """For each row of parameters. A level that is learned serves them all."""
        distinct, places = rows.distinct(batch)
        readings: list[Reading] = []
        while self._chart and len(readings) < rows.count(distinct):
            if reading := self._read(self._chart, rows.at(distinct, len(readings))):
                readings.append(reading)
            else:
                self._steps, self._chart = self.steps, None
        if len(readings) == rows.count(distinct):
            return [readings[own] for own in places]
        loop = self._loop.at(rows.at(batch, 0))
        report = scouts.send(loop, self._stream())
        self._learned = Learned(loop, self._level, report, self._stream(), self._learned)
        self._steps += self._learned.steps
        return [self._learned] * rows.count(batch)

    def _stream(self) -> np.ndarray:
        self._draws += 1
        return streams(self._key, self._draws, _STREAM)[-1]

    def _scout(self, params: PyTree) -> scouts.Report:
        report = scouts.send(self._loop.at(params), self._stream())
        self._steps += report.steps
        return report

    def _density(self) -> np.ndarray | None:
        """The cells in a unit of each number, or None if too many of them are real."""
        leaves = jax.tree.leaves(shaped(self._loop.init))
        real = self.relevant & np.concatenate(
            [np.full(x.size, x.dtype.kind == "f") for x in leaves]
        )
        if not real.any():
            return np.ones(len(real))
        report = self._scout(self._loop.params)
        counts = (report.common % 1 == 0).all(axis=0) & (report.strides >= 1)
        if (count := (real := real & ~counts).sum()) > len(_CELLS_IN_A_STRIDE):
            return None
        strides = np.where(report.strides > 0, report.strides, 1)
        return np.where(real, _CELLS_IN_A_STRIDE[count - 1] / strides, 1)

    def _read(self, chart: Chart, params: PyTree) -> Reading | None:
        """From a chart that has grown as far as these parameters need, if it can."""
        while True:
            whole = chart.grow(params, self._cells)
            reading, full = Reading(chart, params, self._horizon), self._cells >= chart.limit
            if whole or ((full or reading.leak < _SURE) and self._holds(reading, params)):
                return reading
            if full:
                return None
            self._cells *= _MORE

    def _holds(self, reading: Reading, params: PyTree) -> bool:
        """Whether nothing that matters lies off the chart."""
        if reading.leak >= _NEGLIGIBLE * reading.rarest:
            return False
        largest = self._scout(params).costs.max(initial=0)
        return reading.leak * largest <= _NEGLIGIBLE * reading.mean_cost
