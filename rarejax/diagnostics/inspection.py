"""Look where a run did not go, before it is believed."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rarejax.core.findings import Finding, Kind, first
from rarejax.diagnostics import attempts, precision
from rarejax.diagnostics.interval import Verdict, judge_points
from rarejax.diagnostics.listing import Listing
from rarejax.engine.job import Job
from rarejax.engine.run import Run
from rarejax.engine.segment import merge
from rarejax.engine.serving.cores import compiling, meanwhile
from rarejax.engine.serving.server import serve
from rarejax.exploration.charts import Wide
from rarejax.exploration.quantities import name_of
from rarejax.exploration.sampler import Search
from rarejax.exploration.search import Exploration
from rarejax.exploration.slow_regions import SlowRegion
from rarejax.markov.problem import Problem
from rarejax.markov.questions.deadline import Deadline
from rarejax.markov.questions.hitting import Attempts
from rarejax.methods.options import Options

# A model with up to this many states is listed, which takes 0.03 s. A long run may list 20 times
# as many: one for each of the transitions that the second number gives.
_LISTED, _STEPS_PER_STATE = 500, 200_000
# A part of the answer that is below this share of the tolerance may be missing.
_NEGLIGIBLE = 0.2
# A run must last this many stays in a slow region. The budget has to cover its square.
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
        self._negligible = _NEGLIGIBLE * options.tolerance
        self._wide = None if isinstance(problem.model, Deadline) else wide
        self._early: Callable[[], Listing | None] | None = None
        self._listing: Listing | None = None
        self._listed = False
        self._searched: tuple[Run, int, Exploration] | None = None

    def prepare(self) -> None:
        """List a lone question's states on a spare core, while its run compiles."""
        if self._early is None and self.job.seat.alone and self._wide:
            self._early = meanwhile(lambda: serve(Listing.of(self._wide, _LISTED)))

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

    async def inspect(self, run: Run, verdict: Verdict, growth: float) -> Report:
        """Look for a reason to doubt a run or, if it is doubted already, for the cause.

        `growth` is the factor by which the run is going to grow in any case.
        """
        if finding := await precision.check(run, verdict, self.options.tolerance):
            return Report(finding)
        if not run.span and (endless := await attempts.check(run, verdict)):
            return Report(*endless)
        if (listing := await self._list()) and not isinstance(self.problem.model, Attempts):
            unfilled = lambda steps: listing.unfilled(steps, verdict.value, self._negligible / 2)
            if finding := await unfilled(run.length):
                longest = run.length + run.affordable(self.job.left)
                lasting = await unfilled(longest // _STAYS**2 + 1)
                return Report(finding, 0 if lasting else run.length + 1)
        if not (listing and listing.solved):
            return await self._search(run, verdict, growth)
        errors = np.array([max(verdict.stderr, verdict.half_width / 2)])
        if self.problem.split and verdict.mantissa:
            errors = judge_points(run, verdict, self.options).half_width / 2
        missed = await listing.missed(run, verdict, errors)
        if missed and isinstance(run.sampler, Search) and not missed.facts["earning"]:
            return Report(None if verdict.findings else Finding(Kind.CONTRADICTED))
        return Report(missed, unsampled=0.0)

    async def explore(
        self, problem: Problem, run: Run, verdict: Verdict, growth: float
    ) -> Exploration | None:
        """The search around a run, on the level of `problem`. None if the budget is too small."""
        negligible = self._negligible
        exploration = Exploration(problem, run, merge(verdict.kept), self.job, negligible)
        if not await exploration.begin(growth):
            return None
        await exploration.look()
        return exploration

    async def _search(self, run: Run, verdict: Verdict, growth: float) -> Report:
        """A run is searched again only when it has grown far beyond what was foreseen."""
        known = self._searched
        if not (
            known and known[0] is run and run.length < 4 * known[1] and known[2].kept.gain.any()
        ):
            level = run.sampler.problem.level
            problem = dataclasses.replace(self.problem, level=level)
            if not (exploration := await self.explore(problem, run, verdict, growth)):
                return Report(Finding(Kind.NO_BUDGET) if not verdict.findings else None)
            known = self._searched = run, int(run.length * growth), exploration
        exploration, negligible = known[2], self._negligible
        route = exploration.missed_route()
        report = Report(None, 0, route.share, exploration)
        for region in exploration.slow:
            if region.entered and region.stay < run.length:  # which the stationarity test covers
                continue
            if (change := exploration.change_by(region)) > negligible:
                least = max(report.least_steps, _STAYS * region.stay)
                if finding := self._out_of_reach(run, region):
                    return Report(finding, exploration=exploration)
                report = report._replace(least_steps=least)
                if not region.entered and route.share <= negligible:
                    name = name_of(self.problem, region.row)
                    route = route._replace(
                        share=change / (1 + change) + negligible, state=region.state, name=name
                    )
        if route.share > negligible:
            facts = {"share": min(route.share, 1), "name": route.name}
            return report._replace(
                finding=Finding(Kind.MISSED_ROUTE, route.state, facts), unsampled=0.0
            )
        if first(verdict.findings, Kind.NEVER_SEEN) and exploration.stalled:
            if precision.has_key(self.problem.model):
                return Report(Finding(Kind.COARSE_DRAWS, facts={"key": True, "rests": False}))
            return Report(Finding(Kind.NEVER_SEEN, *await exploration.nearest_miss()))
        if report.least_steps > run.length:
            return report._replace(
                finding=Finding(Kind.NOT_STATIONARY, facts={"steps": run.length})
            )
        return report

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
