"""What a chart says about one policy: how long a decision tells, and where to send particles.

A cost is rare in two ways, and the level follows whichever is higher. One step may pay much, or it
may begin a long spell of a small cost, which shows only in the values of the cells.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from rarejax.core import rows
from rarejax.core.pytree import PyTree, struct
from rarejax.learners.guidance import leaps
from rarejax.learners.guidance.cells import CellTable
from rarejax.learners.guidance.chart import Chart
from rarejax.learners.guidance.guide import SPACING, Guide
from rarejax.learners.guidance.law import FIRST, MOST_PRODUCTS, SETTLED, TINY, Law, quantile

_RARE = 0.01  # the chance in a step below which a size of cost is rare
CUT = 1e-3  # of the gradient's size, which a horizon may leave out
_SWINGS = 256  # steps, before which an effect that lives on may have rewards still to come
_TOP = 1e-4  # of the cost, which may lie above the highest bin
_LEAP, _UNLIKELY, _BY_LEAPS = 30.0, 0.01, 0.01  # a leap's gain, its chance, and their share
_SPELL = 10.0  # times the usual spread of the values, beyond which a state's own value is a level
_LEAST_BEYOND = 0.01  # of the usual cost ahead. Decisions with less need not get half the starts
_WIDEST = 1e12  # between the scales of two parameters, which float32 has to hold
_LEVEL_CELLS, _EFFICIENT = 128, 0.05  # of a policy's level, and the share of a bin that must count


def taper(step: Any, span: Any) -> Any:
    """The weight of a step's reward. A smooth end averages out the swings of a periodic chain."""
    late = ((step / span - 0.25) / 0.75).clip(0, 1)
    return 1 - late * late * (3 - 2 * late)


@struct
class _ByState:
    table: CellTable

    def __call__(self, params: PyTree, state: PyTree) -> Any:
        return self.table(state)


class _Aftermath(NamedTuple):
    """How the future differs between the actions of a decision."""

    visits: np.ndarray
    """For each edge, the size of the difference in how often it is taken."""
    span: int | None


class Reading(Law):
    """A chart under one set of parameters.

    Coupled copies may run for `horizon` steps. It is None if only the reward is wanted.
    """

    def __init__(self, chart: Chart, params: PyTree, horizon: int | None) -> None:
        super().__init__(chart, params)
        self._params, self._horizon = params, horizon or 0

    @property
    def rarest(self) -> float:
        """The smaller of the chances of a decision and of the costs. It is 0 if one is missing."""
        decides = self._law @ self._decisions.sensitivities.any(axis=(1, 2))
        paid = self._flows * self._excess
        return min(
            decides if self._horizon else 1, paid.sum() ** 2 / max(paid @ self._excess, TINY)
        )

    @functools.cached_property
    def settle(self) -> int:
        """The steps in which the chain forgets its start."""
        costs = self._by_cell(self._chances * self._excess)
        uses = np.stack([np.ones(self._size), costs, self._sensitivities.sum(axis=1)])
        near = lambda own: uses @ np.abs(own - self._law) <= SETTLED * (uses @ self._law)
        first = next(i for i, own in enumerate(self._windows) if near(own).all())
        return FIRST * (2 ** (first + 1) - 1)

    @functools.cached_property
    def _scales(self) -> np.ndarray:
        masses = self._law @ self._decisions.sensitivities.sum(axis=1)
        return np.minimum(max(masses.max(), TINY) / np.maximum(masses, TINY), _WIDEST)

    @functools.cached_property
    def _sensitivities(self) -> np.ndarray:
        return self._decisions.sensitivities @ self._scales

    @functools.cached_property
    def _aftermath(self) -> _Aftermath:
        sources, actions, targets, chances, rewards = self._edges
        best = self._decisions.chances.argmax(axis=1)[:, None]
        order = np.sign(np.arange(self._sensitivities.shape[1]) - best)
        signed = self._law[:, None] * self._sensitivities * order
        signed -= (order == 0) * signed.sum(axis=1, keepdims=True)
        # Mirror images of a decision cancel in the plain sum, so a second has random factors.
        factors = np.random.default_rng(0).uniform(-1, 1, self._size)[sources]
        first = signed[sources, actions] * chances / max(np.abs(signed).sum(), TINY)
        first = np.stack([first, first * factors], axis=1)
        earned = self._by_cell(self._chances * (rewards - self._usual))
        uses = np.stack([np.ones(self._size), self._by_cell(self._chances * self._excess)])
        gap = np.stack([np.bincount(targets, own, self._size) for own in first.T], axis=1)
        gains, visits, span = [(rewards - self._usual) @ first], np.zeros(gap.shape), None
        for length in (FIRST << turn for turn in range(self._horizon.bit_length())):
            while len(gains) < length:
                gains.append(earned @ gap)
                visits += np.abs(gap)
                gap = self._step(self._forth, gap)
            over = (length * uses @ np.abs(gap) <= CUT * (uses @ visits)).all()
            # What is left of the gap may be tiny, and yet on its way to a cost that is far off.
            over = over and (self._costs_to_come @ np.abs(gap) <= CUT * (uses[1] @ visits)).all()
            if over or length >= max(2 * self.settle, _SWINGS):
                span = _enough(np.array(gains).T, over)
            if span or length > self._horizon or self.products > 2 * MOST_PRODUCTS:
                break
        return _Aftermath(np.abs(first[:, 0]) + visits.max(axis=1)[sources] * self._chances, span)

    @functools.cached_property
    def _costs_to_come(self) -> np.ndarray:
        """From each cell, until the chain has forgotten that start."""
        return self._sum_over(self.settle, self._by_cell(self._chances * self._excess))

    @property
    def span(self) -> int | None:
        """The steps that the effect of a decision lasts, or None if that is beyond the horizon."""
        return self._aftermath.span

    @property
    def pairs_needed(self) -> float:
        """The plain coupled copies that give the difference of Q to within its own size."""
        visits, sizes = self._aftermath.visits, (self._excess, self._surprises)
        return max(visits @ own**2 / max((visits @ own) ** 2, TINY) for own in sizes)

    @functools.cached_property
    def _values(self) -> np.ndarray:
        """How much more than from a common state is earned from each, in the steps to come."""
        own = self._ahead(self._by_cell(self._chances * (self._edges.rewards - self._usual)))
        return np.where(self._opened, own - quantile(own, self._law, 0.5), 0)

    @functools.cached_property
    def _surprises(self) -> np.ndarray:
        """For each edge, how far it moves that. A long spell of a small cost shows only here."""
        return np.abs(self._values[self._edges.targets] - self._values[self._edges.sources])

    def _ahead(self, values: np.ndarray) -> np.ndarray:
        """The sum of a value of the cells over the steps to come."""
        return self._sum_over(max(self.settle, (self.span or 0) // 2), values)

    def _sum_over(self, steps: int, values: np.ndarray) -> np.ndarray:
        total = values
        for _ in range(min(steps, MOST_PRODUCTS // max(self._back.nnz, 1))):
            total = values + self._step(self._back, total)
        return total

    @functools.cached_property
    def _rare_costs(self) -> np.ndarray:
        """For each edge. A decade of costs that adds little is raised, so that none hides it."""
        decades = np.unique(np.floor(np.log10(self._excess + TINY)), return_inverse=True)[1]
        chances, sums = (np.bincount(decades, self._flows * x) for x in (1, self._excess))
        sums = np.where(chances < _RARE, sums, 0)
        raised = np.sqrt(sums.sum() / np.maximum(sums, TINY))
        return self._excess * np.where(sums > 0, raised, 0)[decades]

    @functools.cached_property
    def _costs_ahead(self) -> np.ndarray:
        return self._ahead(self._by_cell(self._chances * self._rare_costs))

    def _floor(self, ahead: np.ndarray) -> float:
        """What lies ahead of the common states."""
        return max(quantile(ahead, self._law, 0.5), 0.01 * self._law @ ahead, TINY)

    def _level(self, ahead: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The logarithm, from the common states up to where nearly all `shares` lie below."""
        level = np.log(np.maximum(ahead, TINY)) - math.log(self._floor(ahead))
        return np.clip(level, 0, max(quantile(level, shares, 1 - _TOP), 0))

    @functools.cached_property
    def _cost_level(self) -> np.ndarray:
        """`Guide.cost` of each cell."""
        paid = [own * self._rare_costs for own in (self._flows, self._aftermath.visits)]
        shares = [self._by_cell(own) / max(own.sum(), TINY) for own in paid]
        spells = self._by_cell(self._aftermath.visits + self._flows) * np.abs(self._values)
        usual = _SPELL * max(quantile(np.abs(self._values), self._law, 0.75), self.mean_cost, TINY)
        ahead = np.maximum(self._costs_ahead / self._floor(self._costs_ahead), 1)
        ahead = np.maximum(ahead, np.abs(self._values) / usual)
        return self._level(ahead, shares[0] + shares[1] + spells / max(spells.sum(), TINY))

    @functools.cached_property
    def _log_tilt(self) -> float:
        starts = self._law * self._sensitivities.sum(axis=1)
        beyond = starts @ np.expm1(self._cost_level) / max(starts.sum(), TINY)
        return -math.log(max(beyond, _LEAST_BEYOND))

    @functools.cached_property
    def _starts(self) -> np.ndarray:
        tilts = 1 + np.expm1(self._cost_level) * math.exp(self._log_tilt)
        return self._sensitivities.sum(axis=1) * tilts

    @functools.cached_property
    def _starts_ahead(self) -> np.ndarray:
        return self._ahead(self._starts)

    @functools.cached_property
    def guide(self) -> Guide:
        """For the kernels."""
        level = self._level(self._starts_ahead, self._law * self._starts)
        focus = np.round(level / SPACING) / max(np.round(level.max() / SPACING), 1)
        cost, height = self._chart.table(self._cost_level), np.float32(self._cost_level.max())
        numbers = self._scales.astype(np.float32), np.float32(self._log_tilt)
        return Guide(cost, height, _ByState(self._chart.table(focus)), *numbers, self._mirror(cost))

    def _mirror(self, cost: CellTable) -> np.ndarray | None:
        if not leaps.can_aim(loop := self._chart.loop.at(self._params)):
            return None
        climbing = self._law * np.expm1(self._cost_level) + TINY
        cells = np.random.default_rng(0).choice(
            self._size, leaps.STATES, p=climbing / climbing.sum()
        )
        return leaps.mirror(loop, cost, rows.at(self._chart.states, cells))

    def _leaps(self, ahead: np.ndarray, own: Any, total: float) -> bool:
        """Whether unlikely edges, each of which gains much, bring a fair part of the total."""
        gains = own + ahead[self._edges.targets]
        long = (gains > _LEAP * ahead[self._edges.sources]) & (self._chances < _UNLIKELY)
        return bool(self._flows[long] @ gains[long] > _BY_LEAPS * total)

    @functools.cached_property
    def branching(self) -> bool:
        """Whether single unlikely draws matter."""
        to_costs = self._leaps(self._costs_ahead, self._rare_costs, self._flows @ self._rare_costs)
        squares = self._flows * self._surprises**2
        to_spells = squares[self._chances < _UNLIKELY**2].sum() > squares.sum() / 2
        return (
            to_costs
            or bool(to_spells)
            or self._leaps(self._starts_ahead, 0, self._law @ self._starts)
        )

    @property
    def level_serves(self) -> bool:
        """Most states lie below the decisions, and those on one level are about as near."""
        levels, decides = self._decisions.levels, self._sensitivities.sum(axis=1)
        if levels is None or self._law @ (levels <= 1).all(axis=1) < 0.5:
            return False
        ahead = self._ahead(decides)
        bins = np.unique(np.round(levels * _LEVEL_CELLS), axis=0, return_inverse=True)[1].ravel()
        mass, mean, square = (np.bincount(bins, self._law * ahead**k) for k in range(3))
        even = (mean**2 >= _EFFICIENT * mass * square)[mean > _RARE * mean.max()].all()
        return even and not self._leaps(ahead, 0, self._law @ decides)


def _enough(gains: np.ndarray, over: bool) -> int | None:
    """The shortest span whose tapered sums of rows of gains agree with those of all longer ones."""
    steps = np.arange(gains.shape[1])
    spans = np.geomspace(FIRST // 2, len(steps) * (4 if over else 1), 24).astype(int)
    sums = np.array([gains @ taper(steps, span) for span in spans])
    wrong = (np.abs(sums - sums[-1]) > CUT * np.abs(np.cumsum(gains, axis=1)).max(1)).any(axis=1)
    span = int(spans[np.flatnonzero(wrong).max(initial=-1) + 1])
    return span if over or (2 * span <= len(steps) and gains.any()) else None
