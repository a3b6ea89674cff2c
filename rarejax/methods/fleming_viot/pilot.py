"""Choose Fleming-Viot's absorption set, its horizon, and how the work is shared by its phases.

A higher bound on the level makes exits rarer and the event easier to reach from them. If an exit
costs c₁ transitions and a visit to the event c₂, the best split gives a relative variance of about
(√c₁ + √c₂)² per transition. The pilot tries a ladder of bounds and keeps the cheapest.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core.pytree import PyTree, struct
from rarejax.engine.run import Job, Record, Run
from rarejax.markov.model import shaped
from rarejax.markov.problem import Problem, trace_number
from rarejax.methods.ensemble.pilot import level_shape
from rarejax.methods.ensemble.tails import at_rest
from rarejax.methods.fleming_viot.excursions import late_share, summed
from rarejax.methods.fleming_viot.sampler import CELLS, FlemingViot, slot_edges
from rarejax.methods.options import Options

_LEAST_ROUNDS = 10
_DEARER = 2.5  # the time of a particle's step over that of a chain's


@struct
class Below:
    """The states whose level, summed over its coordinates, is under `bound`."""

    problem: Problem
    bound: Any

    def __call__(self, state: PyTree) -> Array:
        return self.problem.height(state) < jnp.asarray(self.bound, float)


def absorption_set(problem: Problem, absorbed: Any) -> Any:
    """A function of the state, from one or from a bound on the level."""
    if callable(absorbed):
        return trace_number("absorbed", absorbed, shaped(problem.model.init))
    if problem.level is None:
        raise ValueError("absorbed is a number, a bound on the level, so give level too")
    return Below(problem, absorbed)


class _Rung(NamedTuple):
    sampler: FlemingViot
    record: Record
    exit_cost: float
    visit_cost: float

    @property
    def cost(self) -> float:
        return math.sqrt(self.exit_cost) + math.sqrt(_DEARER * self.visit_cost)


def choose(problem: Problem, options: Options, job: Job) -> tuple[FlemingViot, int]:
    """Run the pilot. Returns one population, and how many of them to run."""
    populations, particles = options.layout(options.lanes, 4096)
    sampler = FlemingViot(
        problem,
        absorption_set(problem, math.inf if options.absorbed is None else options.absorbed),
        np.bool_(options.absorbed is not None),
        np.int32(16),
        slot_edges(0),
        np.int32(options.resample_every or 0),
        np.array([0.0, 1.0]),
        particles,
        options.survival == "excursions",
    )
    pilot = _Pilot(sampler, options, job, max(populations // 8, 2))
    heights = pilot.warm_up()
    rungs = pilot.ladder(heights) if options.absorbed is None else pilot.given()
    if not rungs:  # no exit was seen
        horizon = 0 if options.absorbed is None else 64
        return dataclasses.replace(sampler, edges=slot_edges(horizon)), populations
    # Visits come in clusters, so they cost more than they seem to: a near tie goes to the higher.
    best = [rung for rung in rungs if rung.cost <= 1.15 * min(own.cost for own in rungs)][-1]
    return pilot.settle(best, job.left // (populations * particles * _LEAST_ROUNDS)), populations


class _Pilot:
    def __init__(self, sampler: FlemingViot, options: Options, job: Job, populations: int) -> None:
        self.run, self.options = Run(sampler, populations, job), options
        self.floor = job.left - job.limit * (0.1 if options.max_steps is None else 0.25)
        self.lanes = populations * sampler.particles
        self.whole = sampler.problem.level is None or level_shape(sampler.problem).dtype.kind != "f"
        self.horizon, self.mixing = 64, 16

    @property
    def room(self) -> int:
        """The steps of each lane that the pilot may still take."""
        return int(self.run.job.left - self.floor) // self.lanes

    def warm_up(self) -> np.ndarray:
        """Run the chains until their levels stop moving, and return those."""
        heights, before, reserve = np.zeros(1), None, self.room * 3 // 4
        while self.room - (steps := max(self.run.length // 32 * 16, 16)) > reserve:
            record = self.run.extend(steps)
            assert record is not None
            heights = np.clip(record.snapshot[0].astype(float).ravel(), -1e30, 1e30)
            spread = np.sqrt(record.spread.mean(axis=0))
            now = np.array([[heights.mean(), *0 * spread], [heights.std(), *spread]])
            self.mixing = self.run.length
            if self.run.length > 64 and before is not None and at_rest(before, now):
                break
            before = now
        return heights

    def given(self) -> list[_Rung]:
        """Try the user's set, for ever longer until it is left often enough."""
        steps = max(self.mixing, 64)
        rungs: list[_Rung] = []
        while (rung := self._try(self.run.sampler.absorbed, steps)) is not None:
            rungs = [rung] if math.isfinite(rung.exit_cost) else rungs
            if rung.record.sums.exits.sum() >= 30:
                break
            steps *= 4
        return rungs

    def ladder(self, heights: np.ndarray) -> list[_Rung]:
        """Try bounds from the median level upward, while they can still be the cheapest."""
        median, high = np.quantile(heights, [0.5, 0.9], method="lower")
        above = heights[heights > median]
        bound = above.min() if len(above) else median
        rise, steps = (high - median) or heights.std() or 1.0, 64
        rungs: list[_Rung] = []
        while rung := self._try(Below(self.run.sampler.problem, float(bound)), steps):
            if math.isinf(rung.exit_cost):
                break
            if rungs:
                fall = math.log(rung.exit_cost / rungs[-1].exit_cost)
                rise *= np.clip(1.5 / max(fall, 0.1), 0.5, 2)
            rungs.append(rung)
            if 3 * math.sqrt(rung.exit_cost) > min(own.cost for own in rungs):
                break
            bound += math.ceil(rise) if self.whole else rise
            steps = max(int(300 * rung.exit_cost / self.lanes), 64)
        return rungs

    def _try(self, absorbed: Any, steps: int) -> _Rung | None:
        """One round, repeated with twice the horizon until the excursions fit."""
        rung, self.horizon = None, max(self.horizon // 2, 32)
        while steps + self.horizon <= self.room:
            changes = {"cycle_steps": np.int32(steps), "edges": slot_edges(self.horizon)}
            self.run.use(dataclasses.replace(self.run.sampler, absorbed=absorbed, **changes))
            record = self.run.extend(steps)
            assert record is not None
            sums = summed(record)
            if not sums.exits:
                return _Rung(self.run.sampler, record, math.inf, math.inf)
            # Early visits weigh more than late ones, so count them as an effective number.
            weights = sums.slots.visits / max(sums.slots.visits.sum(), 1e-300)
            squares = (weights**2 / np.maximum(sums.hits, 1)).sum()
            visit_cost = self.horizon * self.lanes * squares or math.inf
            rung = _Rung(self.run.sampler, record, steps * self.lanes / sums.exits, visit_cost)
            if late_share(sums) < self.options.tolerance / 40:
                break
            self.horizon *= 2
        return rung

    def settle(self, rung: _Rung, longest_round: int) -> FlemingViot:
        """The sampler of the main run."""
        horizon = int(rung.sampler.edges[-1])
        balance = math.sqrt(_DEARER * rung.exit_cost / rung.visit_cost) or 1.0
        steps = min(max(horizon * balance, self.mixing / 4), longest_round - horizon)
        extent = rung.record.snapshot[1]
        extent = extent[np.isfinite(extent)]
        low, span = (extent.min(), np.ptp(extent)) if extent.size else (0.0, 0.0)
        if not self.whole and isinstance(rung.sampler.absorbed, Below):
            low = rung.sampler.absorbed.bound
        width = 1.5 * float(span) / CELLS
        width = max(math.ceil(width), 1) if self.whole else width or 1.0
        return dataclasses.replace(
            rung.sampler,
            cycle_steps=np.int32(max(steps // 16, 1) * 16),
            cells=np.array([low, width], float),
        )
