"""Search around a run, in two passes.

The first goes along each quantity alone, far deeper than the event, for rare costs, traps and
second modes. The second goes along each quantity at every height of the level, as deep as can
matter to the estimate, for routes to the event.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from rarejax.core import rows
from rarejax.core.pytree import replaced
from rarejax.engine.influence import influential_numbers
from rarejax.engine.job import Job
from rarejax.engine.joint_draws import RareRanges
from rarejax.engine.run import Run
from rarejax.engine.segment import Record, merge
from rarejax.exploration import slow_regions
from rarejax.exploration.cells import BANDS
from rarejax.exploration.comparisons import is_indicator
from rarejax.exploration.leaps import find_mirrors
from rarejax.exploration.quantities import HEIGHT, MARK
from rarejax.exploration.rare_ranges import find_rare_ranges
from rarejax.exploration.sampler import Reach, Search
from rarejax.exploration.slow_regions import SlowRegion
from rarejax.exploration.stages import Cloud, Resolution, Stages, fit_cells, new_sampler, started
from rarejax.exploration.suspects import find_suspects
from rarejax.exploration.trial_steps import has_many_draws
from rarejax.markov.model import shaped
from rarejax.markov.problem import Problem
from rarejax.markov.questions.deadline import Deadline
from rarejax.methods.options import LARGE, SMALL

# A run samples a way if it can expect this many visits to it. That is counted for one particle of
# the search, and a cell has several, so the true count is larger.
_VISITS = 4
# Routes are followed down to exp(-14) of the estimate, since a rare state may be a lasting one.
_BELOW_ESTIMATE = 14.0
# Costs, traps and modes are looked for down to exp(-140) of it, which is 1e-60.
_FAR_BELOW_ESTIMATE = 140.0
# A pass takes at least the first number of steps. While it still finds more it may take the
# second, or more after a long run.
_LEAST_STEPS, _USUAL_STEPS = 256, 4096
# The more quantities there are, the fewer steps a pass may take. Plain chains leave all the
# climbing to the search, so around them that limit does not fall below this.
_STEPS_AROUND_PLAIN_CHAINS = 2048
# A step of the search takes about as long as this many of a run's.
_STEP_COST = 16
# A cost is huge if it is this many times the largest that the run has seen.
HUGE = 1000
# The way to such a cost is followed along this many quantities at once.
_MOST_FOLLOWED = 4


def reserve(limit: int) -> int:
    """The transitions that a run with this budget must leave for the search."""
    return min(_USUAL_STEPS * LARGE, limit // 20)


def log_gains(run: Run, sums: Record) -> np.ndarray:
    """For each population, the logarithm of what it earned in a step."""
    with np.errstate(divide="ignore"):
        logs = np.log(np.abs(sums.gain) / sums.steps.clip(1) / run.sampler.weight)
    return logs + sums.exponent * math.log(2)


def log_gain(run: Run, sums: Record) -> float:
    """The same for the mean of all populations."""
    return float(np.logaddexp.reduce(log_gains(run, sums)) - math.log(run.populations))


def _reach(run: Run, kept: Record, growth: float, mirrors: np.ndarray | None) -> Reach:
    """What a run will sample when it has grown by some factor. `mirrors` are the search's."""
    sampler = run.sampler
    # What an attempt with a deadline earns is its weight, which says nothing of its state.
    most_earned = 2 * kept.peak if not isinstance(sampler.problem.model, Deadline) else 0
    reach = Reach(most_earned=most_earned or np.inf, by_height=np.bool_(sampler.splits))
    if isinstance(sampler, Search):
        return reach._replace(in_all=sampler.cells.deepest)
    bins = sampler.bins.count if hasattr(sampler, "bins") else BANDS if sampler.splits else 1
    visits_to_a_bin = growth * kept.steps.sum() * sampler.particles / bins
    least = np.float32(math.log(_VISITS / visits_to_a_bin))
    takes_the_same_leaps = sampler.branches and (mirrors is None or sampler.mirror is not None)
    return reach._replace(
        in_a_bin=least,
        in_a_step=reach.in_a_step if takes_the_same_leaps else least,
        in_a_joint_step=reach.in_a_joint_step if getattr(sampler, "lists", False) else least,
    )


def _affords_large_populations(job: Job) -> bool:
    return job.limit > _STEP_COST * _USUAL_STEPS * LARGE


def _blank(
    problem: Problem,
    run: Run,
    job: Job,
    mirrors: np.ndarray | None = None,
    ranges: RareRanges | None = None,
    large: bool = False,
) -> tuple[Search, int]:
    """The search's sampler, and its count of populations.

    An event that plain chains have seen is searched by one population, and a rare one by two.
    Their size is small where that will do, unless `large` is set.
    """
    rare = run.sampler.splits or run.records and not any(x.gain.any() for x in run.records)
    # With several numbers, a small population's bands get too wide for it to climb them.
    several_numbers = influential_numbers(problem).sum() > 1
    large = (large or rare or several_numbers) and _affords_large_populations(job)
    sampler = new_sampler(problem, LARGE if large else SMALL, mirrors, ranges)
    return replaced(sampler, bins=getattr(run.sampler, "bins", None)), 2 if rare else 1


async def compile_search(problem: Problem, run: Run) -> None:
    """Compile the search ahead of time, unless that depends on trial steps not yet taken."""
    if not has_many_draws(problem):
        idle = Job(np.zeros(2, np.uint32), run.job.limit, run.job.progress, run.job.seat)
        await Run(*_blank(_killed(problem), run, idle), idle).compile()


def _killed(problem: Problem) -> Problem:
    """With a deadline, the search follows the chain that is killed and starts again."""
    if not isinstance(model := problem.model, Deadline):
        return problem
    killing = max(model.killing, 1 / model.within)
    return dataclasses.replace(problem, model=replaced(model, killing=killing))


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
        self.problem, self.run, self.kept, self.job = _killed(problem), run, kept, job
        self.negligible, self.resolution = negligible, Resolution()
        self.slow: list[SlowRegion] = []
        self.delay = 0.0
        """The steps until a late comparison flipped; infinite if the budget ended on the way."""
        self.depth = 0.0
        """The logarithm of the least weight that was followed."""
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
        if not await self._first_pass(growth):
            return False
        if self._needs_more_particles() and not await self._first_pass(growth, large=True):
            return False
        await self._later_passes()
        return True

    async def _first_pass(self, growth: float, large: bool = False) -> bool:
        """Start from the run's own particles. False if the budget is too small."""
        run, problem, job = self.run, self.problem, self.job
        states, log_weights = rows.stack([problem.start()]), np.zeros(1)
        if not run.span:
            lanes, log_weights = run.sample()
            states = rows.lanes_first(lanes)
        typical = problem.model.visible(run.typical(SMALL))
        mirrors = await find_mirrors(problem, typical, job)
        ranges = await find_rare_ranges(problem, typical, job)
        sampler, populations = _blank(problem, run, job, mirrors, ranges, large)
        sampler = started(sampler, states, log_weights)
        sampler = replaced(sampler, reach=_reach(run, self.kept, growth, mirrors))
        self.stages = Stages(sampler, populations, job, self.resolution)
        if not (await self.stages.begin() and await self._stage(0, spare=1)):
            return False
        self._most_steps = self._usual_limit()
        await self._pass(0, _LEAST_STEPS, self._most_steps, self._finds_more)
        return True

    def _needs_more_particles(self) -> bool:
        """Whether a small population has met a huge cost, or has stopped short of a possible one.

        Far from the usual states, a small population's bands are several states wide. The weights
        that it finds there can be 1,000 times too low.
        """
        search, job = self.stages.run, self.job
        if search.sampler.particles == LARGE or not _affords_large_populations(job):
            return False
        if job.left < search.cost(_USUAL_STEPS) * LARGE / SMALL or not self._looks_for_costs:
            return False
        return self._has_met_a_huge_cost() or bool(len(self._unmet_conditions_of_a_cost()))

    @property
    def _looks_for_costs(self) -> bool:
        """Whether the run has earned something in a step, which another cost may dwarf."""
        return bool(self.kept.peak) and not self.run.span

    async def _later_passes(self) -> None:
        stages, run, most = self.stages, self.run, self._most_steps
        await self._wait_for_timers()
        await self._weigh_slow_regions(most)
        self.first_cloud = stages.cloud
        if self._looks_for_costs and len(stages.rows_in_use) > _MOST_FOLLOWED:
            await self._follow_unmet_conditions()
            await self._follow_a_huge_cost()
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
        paid_for = run.cost(run.length) / _STEP_COST / self.stages.run.cost(1) / 2
        if not run.sampler.splits:  # a chain that is slow to settle is slow to cross a barrier too
            paid_for = max(paid_for, min(4 * self.kept.start, _STEP_COST * paid_for / 2))
        least = 0 if run.sampler.splits else _STEPS_AROUND_PLAIN_CHAINS
        return max(max(_USUAL_STEPS, paid_for) / self._width, 2 * run.span, least)

    async def _follow(self, quantity_rows: np.ndarray, wanted: Callable[[], bool]) -> None:
        """Give all particles to the first few of these quantities, in a pass of their own.

        Spread over many quantities, they climb slowly and arrive with far too little weight.
        """
        resolution, bands = self.resolution, self.resolution.bands
        resolution.rows = quantity_rows[:_MOST_FOLLOWED]
        await self._pass(self.stages.run.length, _LEAST_STEPS, _USUAL_STEPS, wanted)
        resolution.rows, resolution.bands = None, bands

    async def _follow_unmet_conditions(self) -> None:
        """A huge cost may lie behind one, if the first pass ended while it still got further."""
        wanted = lambda: self.stages.spreads() and not self._has_met_a_huge_cost()
        if wanted() and len(unmet := self._unmet_conditions_of_a_cost()):
            await self._follow(unmet, wanted)

    def _unmet_conditions_of_a_cost(self) -> np.ndarray:
        """`Stages.unmet_conditions`, or none if the event is 0 or 1 and so cannot be huge."""
        model, unmet = self.problem.model, self.stages.unmet_conditions()
        if len(unmet) and is_indicator(self.problem.event, model.visible(shaped(model.init))):
            return unmet[:0]
        return unmet

    async def _follow_a_huge_cost(self) -> None:
        """Measure its chance along the quantities that are most unusual where it is paid."""
        stages = self.stages
        is_huge = lambda cloud: cloud.gain > HUGE * self.kept.peak
        if not (clouds := [cloud for cloud in stages.clouds if is_huge(cloud).any()]):
            return
        cloud, payers = clouds[-1], clouds[-1].only(is_huge(clouds[-1]))
        in_use = np.array(stages.rows_in_use)
        heaviest = (payers.log_weights + np.log(payers.gain)).argmax()
        values, there = cloud.values[in_use], payers.parent_values[in_use, heaviest, None]
        log_tails = [
            np.logaddexp.reduce(np.where(beyond, cloud.log_weights, -np.inf), axis=1)
            for beyond in (values >= there, values <= there)
        ]
        # Its weight fills in slowly and unevenly, so this takes all the steps that it may.
        await self._follow(in_use[np.argsort(np.minimum(*log_tails))], lambda: True)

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
        self.delay = stages.run.length / 4 * (stages.run.length > max(usual, _USUAL_STEPS))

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
            return False
        self.depth = float(max(min(self.depth, stages.cloud.log_weights.min()), resolution.deepest))
        self._log_gains.append(log_gain(stages.run, stages.last_stage))
        rarity = self._rarity
        if math.isfinite(self._log_gains[-1]):
            rarity = self._log_gains[-1] - math.log(merge(stages.run.records).peak)
        self._rarity = max(self._rarity, rarity)
        resolution.floor = max(rarity - _BELOW_ESTIMATE, resolution.deepest)
        resolution.adapt(stages.run.sampler.particles / stages.occupied_bins())
        return True

    def unsampled_share(self) -> float:
        """The share of the answer that comes by ways which the run does not sample.

        A route that is slow to fill shows best in the last stage, and one that is seldom hit in the
        whole search. In many dimensions the search reads low, so the run's value counts if larger.
        What the run does sample, it knows better than the search, so no more than that is added.
        """
        search, shares = self.stages.run, np.zeros(self.stages.run.populations)
        sampled = self._log_gain_of_the_run()
        for sums in self.stages.last_stage, merge(search.records):
            with np.errstate(all="ignore"):
                logs = np.log(np.maximum(sums.sums.unsampled_gain, 0) / sums.steps)
                whole = np.maximum(log_gains(search, sums), sampled)
                if math.isfinite(sampled):
                    whole = np.minimum(whole, np.logaddexp(sampled, logs))
                shares = np.fmax(shares, np.exp(logs - whole))
        # A share that only one population has seen is mostly luck, unless it is near 1 or above.
        # The eighth power keeps those, and takes a share of a half to under 0.4%.
        return float(min(max(shares.min(), shares.max() ** 8), 1))

    def _log_gain_of_the_run(self) -> float:
        """The logarithm of what a step of the search would earn, by the run's estimate."""
        model, kept, split = self.problem.model, self.kept, self.problem.split
        if not (isinstance(model, Deadline) and split):
            return -math.inf if self.run.span else log_gain(self.run, kept)
        # Lane 0 of a snapshot holds the weight of the attempts that start again in that step.
        looks = [record.snapshot.log_weights[:, 0] for record in self.stages.run.records[-4:]]
        times = np.minimum(split.edges.astype(float), model.within)
        successes = np.logaddexp.reduce((kept.log_cells - model.killing * times).ravel())
        with np.errstate(divide="ignore"):
            return float(successes + np.log(np.exp(looks).mean() / kept.time.sum()))

    def _finds_more(self) -> bool:
        """Whether the particles still get further, or have met a cost that dwarfs the run's."""
        return self._has_met_a_huge_cost() or self.stages.spreads()

    def _has_met_a_huge_cost(self) -> bool:
        return bool(merge(self.stages.run.records).peak > HUGE * self.kept.peak > 0)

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
        # Far less than a negligible share is looked into, since the weight of a band can be ten
        # times off, and holding times there may be longer than usual.
        stages, least_share = self.stages, self.negligible / 32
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
            problem, particles or searched.particles, searched.mirror, searched.rare_ranges
        )
        return replaced(sampler, bins=searched.bins, cells=cells, faults_above=cells.deepest)
