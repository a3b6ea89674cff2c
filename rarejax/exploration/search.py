"""Search around a run, in two passes.

The first goes along each quantity alone, far deeper than the event, for rare costs, traps and
second modes. The second goes along each quantity at every height of the level, as deep as can
matter to the estimate, for routes to the event.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from rarejax.core.pytree import replaced
from rarejax.engine.job import Job
from rarejax.engine.run import Run
from rarejax.engine.segment import Record, merge
from rarejax.exploration import huge_costs, shares, slow_regions
from rarejax.exploration.huge_costs import HUGE
from rarejax.exploration.preparation import STEP_COST, USUAL_STEPS, killed, sampler_around
from rarejax.exploration.quantities import HEIGHT, MARK
from rarejax.exploration.sampler import Search
from rarejax.exploration.shares import log_gain
from rarejax.exploration.slow_regions import SlowRegion
from rarejax.exploration.stages import Cloud, Resolution, Stages, fit_cells, new_sampler
from rarejax.exploration.suspects import find_suspects
from rarejax.markov.problem import Problem
from rarejax.markov.questions.deadline import Deadline

# Routes are followed down to exp(-14) of the estimate, since a rare state may be a lasting one.
_BELOW_ESTIMATE = 14.0
# Costs, traps and modes are looked for down to exp(-140) of it, which is 1e-60.
_FAR_BELOW_ESTIMATE = 140.0
# A pass takes at least this many steps.
_LEAST_STEPS = 256
# The more quantities there are, the fewer steps a pass may take. Plain chains leave all the
# climbing to the search, so around them that limit does not fall below this.
_STEPS_AROUND_PLAIN_CHAINS = 2048
# The way to a huge cost is followed along this many quantities at once.
_MOST_FOLLOWED = 4
# Weight takes longer to reach a state the rarer that is. At the search's full depth, a queue needs
# some tens of its burn-ins, so a huge cost is followed for up to this many.
_BURN_INS_TO_FILL = 32
# A chain that settles at once still needs time to get that deep, and is given up to so many steps.
_STEPS_TO_FILL = 4 * USUAL_STEPS
# A part of the answer is looked into down to this fraction of a negligible one, since the weight of
# a band can be ten times off, and holding times there may be longer than usual.
_SAFETY = 1 / 32


class Exploration:
    """The search around one run. `problem` has that run's level, if it has one.

    `kept` sums the run's records after its burn-in. What is below the share `negligible` of the
    answer is not looked into.
    """

    stages: Stages
    first_cloud: Cloud
    """The particles at the end of the first pass."""
    _most_steps: float
    """The most steps of an ordinary pass."""

    def __init__(
        self, problem: Problem, run: Run, kept: Record, job: Job, negligible: float
    ) -> None:
        self.problem, self.run, self.kept, self.job = killed(problem), run, kept, job
        self.negligible, self.resolution = negligible, Resolution()
        self.slow: list[SlowRegion] = []
        self.delay = 0.0
        """The steps until a late comparison flipped; infinite if the budget ended on the way."""
        self.depth = 0.0
        """The logarithm of the least weight that was followed."""
        self._out_of_budget = False
        self._log_gains: list[float] = []
        """Those of the stages so far."""
        self._rarity = -math.inf
        """The logarithm of the weight of the states that give the answer."""
        if kept.gain.any() and not run.span:
            self._rarity = log_gain(run, kept) - math.log(kept.peak)

    async def search(self, growth: float) -> bool:
        """Make both passes. False if the budget is too small for any search.

        The run is taken to sample what it will when it has grown by the factor `growth`.
        """
        around = await sampler_around(self.problem, self.run, self.kept, growth, self.job)
        self.stages = Stages(*around, self.job, self.resolution)
        if not (await self.stages.begin() and await self._stage(0, spare=1)):
            return False
        self._most_steps = self._usual_limit()
        await self._pass(0, _LEAST_STEPS, self._most_steps, self._finds_more)
        await self._later_passes()
        return True

    @property
    def _looks_for_costs(self) -> bool:
        """Whether the run has earned something in a step, which another cost may dwarf."""
        return bool(self.kept.peak) and not self.run.span

    async def _later_passes(self) -> None:
        stages, run, most = self.stages, self.run, self._most_steps
        await self._wait_for_timers()
        await self._weigh_slow_regions(most)
        self.first_cloud = stages.cloud
        if self._looks_for_costs:
            await self._weigh_huge_costs()
        if isinstance(run.sampler, Search) and self.unsampled_share() < self.negligible:
            return  # such a run is itself a second pass
        settling = min(max(_LEAST_STEPS, run.span or self.kept.start), most / 2)
        if self.problem.level is not None and set(stages.rows_in_use) - {HEIGHT, MARK}:
            self.resolution.use_heights()
            await self._pass(stages.run.length, settling, most, self._rises)
            await self._weigh_slow_regions(most)
        elif run.span:
            await self._pass(0, settling, most, self._rises)

    def _usual_limit(self) -> float:
        """The most steps of a pass. After a long run, the two may take half as long as it did."""
        run = self.run
        paid_for = run.cost(run.length) / STEP_COST / self.stages.run.cost(1) / 2
        if not run.sampler.splits:  # a chain that is slow to settle is slow to cross a barrier too
            paid_for = max(paid_for, min(4 * self.kept.start, STEP_COST * paid_for / 2))
        least = 0 if run.sampler.splits else _STEPS_AROUND_PLAIN_CHAINS
        return max(max(USUAL_STEPS, paid_for) / self._width, 2 * run.span, least)

    @property
    def _huge(self) -> float:
        """A step that earns more than this dwarfs every step of the run."""
        return HUGE * self.kept.peak

    async def _weigh_huge_costs(self) -> None:
        """Go on while a cost that dwarfs the run's may yet turn out to matter."""
        stages = self.stages
        unmet = huge_costs.unmet_conditions(stages)
        possible = await huge_costs.possible_gain(stages) if len(unmet) else 0.0
        fills_in = lambda: self._is_filling_in(max(possible, self._most_earned))
        most = max(_STEPS_TO_FILL, _BURN_INS_TO_FILL * self.kept.start)
        if len(stages.rows_in_use) <= _MOST_FOLLOWED:
            await self._pass(0, 0, most, fills_in)
        else:
            await self._approach(unmet, most, fills_in)
            if huge_costs.has_been_paid(stages, self._huge):
                # The weight arrives unevenly at first, so a whole pass comes before any verdict.
                toward_payers = huge_costs.rows_toward_payers(stages, self._huge)
                await self._follow(toward_payers, USUAL_STEPS, most, fills_in)
        if self._out_of_budget and fills_in():
            self.delay = math.inf

    async def _approach(self, unmet: np.ndarray, most: float, fills_in: Callable[[], bool]) -> None:
        """Follow the conditions that no particle has met, until one pays a huge cost."""
        usual_end = self.stages.run.length + USUAL_STEPS

        def is_ahead() -> bool:
            """Forced comparisons may not show a cost, so an ordinary pass looks for it too."""
            if huge_costs.has_been_paid(self.stages, self._huge):
                return False
            return self.stages.run.length < usual_end and self._finds_more() or fills_in()

        if len(unmet) and is_ahead():
            await self._follow(unmet, _LEAST_STEPS, most, is_ahead)

    def _is_filling_in(self, gain: float) -> bool:
        """Whether weight is still on its way to a step that earns so much, if that is huge.

        It is if what huge costs pay has just grown by a factor of e, or if particles that are heavy
        enough for this gain to matter still get further than before.
        """
        stages, huge, of_the_run = self.stages, self._huge, self._log_gain_of_the_run()
        if gain <= huge:
            return False
        *log_paid_before, log_paid = (huge_costs.log_paid(cloud, huge) for cloud in stages.clouds)
        if log_paid > of_the_run + math.log(self.negligible / _SAFETY):
            return False  # it is known to matter
        least_log_paid = of_the_run + math.log(self.negligible * _SAFETY)
        if log_paid > max(least_log_paid, max(log_paid_before) + 1):
            return True
        floor = max(least_log_paid - math.log(gain), self.resolution.deepest)
        return stages.spreads(floor, stages.rows_in_use)

    async def _follow(
        self, quantity_rows: np.ndarray, least: float, most: float, wanted: Callable[[], bool]
    ) -> None:
        """Give all particles to the first few of these quantities, in a pass of their own.

        Spread over many quantities, they climb slowly and arrive with far too little weight.
        """
        resolution, bands = self.resolution, self.resolution.bands
        resolution.rows = quantity_rows[:_MOST_FOLLOWED]
        await self._pass(self.stages.run.length, least, most, wanted)
        resolution.rows, resolution.bands = None, bands

    async def _wait_for_timers(self) -> None:
        """Go on past the usual limit while weight that matters nears a comparison."""
        stages, usual = self.stages, self.stages.run.length
        if isinstance(self.problem.model, Deadline):  # The passes last as long as a whole attempt.
            return
        while math.isfinite(self._rarity) and stages.nears_a_comparison(
            self._rarity - _BELOW_ESTIMATE
        ):
            affordable = min(self.job.left, self.job.limit / 8) / stages.run.cost(1)
            if stages.run.length > affordable or not await self._stage(stages.run.length, 1 / 2):
                self.delay = math.inf
                return
        self.delay = stages.run.length / 4 * (stages.run.length > max(usual, USUAL_STEPS))

    @property
    def _width(self) -> float:
        """About what a step of the search costs, over one with only a few quantities."""
        return max(len(self.stages.rows_in_use) / 4, 1)

    async def _pass(
        self, begun: int, least: float, most: float, wanted: Callable[[], bool]
    ) -> None:
        """Double the steps since `begun` up to `least`, and then up to `most` while `wanted`."""
        # Without heights the particles are to get further, so the bands reach well beyond them.
        spare = 1 / 8 if self.resolution.heights else 1 / 2
        while (steps := self.stages.run.length - begun) < least or 2 * steps <= most and wanted():
            if not await self._stage(max(steps, _LEAST_STEPS / 4 if begun else 0), spare):
                return

    async def _stage(self, steps: float, spare: float) -> bool:
        stages, resolution = self.stages, self.resolution
        if math.isfinite(self._rarity):
            resolution.deepest = min(self._rarity, 0) - _FAR_BELOW_ESTIMATE
        if not await stages.advance(steps, spare):
            self._out_of_budget = True
            return False
        self.depth = float(max(min(self.depth, stages.cloud.log_weights.min()), resolution.deepest))
        self._log_gains.append(log_gain(stages.run, stages.last_stage))
        rarity = self._rarity
        if math.isfinite(self._log_gains[-1]):
            rarity = self._log_gains[-1] - math.log(self._most_earned)
        self._rarity = max(self._rarity, rarity)
        resolution.floor = max(rarity - _BELOW_ESTIMATE, resolution.deepest)
        resolution.adapt(stages.run.sampler.particles / stages.occupied_bins())
        return True

    def unsampled_share(self) -> float:
        """The share of the answer that comes by ways which the run does not sample."""
        return shares.unsampled_share(self.stages, self._log_gain_of_the_run())

    def _log_gain_of_the_run(self) -> float:
        return shares.expected_log_gain(self.stages, self.run, self.kept)

    def _finds_more(self) -> bool:
        """Whether the particles still get further, or have met a cost that dwarfs the run's."""
        return self._has_met_a_huge_cost() or self.stages.spreads()

    def _has_met_a_huge_cost(self) -> bool:
        return self._most_earned > self._huge > 0

    @property
    def _most_earned(self) -> float:
        """In one step of the search."""
        return float(merge(self.stages.run.records).peak)

    def _rises(self) -> bool:
        """Whether the estimate is still growing fast, or the search is still on its way to one."""
        before, now = self._log_gains[-2:]
        return now > before + 1 if math.isfinite(now) else self.stages.spreads()

    @property
    def stalled(self) -> bool:
        """Whether the event was not seen, and the particles have stopped getting anywhere new."""
        moving = self.stages.spreads() or self.stages.nears_a_comparison(-math.inf)
        return max(self._log_gains) == -math.inf and not moving

    async def _weigh_slow_regions(self, most_steps: float) -> None:
        if isinstance(self.problem.model, Deadline):  # whose attempts need no long run
            return
        brief = self.run.length / 4
        run_gain = math.exp(self._log_gain_of_the_run())
        stages, least_share = self.stages, _SAFETY * self.negligible
        suspects = find_suspects(stages, stages.clouds, least_share, brief, run_gain)
        # After a warm start, a run has outlasted whatever its own chains go through.
        suspects = [x for x in suspects if self.run.starts is None or not x.entered]
        for suspect in suspects[: math.ceil(4 / self._width)]:
            known = any(
                x.row == suspect.row and x.gain_share >= suspect.gain_share for x in self.slow
            )
            if known or any(math.isinf(region.stay) for region in self.slow):
                continue
            if region := await slow_regions.measure(stages, suspect, most_steps, brief):
                self.slow.append(region)

    def main_sampler(self, problem: Problem, particles: int | None) -> Search:
        """A population for a main run on the search's last cells, which starts afresh."""
        searched = self.stages.run.sampler
        resolution = dataclasses.replace(self.resolution, deepest=self.resolution.floor)
        cells = fit_cells(problem, self.stages.cloud, resolution, spare=1 / 16)
        sampler = new_sampler(
            problem, particles or searched.particles, searched.mirror, searched.joint_proposal
        )
        return replaced(sampler, bins=searched.bins, cells=cells, faults_above=cells.deepest)
