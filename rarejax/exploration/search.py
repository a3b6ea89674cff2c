"""Search around a run: how much of the answer does it miss, and where is the chain slow?

The search has two passes. The first goes along each quantity alone, far deeper than the event, for
rare costs, traps and second modes. The second goes along each quantity at every height of the
level, as deep as can matter to the estimate, for routes to the event.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rarejax.core import rows
from rarejax.core.pytree import PyTree, replaced
from rarejax.engine.influence import influential_numbers
from rarejax.engine.job import Job
from rarejax.engine.run import Run
from rarejax.engine.segment import Record, merge
from rarejax.engine.serving.kernels import each
from rarejax.exploration import slow_regions
from rarejax.exploration.cells import BANDS
from rarejax.exploration.leaps import find_mirrors
from rarejax.exploration.quantities import FIRST_NUMBER, HEIGHT, MARK, EventSides, number_names
from rarejax.exploration.sampler import Reach, Search
from rarejax.exploration.slow_regions import SlowRegion
from rarejax.exploration.stages import Resolution, Stages, fit_cells, new_sampler, started
from rarejax.markov.problem import Problem
from rarejax.markov.questions.deadline import Deadline
from rarejax.methods.options import LARGE, SMALL

# A run samples a way if it can expect this many visits to it.
_VISITS = 16
# Routes are followed down to exp(-14) of the estimate, since a rare state may be a lasting one.
_BELOW_ESTIMATE = 14.0
# Costs, traps and modes are looked for down to exp(-140) of it, which is 1e-60.
_FAR_BELOW_ESTIMATE = 140.0
# The least steps of a pass. One that still gets further may take 16 times as many in any case.
_LEAST_STEPS = 256
# In the second pass a quantity has at least this many bands, and the level as many heights.
_COARSEST = 12


class Route(NamedTuple):
    """A way to the event that a run does not sample."""

    share: float
    """Of the answer."""
    state: PyTree = None
    name: str | None = None
    """That of the number of the state which is unusual on it."""


def reserve(limit: int) -> int:
    """The transitions that a run with this budget must leave for the search."""
    return min(16 * _LEAST_STEPS * LARGE, limit // 20)


def reach_of(run: Run, kept_steps: float, mirrors: np.ndarray | None) -> Reach:
    """What a run samples in so many steps. `mirrors` are the search's."""
    sampler = run.sampler
    if isinstance(sampler, Search):
        return Reach(in_all=sampler.cells.deepest)
    bins = sampler.bins.count if hasattr(sampler, "bins") else BANDS if sampler.splits else 1
    least = np.float32(
        math.log(_VISITS * bins / (kept_steps * run.populations * sampler.particles))
    )
    leaps = sampler.branches and (mirrors is None or sampler.mirror is not None)
    return Reach(least, np.float32(-np.inf) if leaps else least, by_height=np.bool_(sampler.splits))


def _log_gain(run: Run, sums: Record) -> np.ndarray:
    """The logarithm of what each population earned in a step."""
    with np.errstate(divide="ignore"):
        logs = np.log(np.abs(sums.gain) / sums.steps.clip(1) / run.sampler.weight)
    return logs + sums.exponent * math.log(2)


def _log_mean(logs: np.ndarray) -> float:
    return float(np.logaddexp.reduce(logs) - math.log(len(logs)))


def _unsampled_share(sums: Record) -> float:
    gain = math.ldexp(np.abs(sums.gain).sum(), sums.exponent)
    return min(float(sums.sums.sum()) / gain, 1.0) if gain else 0.0


class Exploration:
    """The search around one run. `problem` has that run's level, if it has one.

    `kept` are the run's records after its burn-in. What is below `negligible` of the answer is not
    looked into.
    """

    stages: Stages

    def __init__(
        self, problem: Problem, run: Run, kept: Record, job: Job, negligible: float
    ) -> None:
        if isinstance(model := problem.model, Deadline):  # its attempts then follow one another
            killing = max(model.killing, 1 / model.within)
            problem = dataclasses.replace(problem, model=replaced(model, killing=killing))
        self.problem, self.run, self.kept, self.job = problem, run, kept, job
        self.negligible, self.resolution = negligible, Resolution()
        self.slow: list[SlowRegion] = []
        self.crowded = False
        """Whether the cells had to be made coarser than a main run should have them."""
        self._lightest = 0.0
        self._rarity = -math.inf
        """The logarithm of the weight of the states that give the answer."""
        if kept.gain.any() and not run.span:
            self._rarity = _log_mean(_log_gain(run, kept)) - math.log(kept.peak)

    async def begin(self, growth: float) -> bool:
        """Start from the run's own particles. False if the budget is too small for any search.

        The run is taken to sample what it will when it has grown by the factor `growth`.
        """
        run, problem = self.run, self.problem
        states, log_weights = rows.stack([problem.start()]), np.zeros(1)
        if not run.span:
            lanes, log_weights = run.sample()
            states = rows.lanes_first(lanes)
        mirrors = await find_mirrors(problem, problem.model.visible(run.typical(SMALL)), self.job)
        # The search should cost less than the run, whose steps are several times cheaper.
        long = run.cost(run.length) >= LARGE**2 * _VISITS or not self.kept.gain.any()
        particles = LARGE if long and self.job.left > 8 * LARGE**2 else SMALL
        sampler = replaced(
            started(new_sampler(problem, particles, mirrors), states, log_weights),
            bins=getattr(run.sampler, "bins", None),
            reach=reach_of(run, growth * (self.kept.end - self.kept.start), mirrors),
        )
        if self.kept.peak and not isinstance(problem.model, Deadline):  # whose pay is a weight
            sampler = replaced(
                sampler, reach=sampler.reach._replace(most_earned=2 * self.kept.peak)
            )
        self.stages = Stages(sampler, 1 + long, self.job, self.resolution)
        return await self.stages.begin() and await self._stage(0, 1)

    async def look(self) -> None:
        """Make both passes."""
        stages, run = self.stages, self.run
        earned = run.cost(run.length) / 16 / stages.run.cost(1)
        settling = max(_LEAST_STEPS, run.span or self.kept.start)
        most = max(16 * _LEAST_STEPS, earned, run.span)
        await self._pass(0, _LEAST_STEPS, most, self._finding_more, 1 / 2)
        await self._weigh_slow_regions(most)
        in_use = stages.run.sampler.cells.order[: stages.run.sampler.cells.in_use]
        if isinstance(run.sampler, Search):  # which is itself the second pass
            return
        if self.problem.level is not None and (in_use != HEIGHT).sum() > (MARK in in_use):
            self.resolution.bands, self.resolution.heights = _COARSEST, BANDS
            begun = stages.run.length
            await self._pass(begun, min(settling, most), most, self._rising, 1 / 8)
            await self._weigh_slow_regions(most)
        elif run.span > stages.run.length:
            await self._pass(0, settling, most, self._rising, 1 / 8)

    async def _pass(
        self, begun: int, least: float, most: float, wanted: Callable[[], bool], spare: float
    ) -> None:
        """Double the steps since `begun` up to `least`, and then up to `most` while `wanted`."""
        while (steps := self.stages.run.length - begun) < least or steps < most and wanted():
            if not await self._stage(max(steps, begun and _LEAST_STEPS / 4), spare):
                return

    async def _stage(self, steps: float, spare: float) -> bool:
        stages, resolution = self.stages, self.resolution
        self._before = self.log_gain if stages.run.records else -math.inf
        if math.isfinite(self._rarity):
            resolution.deepest = min(self._rarity, 0) - _FAR_BELOW_ESTIMATE
            resolution.floor = max(min(resolution.floor, 0), resolution.deepest)
        if not await stages.advance(steps, spare):
            return False
        self._lightest = min(self._lightest, stages.cloud.log_weights.min())
        if math.isfinite(log_gain := self.log_gain):
            rarity = log_gain - math.log(merge(stages.run.records).peak)
            self._rarity = max(self._rarity, rarity)
            resolution.floor = rarity - _BELOW_ESTIMATE
        elif math.isfinite(self._rarity):
            resolution.floor = self._rarity - _BELOW_ESTIMATE
        self._share_out(stages.run.sampler.particles)
        return True

    def _share_out(self, particles: int) -> None:
        """Make the cells coarser or finer, so that a bin gets three to seven particles."""
        resolution, each = self.resolution, particles / self.stages.occupied_bins()
        if each < 3 and resolution.bands > _COARSEST:
            resolution.bands //= 2
        elif each < 3 and resolution.heights:
            resolution.heights = max(2 * resolution.heights // 3, _COARSEST)
            self.crowded = resolution.heights < BANDS / 2
        elif each > 7:
            resolution.bands = min(2 * resolution.bands, BANDS * (1 if resolution.heights else 8))

    @property
    def log_gain(self) -> float:
        """The logarithm of what a step earned in the last stage."""
        return _log_mean(_log_gain(self.stages.run, self.stages.last_stage))

    def _finding_more(self) -> bool:
        """Whether the particles still get further, or have met a cost that dwarfs the run's."""
        dwarfs = merge(self.stages.run.records).peak > LARGE * self.kept.peak > 0
        return dwarfs or bool(self.stages.spreading().any())

    def _rising(self) -> bool:
        """Whether the estimate is still growing fast, or the search is still on its way to one."""
        if self.log_gain == -math.inf:
            return bool(self.stages.spreading().any())
        return self.log_gain > self._before + 1

    @property
    def stalled(self) -> bool:
        """Whether the event was not seen, and the particles have stopped getting anywhere new."""
        seen = any(record.gain.any() for record in self.stages.run.records)
        return not seen and not self.stages.spreading().any()

    async def _weigh_slow_regions(self, most_steps: float) -> None:
        if isinstance(self.problem.model, Deadline):  # whose attempts need no long run
            return
        known = {region.row for region in self.slow}
        for suspect in slow_regions.suspects(self.stages, self.negligible, self.run.length / 4)[:4]:
            # After a warm start, the run has outlasted whatever its own chains go through.
            if self.run.starts is not None and suspect.unsampled < 1 / 2:
                continue
            if suspect.row in known or any(math.isinf(region.stay) for region in self.slow):
                continue
            if region := await slow_regions.measure(self.stages, suspect, most_steps):
                self.slow.append(region)

    def change_by(self, region: SlowRegion) -> float:
        """The relative change of the answer, once a slow region has its long-run weight."""
        value = math.ldexp(self.kept.gain.sum() / self.kept.time.sum(), self.kept.exponent)
        time, weight = self.stages.run.holding(self.stages.last_stage), min(region.weight, 1e100)
        later = (value * time + weight * region.gain) / (time + weight * region.time or 1)
        return abs(later / value - 1) if value else float(region.gain or math.isinf(region.stay))

    @property
    def depth(self) -> float:
        """The logarithm of the least weight that was followed."""
        return float(max(self.resolution.deepest, self._lightest))

    async def nearest_miss(self) -> tuple[PyTree, dict[str, Any]]:
        """For an event that was not seen: the state that came nearest, and by what numbers."""
        states, cloud = self.stages.particles()
        states = self.problem.model.visible(states)
        sides = await each(EventSides(self.problem), states)
        if not sides.size:
            advice = "the search has stopped getting anywhere new. Give a level that leads to it"
            return None, {"advice": advice}
        gaps = np.abs(sides[:, 0] - sides[:, 1]).astype(float)
        gaps[~np.isfinite(cloud.log_weights)] = np.inf
        # Of several comparisons, the one that stays furthest from flipping stands in the way.
        column = gaps.min(axis=0).argmax()
        lane = gaps[:, column].argmin()
        varies = np.ptp(sides[:, :, column], axis=0).argmax()
        nearest = sides[lane, 1 - varies, column], sides[lane, varies, column]
        return rows.at(states, lane), {"nearest": nearest}

    def missed_route(self) -> Route:
        """What the run misses of its estimate or, for a tail, of the worst of some points."""
        run, sums = self.stages.run, self.stages.last_stage
        if not merge(run.records).gain.any():
            return Route(0.0)
        # A route that is slow to fill shows best at the end, and one that is seldom hit in the sum.
        share = max(map(_unsampled_share, (sums, merge(run.records))))
        if not self.kept.gain.any():
            share = 1.0
        elif not self.run.span:
            # An unbiased estimate is seldom four times too high, and several seldom all are.
            halves = [merge(run.records[-4:-2]), merge(run.records[-2:])]
            logs = np.concatenate([_log_gain(run, half) for half in halves])
            excess = np.sort(logs)[len(logs) // 4] - _log_mean(_log_gain(self.run, self.kept))
            share = max(share, -math.expm1(-excess) if excess > math.log(4) else 0)
        cloud, bound = self.stages.cloud, -math.inf
        if (split := self.problem.split) and not split.of_event:
            order = np.argsort(-cloud.values[MARK], kind="stable")
            marks, weights = cloud.values[MARK, order], np.exp(cloud.log_weights[order])
            with np.errstate(invalid="ignore"):
                shares = np.cumsum(weights * cloud.unsampled[order]) / np.cumsum(weights)
            points = split.edges[np.isfinite(split.edges)]
            last = np.searchsorted(-marks, -points, side="right") - 1
            shares = np.where(last >= 0, np.nan_to_num(shares[last]), 0)
            if shares.max() > share:
                share, bound = float(shares.max()), points[shares.argmax()]
        return Route(share, *self._example(bound)) if share > self.negligible else Route(share)

    def _example(self, bound: float) -> tuple[PyTree, str | None]:
        """A state on the route, at the event or at a tail's `bound`, and its most unusual number."""
        states, cloud = self.stages.particles()
        with np.errstate(divide="ignore"):
            there = cloud.gain if bound == -math.inf else cloud.values[MARK] >= bound
            scores = cloud.log_weights + np.log(cloud.unsampled + 1e-9) + np.log(there + 1e-300)
        lane, names = scores.argmax(), number_names(self.problem)
        state = self.problem.model.visible(rows.at(states, lane))
        # That is the number in which it differs most from the run's own particles at any height.
        usual = rows.flatten(self.problem.model.visible(rows.lanes_first(self.run.sample()[0])))
        return state, self._oddest(state, usual, names)

    def _oddest(self, state: PyTree, usual: np.ndarray, names: list[str]) -> str | None:
        matter = influential_numbers(self.problem)
        own, usual = rows.flatten(rows.stack([state]))[0, matter], usual[:, matter]
        tails = np.minimum((usual >= own).mean(axis=0), (usual <= own).mean(axis=0))
        cells = self.stages.run.sampler.cells
        tails[~np.isin(FIRST_NUMBER + np.arange(len(names)), cells.order[: cells.in_use])] = 1
        return names[tails.argmin()] if len(names) > 1 and tails.min() < 1 else None

    def main_sampler(self, problem: Problem, particles: int | None) -> Search:
        """A population for a main run on the search's last cells, which starts afresh."""
        stages, searched = self.stages, self.stages.run.sampler
        resolution = dataclasses.replace(self.resolution, deepest=self.resolution.floor)
        cells = fit_cells(problem, stages.cloud, resolution, 1 / 16)
        sampler = new_sampler(problem, particles or searched.particles, searched.mirror)
        return replaced(sampler, bins=searched.bins, cells=cells, faults_above=cells.deepest)
