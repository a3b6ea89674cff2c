"""Look where a run did not go, before it is believed."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rarejax.core.findings import Finding, Kind
from rarejax.diagnostics import attempts, hidden_draws, routes
from rarejax.diagnostics.interval import Verdict, judge_points
from rarejax.diagnostics.listing import Listing
from rarejax.engine.job import Job
from rarejax.engine.run import Run
from rarejax.engine.segment import merge
from rarejax.engine.serving.cores import compiling, meanwhile
from rarejax.engine.serving.hardware import accelerated
from rarejax.engine.serving.server import serve
from rarejax.exploration.charts import Wide
from rarejax.exploration.huge_costs import HUGE
from rarejax.exploration.preparation import compile_search
from rarejax.exploration.quantities import name_of
from rarejax.exploration.sampler import Search
from rarejax.exploration.search import Exploration
from rarejax.exploration.slow_regions import SlowRegion
from rarejax.markov import noise
from rarejax.markov.problem import Problem
from rarejax.markov.questions.deadline import Deadline
from rarejax.markov.questions.hitting import Attempts
from rarejax.methods.options import Options

# A model with up to this many states is listed, which takes 0.03 s. A long run may list 20 times
# as many: one for each of the transitions that the second number gives.
_LISTED, _STEPS_PER_STATE = 500, 200_000
# A part of the answer that is below this share of the tolerance may be missing.
_NEGLIGIBLE = 0.2
# A run must last this many stays in a slow region. To average over a second mode it needs as many
# such runs on end, and if the budget is less, the modes are weighed apart.
_STAYS = 5


class Report(NamedTuple):
    """What an inspection has to say of a run."""

    finding: Finding | None = None
    least_steps: float = 0
    """What any run must last. If that is more than this one has, going on may mend the finding."""
    unsampled: float = 0.0
    """The share of the answer that comes by ways which the run hardly samples."""
    exploration: Exploration | None = None

    def about(self, kind: Kind) -> Finding | None:
        """The finding, if it is of this kind."""
        return self.finding if self.finding and self.finding.kind is kind else None


class Inspector:
    """Inspects the runs of one estimate."""

    def __init__(self, problem: Problem, wide: Wide | None, job: Job, options: Options) -> None:
        self.problem, self.job, self.options = problem, job, options
        self.tolerance = options.tolerance
        """The relative error that matters."""
        self._wide = None if isinstance(problem.model, Deadline) else wide
        self._early: Callable[[], Listing | None] | None = None
        self._listing: Listing | None = None
        self._listed = False
        self._exploration: Exploration | None = None
        self._serves_until = 0.0
        self._missed_cost: Finding | None = None
        self._compiled: Callable[[], None] = lambda: None

    @property
    def _negligible(self) -> float:
        return _NEGLIGIBLE * self.tolerance

    def tighten(self, tolerance: float) -> None:
        """Let relative errors of this size matter too, from the next inspection on."""
        self.tolerance = min(self.tolerance, tolerance)

    def prepare(self) -> None:
        """List a lone question's states on a spare core, while its run compiles."""
        if self._early is None and self.job.seat.alone and self._wide:
            self._early = meanwhile(lambda: serve(Listing.of(self._wide, _LISTED)))

    def prepare_search(self, run: Run) -> None:
        """Compile a lone question's search on a spare core too, if its states cannot be listed."""
        if not self.job.seat.alone or accelerated() or isinstance(run.sampler, Search):
            return

        def compile_it() -> None:
            if not (self._early and (listing := self._early()) and listing.solved):
                serve(compile_search(self._on_the_level_of(run), run))

        self._compiled = meanwhile(compile_it)

    def _on_the_level_of(self, run: Run) -> Problem:
        return dataclasses.replace(self.problem, level=run.sampler.problem.level)

    async def _list(self) -> Listing | None:
        """The graph, as first looked for and again when the run has earned a larger one."""
        if not self._listed:
            with compiling():
                self._listing = self._early() if self._early else None
            self._listing = self._listing if self._early else await Listing.of(self._wide, _LISTED)
            earned = min(self.job.used // _STEPS_PER_STATE, 20 * _LISTED)
            if earned > 2 * _LISTED and not (self._listing and self._listing.solved):
                self._listing = await Listing.of(self._wide, earned) or self._listing
        self._listed = True
        return self._listing

    async def inspect(
        self, run: Run, verdict: Verdict, growth: float, missed_before: float = 0.0
    ) -> Report:
        """Look for a reason to doubt a run or, if it is doubted already, for the cause.

        `growth` is the factor by which the run is going to grow in any case. `missed_before` is
        the share of the answer that an earlier search saw the same run miss.
        """
        if finding := await hidden_draws.check(run, verdict, self.tolerance):
            return Report(finding)
        if not run.span and (endless := await attempts.check(run, verdict)):
            return Report(*endless)
        if (listing := await self._list()) and not isinstance(self.problem.model, Attempts):
            unfilled = lambda steps: listing.unfilled(steps, verdict.value, self._negligible / 2)
            if finding := await unfilled(run.length):
                longest = run.length + run.affordable(self.job.left)
                fills = _STAYS if finding.kind is Kind.NOT_STATIONARY else _STAYS**2
                lasting = await unfilled(longest // fills + 1)
                return Report(finding, 0 if lasting else run.length + 1)
        if not (listing and listing.solved):
            return await self._search(run, verdict, growth, missed_before)
        if verdict.has(Kind.NOT_STATIONARY):  # so it is off for a reason that is known
            return Report()
        errors = np.array([max(verdict.stderr, verdict.half_width / 2)])
        if self.problem.split and verdict.mantissa:
            errors = judge_points(run, verdict, self.options).half_width / 2
        missed = await listing.missed(run, verdict, errors)
        if missed and isinstance(run.sampler, Search) and not missed.facts["earning"]:
            return Report(None if verdict.findings else Finding(Kind.CONTRADICTED))
        return Report(missed)

    async def explore(
        self, problem: Problem, run: Run, verdict: Verdict, growth: float
    ) -> Exploration | None:
        """The search around a run, on the level of `problem`. None if the budget is too small."""
        exploration = Exploration(problem, run, merge(verdict.kept), self.job, self._negligible)
        return exploration if await exploration.search(growth) else None

    async def _search(
        self, run: Run, verdict: Verdict, growth: float, missed_before: float
    ) -> Report:
        """A search that saw the event serves until the run is far longer than was foreseen."""
        exploration = self._exploration
        known = exploration and exploration.run is run
        search = exploration.stages.run if exploration else run
        if (
            not known
            or run.length >= self._serves_until
            and self.job.left > search.cost(search.length)
        ):
            with compiling():
                self._compiled()
            problem = self._on_the_level_of(run)
            exploration = self._exploration = await self.explore(problem, run, verdict, growth)
            self._serves_until = 4 * growth * run.length if verdict.mantissa else 0
        if not exploration:
            return Report(None if verdict.findings else Finding(Kind.NO_BUDGET))
        share, point = routes.missed_share(exploration)
        # A share is noisy. If only the last counted, a run would be searched until it got lucky.
        share = max(share, (share + missed_before) / 2)
        too_much = share > self.tolerance / 2  # less is allowed for in the interval
        missed = routes.missed_route(exploration, share, point) if too_much else None
        missed = self._or_an_earlier_cost(missed, merge(verdict.kept).peak)
        least_steps = _STAYS * exploration.delay if missed or math.isinf(exploration.delay) else 0.0
        for region in exploration.slow:
            covered = region.entered and region.stay < run.length  # by the stationarity test
            if covered or (change := routes.change_by(exploration, region)) <= self._negligible:
                continue
            if finding := self._out_of_reach(run, region):
                return Report(finding, exploration=exploration)
            least_steps = max(least_steps, _STAYS * region.stay)
            if not (region.entered or missed):
                facts = {"share": change / (1 + change), "name": name_of(self.problem, region.row)}
                missed = Finding(Kind.MISSED_ROUTE, region.state, facts)
        if missed:
            return Report(missed, min(least_steps, self.job.limit), exploration=exploration)
        if verdict.has(Kind.NEVER_SEEN) and exploration.stalled:
            if noise.has_key(self.problem.model.noise):
                return Report(Finding(Kind.HIDDEN_DRAWS, facts={"rests": False}))
            return Report(await routes.nearest_miss(exploration))
        if math.isinf(least_steps):
            return Report(
                Finding(Kind.COMPARISON_AHEAD, facts={"steps": exploration.stages.run.length})
            )
        too_short = Finding(Kind.NOT_STATIONARY, facts={"steps": run.length})
        return Report(
            too_short if least_steps > run.length else None, least_steps, share, exploration
        )

    def _or_an_earlier_cost(self, missed: Finding | None, peak: float) -> Finding | None:
        """A huge cost that one search has found stays missed until it is no longer huge to a run.

        A later search may fail to find it again. `peak` is the most that a step of the run earned.
        """
        for finding in missed, self._missed_cost:
            if finding and finding.facts["gain"] > HUGE * peak > 0:
                self._missed_cost = finding
                return missed or finding
        return missed

    def _out_of_reach(self, run: Run, region: SlowRegion) -> Finding | None:
        """What is wrong if no run within the budget can average over the stays in a region."""
        longest = run.length + run.affordable(self.job.left)
        stays = _STAYS if region.drifts_home else _STAYS**2
        if _STAYS * region.stay <= run.length or stays * region.stay <= longest:
            return None
        if isinstance(self.problem.model, Attempts):
            return Finding(Kind.ENDLESS_ATTEMPTS, region.state)
        if region.drifts_home:
            facts = {"steps": run.length, "name": name_of(self.problem, region.row)}
            return Finding(Kind.NOT_STATIONARY, facts=facts)
        if region.closed and math.isinf(region.stay):
            return Finding(Kind.TRAP, region.state, {"absorbing": region.absorbing})
        return Finding(Kind.SECOND_MODE, region.state)
