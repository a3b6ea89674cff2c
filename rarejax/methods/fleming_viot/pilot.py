"""Choose Fleming-Viot's absorption set, its horizon, and how the work is shared by its phases.

A higher bound on the level makes exits rarer and the event easier to reach from them. If an exit
costs c₁ transitions and a visit to the event c₂, the best split gives a relative variance of about
(√c₁ + √c₂)² per transition. The pilot tries a ladder of bounds and keeps the cheapest.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from rarejax.engine.job import Job
from rarejax.engine.lockstep import BLOCK
from rarejax.engine.run import Run
from rarejax.engine.segment import Record
from rarejax.markov.problem import level_shape
from rarejax.methods import pilots
from rarejax.methods.fleming_viot.excursions import late_share, summed
from rarejax.methods.fleming_viot.sampler import Below, TwoPhases
from rarejax.methods.fleming_viot.slots import CELLS, SLOTS, slot_edges
from rarejax.methods.options import Options

_SHARE = 0.25  # of a user's budget, and of that again for the warm-up
_SHORTEST = 4 * BLOCK  # steps of a trial, or of a warm-up that can be believed
_LEAST_ROUNDS = 10  # of the main run, so that its burn-in can be told from the rest
_DEARER = 2.5  # a particle's step over a chain's, for the time of resampling and the histogram
_NEAR_TIE = 1.15  # goes to the higher bound, since visits come in clusters and so seem too cheap
_SOME_EXITS, _MANY_EXITS = 30, 300  # give a cost to 20% for one set, and to 6% for comparing sets
_SPACING = 1.5  # between rungs, in log exit cost. The total cost is flat over about that much
_BEYOND = 3  # the ladder ends where the exits alone take this fraction of the least cost
_LATE = 40  # a fraction of the tolerance: a quarter of what the main run allows near the horizon
_DECORRELATED = 0.25  # of the warm-up, the least first phase: shorter ones repeat each other
_HEADROOM = 1.5  # of the histogram, for levels that only the main run reaches


def _in_blocks(steps: float) -> int:
    return max(int(steps // BLOCK), 1) * BLOCK


class _Rung(NamedTuple):
    sampler: TwoPhases
    record: Record
    exit_cost: float
    visit_cost: float

    @property
    def cost(self) -> float:
        return math.sqrt(self.exit_cost) + math.sqrt(_DEARER * self.visit_cost)


async def choose(first: TwoPhases, populations: int, options: Options, job: Job) -> TwoPhases:
    """Run the pilot from `first`, whose absorption set is kept if it is the user's."""
    pilot = _Pilot(Run(first, max(populations // pilots.FEWER, 2), job), options)
    heights = await pilot.warm_up()
    rungs = await (pilot.given() if first.strict else pilot.ladder(heights))
    if not rungs:  # no exit was seen
        return dataclasses.replace(first, edges=slot_edges(_SHORTEST if first.strict else 0))
    best = [rung for rung in rungs if rung.cost <= _NEAR_TIE * min(own.cost for own in rungs)][-1]
    return pilot.settle(best, job.left // (populations * first.particles * _LEAST_ROUNDS))


class _Pilot:
    def __init__(self, run: Run, options: Options) -> None:
        self.run, self.options, self.floor = run, options, pilots.floor(options, run.job, _SHARE)
        self.lanes = run.populations * run.sampler.particles
        self.whole = level_shape(run.sampler.problem)[1]
        self.horizon, self.mixing = _SHORTEST, BLOCK

    @property
    def room(self) -> int:
        """The steps of each lane that the pilot may still take."""
        return int(self.run.job.left - self.floor) // self.lanes

    async def warm_up(self) -> np.ndarray:
        """Run the chains until their levels stop moving, and return those."""
        heights, before, reserve = np.zeros(1), None, int(self.room * (1 - _SHARE))
        while self.room - (steps := _in_blocks(self.run.length / 2)) > reserve:
            record = await self.run.extend(steps)
            assert record is not None
            heights = np.clip(record.snapshot[0].astype(float).ravel(), -1e30, 1e30)
            spread = np.sqrt(record.spread.mean(axis=0))
            now = np.array([[heights.mean(), *0 * spread], [heights.std(), *spread]])
            self.mixing = self.run.length
            if self.run.length > _SHORTEST and before is not None and pilots.at_rest(before, now):
                break
            before = now
        return heights

    async def given(self) -> list[_Rung]:
        """Try the user's set, for ever longer until it is left often enough."""
        steps = max(self.mixing, _SHORTEST)
        rungs: list[_Rung] = []
        while (rung := await self._try(self.run.sampler.absorbed, steps)) is not None:
            rungs = [rung] if math.isfinite(rung.exit_cost) else rungs
            if rung.record.sums.exits.sum() >= _SOME_EXITS:
                break
            steps *= 4
        return rungs

    async def ladder(self, heights: np.ndarray) -> list[_Rung]:
        """Try bounds from the median level up, by the gap to the top decile at first, while
        they can still be the cheapest."""
        median, high = np.quantile(heights, [0.5, 0.9], method="lower")
        above = heights[heights > median]
        bound = above.min() if len(above) else median
        rise, steps = (high - median) or heights.std() or 1.0, _SHORTEST
        rungs: list[_Rung] = []
        while rung := await self._try(Below(self.run.sampler.problem, float(bound)), steps):
            if math.isinf(rung.exit_cost):
                break
            if rungs:
                fall = math.log(rung.exit_cost / rungs[-1].exit_cost)
                rise *= np.clip(_SPACING / max(fall, 1e-9), 1 / 2, 2)  # at most halved or doubled
            rungs.append(rung)
            if _BEYOND * math.sqrt(rung.exit_cost) > min(own.cost for own in rungs):
                break
            bound += math.ceil(rise) if self.whole else rise
            steps = max(_in_blocks(_MANY_EXITS * rung.exit_cost / self.lanes), _SHORTEST)
        return rungs

    async def _try(self, absorbed: Any, steps: int) -> _Rung | None:
        """One round, repeated with twice the horizon until the excursions fit."""
        rung, self.horizon = None, max(self.horizon // 2, SLOTS)
        while steps + self.horizon <= self.room:
            changes = {"cycle_steps": np.int32(steps), "edges": slot_edges(self.horizon)}
            self.run.sampler = dataclasses.replace(self.run.sampler, absorbed=absorbed, **changes)
            record = await self.run.extend(steps)
            assert record is not None
            sums = summed(record.sums)
            if not sums.exits:
                return _Rung(self.run.sampler, record, math.inf, math.inf)
            # Early visits weigh more than late ones, so count them as an effective number.
            weights = sums.slots.visits / max(sums.slots.visits.sum(), 1e-300)
            squares = (weights**2 / np.maximum(sums.hits, 1)).sum()
            visit_cost = self.horizon * self.lanes * squares or math.inf
            rung = _Rung(self.run.sampler, record, steps * self.lanes / sums.exits, visit_cost)
            if late_share(sums) < self.options.tolerance / _LATE:
                break
            self.horizon *= 2
        return rung

    def settle(self, rung: _Rung, longest_round: int) -> TwoPhases:
        """The sampler of the main run."""
        horizon = int(rung.sampler.edges[-1])
        balance = math.sqrt(_DEARER * rung.exit_cost / rung.visit_cost) or 1.0
        steps = min(max(horizon * balance, self.mixing * _DECORRELATED), longest_round - horizon)
        extent = rung.record.snapshot[1]
        extent = extent[np.isfinite(extent)]
        low, span = (extent.min(), np.ptp(extent)) if extent.size else (0.0, 0.0)
        if not self.whole and isinstance(rung.sampler.absorbed, Below):
            low = rung.sampler.absorbed.bound
        width = _HEADROOM * float(span) / CELLS
        width = max(math.ceil(width), 1) if self.whole else width or 1.0
        cells, cycle = np.array([low, width], float), np.int32(_in_blocks(steps))
        return dataclasses.replace(rung.sampler, cycle_steps=cycle, cells=cells)
