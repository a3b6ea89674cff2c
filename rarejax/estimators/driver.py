"""Have a method plan a run, and extend that until its verdict is good or its budget is spent."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rarejax.core.findings import Finding, Kind, first
from rarejax.core.result import Checkpoint
from rarejax.diagnostics import attempts, routes
from rarejax.diagnostics.inspection import Inspector, Report
from rarejax.diagnostics.interval import LEAST_STEPS, NOTHING_KEPT, judge, judge_points, widened
from rarejax.diagnostics.warm_start import WarmStart, warm_start
from rarejax.engine.job import Job
from rarejax.engine.run import Run
from rarejax.exploration.charts import Wide
from rarejax.exploration.preparation import reserve
from rarejax.exploration.quantities import number_names
from rarejax.exploration.sampler import Search
from rarejax.exploration.search import Exploration
from rarejax.levels.finding import Level, find_level
from rarejax.levels.margins import Margins, read_margins
from rarejax.markov.problem import Problem
from rarejax.methods.contract import Method, Plan, Standing
from rarejax.methods.options import Options

MARGIN = 0.9
"""The share of rtol that a run aims for, so that an error beyond rtol is rarer than a miss."""
# A segment adds between these shares to a run: few verdicts, and little work past the tolerance.
_LEAST_GROWTH, _MOST_GROWTH = 0.15, 0.5
# A run that has had this share of the default budget is given up if it needs far more than all.
_FAIR_TRY = 0.1
# A run that is still in doubt after this many transitions is searched for the cause. One that is
# still settling gets four times as many.
_FIRST_LOOK = 5e7
OpenRun = Callable[[Any, int, Job], Run]
"""Makes a main run from its sampler, its populations and the job."""


class Attempt:
    """The main run of one plan, and what is thought of it so far."""

    def __init__(
        self, method: Method, plan: Plan, options: Options, run: Run, level_from: str | None
    ) -> None:
        for name, size in (
            ("particles", plan.sampler.particles),
            ("populations", plan.populations),
        ):
            if getattr(options, name) not in (None, size):
                raise ValueError(f"method {method.name} sets {name} itself, to {size}")
        self.method, self.plan, self.options = method, plan, options
        self.run, self.level_from = run, level_from
        self.verdict, self.report = NOTHING_KEPT, Report()
        self.history: list[Checkpoint] = []
        self.unsampled = 0.0
        """The share of the answer that the last search saw the run hardly sample."""
        self.missed_before = 0.0
        """The share that it was seen to miss, when it was given more steps as the cure."""
        self.next_look = 0.0
        """The run's work at which it is inspected, even if it is not done."""

    async def extend(self) -> bool:
        """Add a segment and judge again. False if the budget is spent."""
        run, burn_in = self.run, self.options.burn_in or 0
        wanted = math.inf if self.verdict.findings or self.young else self.shortfall - 1
        growth = float(np.clip(wanted, _LEAST_GROWTH, _MOST_GROWTH))
        steps = run.length * growth or LEAST_STEPS // 8  # early ones show the start fading
        if run.length < burn_in:
            steps = min(steps, burn_in - run.length)
        if await run.extend(steps, stagger=not run.length and not burn_in) is None:
            if self._unjudged or run.span:
                await self.judge()
            return False
        if self._unjudged:
            return True
        await self.judge()
        self.report, value, width = Report(), self.verdict.value, self.verdict.half_width
        self.history.append(Checkpoint(run.job.used, value, abs(value) * width or math.inf))
        run.job.progress.update(0, f"{value:.3g} ± {width:.1%}" if value else "not seen yet")
        return True

    async def mature(self, most_work: float = math.inf) -> bool:
        """Extend a young run until it is not, or the job has done so much. False as `extend`."""
        while self.young and self.run.job.used < most_work:
            if not await self.extend():
                return False
        return True

    async def judge(self) -> None:
        """Weigh up the records as they stand, with the method's own findings."""
        run, method = self.run, self.method
        verdict = await judge(run, self.options)
        findings = list(verdict.findings)
        if first(findings, Kind.NEVER_SEEN):
            findings = [Finding(Kind.NEVER_SEEN, facts={"advice": method.why_unseen(run)})]
        failures = method.doubts(run, verdict.kept, self.options.tolerance) if verdict.kept else {}
        findings += [
            Finding(Kind.METHOD, facts={"name": x, "text": y}) for x, y in failures.items()
        ]
        if verdict.kept and not findings and run.length < run.least and not run.span:
            findings = [Finding(Kind.NOT_STATIONARY, facts={"steps": run.length})]
        self.verdict = verdict._replace(findings=findings)
        split = run.sampler.problem.split
        if split and not split.of_event and not findings:  # every point of a tail counts
            points = judge_points(run, verdict, self.options)
            widest = max(verdict.half_width, float(points.half_width.max()))
            findings = [] if points.trusted.all() else [Finding(Kind.UNEVEN_TAIL)]
            self.verdict = verdict._replace(half_width=widest, findings=findings)

    @property
    def least_steps(self) -> float:
        """Those that the run must take before it is believed, whatever it shows."""
        return max(LEAST_STEPS, self.run.least)

    @property
    def young(self) -> bool:
        return self.run.length < self.least_steps

    @property
    def _unjudged(self) -> bool:
        """A young run cannot end, so its verdict is only for a lone question's progress bar."""
        return self.young and not self.run.job.seat.alone

    @property
    def shortfall(self) -> float:
        """The factor by which the run has to grow."""
        if not (rtol := self.options.rtol):
            return math.inf
        room = math.sqrt(max(rtol**2 - widened(0, self.unsampled) ** 2, (rtol / 2) ** 2))
        return min(self.verdict.half_width / min(MARGIN * rtol, room), 1e100) ** 2

    @property
    def half_width(self) -> float:
        """The verdict's, widened for what the run hardly samples."""
        return float(widened(self.verdict.half_width, self.unsampled))

    @property
    def hopeless(self) -> bool:
        """Whether the default budget is plainly too small. The user's is always used in full."""
        job, verdict, work = self.run.job, self.verdict, self.run.cost(self.run.length)
        if self.options.max_steps is None and verdict.findings and attempts.given_up(self.run):
            return True
        # Earlier runs' work counts toward a fair try, but this run must have had a quarter of one.
        if self.options.max_steps is not None or min(job.used, 4 * work) < _FAIR_TRY * job.limit:
            return False
        settling = verdict.has(Kind.NOT_STATIONARY) and not verdict.uneven
        return not settling and self.shortfall * job.used > 4 * job.limit

    @property
    def outrun(self) -> bool:
        """Whether the search that has just inspected the run would be done far sooner."""
        exploration, tolerance = self.report.exploration, self.options.tolerance
        if not exploration or isinstance(self.run.sampler, Search) or not self.verdict.uneven:
            return False
        ahead = self.run.cost(self.run.length) * max(self.shortfall - 1, 1)
        return 2 * routes.search_work(exploration, tolerance) < min(ahead, self.run.job.left)

    def doubts(self) -> list[Finding]:
        """Every reason not to believe the interval. The inspection's comes first, as the cause."""
        cause = self.report.finding
        others = [x for x in self.verdict.findings if not cause or x.kind is not cause.kind]
        return [cause, *others] if cause else others

    def complaints(self) -> list[Finding]:
        """Every reason why the run has not converged."""
        findings, rtol = self.doubts(), self.options.rtol
        if rtol and rtol < self.half_width < math.inf:
            needed = self.shortfall * self.run.job.used
            facts = {"half_width": self.half_width, "rtol": rtol, "needed": needed}
            findings.append(Finding(Kind.TOO_WIDE, facts=facts))
        return findings


class Driver:
    """Runs methods on one question. After Ctrl-C, `method` and `latest` are how far it had got.

    A run that is `enough` is done, whatever its interval. `wide` is the problem traced in 64
    bits. With `may_switch`, a run that misses a route is left at once, for one that samples it.
    """

    def __init__(
        self,
        problem: Problem,
        method: Method,
        options: Options,
        job: Job,
        wide: Wide | None,
        may_switch: bool = False,
        enough: Callable[[Attempt], bool] = lambda _: False,
        open_run: OpenRun = Run,
    ) -> None:
        self.problem, self.method, self.options, self.job = problem, method, options, job
        self.wide, self.may_switch, self.enough, self.open_run = wide, may_switch, enough, open_run
        self.latest: Attempt | None = None
        self.warm_start: WarmStart | None = None
        self.fixed_level: Level | None = None
        """One that every later run takes, in place of the problem's."""
        self._read: dict[Any, Level] = {}
        self.inspector = Inspector(problem, wide, job, options)
        job.reserved = reserve(job.limit)

    def but(self, **changes: Any) -> "Driver":
        """A new driver that differs in some arguments. It keeps the levels that were read."""
        names = "problem", "method", "options", "job", "wide", "may_switch", "enough", "open_run"
        other = Driver(**{name: getattr(self, name) for name in names} | changes)
        other._read = self._read
        return other

    @functools.cached_property
    def margins(self) -> Margins | None:
        """Those of the event, if it shows any."""
        return read_margins(self.problem)

    def begin(self, method: Method) -> None:
        """Note that a method has begun, and has no run to show yet."""
        self.method, self.latest = method, None
        self.inspector.prepare()

    def level(self, toward: tuple[float, ...] = (0.0,), source: str | None = None) -> Level:
        """The level to start with. A found one leads `toward` the states that earn so much."""
        if self.fixed_level:
            return self.fixed_level
        wide = self.wide.problem if self.wide else self.problem
        level = self._read.get((toward, source)) or find_level(
            self.problem, wide, lambda: self.margins, toward, source
        )
        if level.source == "event":  # so that a graph that is too large is not listed again
            self._read[toward, source] = level
        return level

    async def start(self, method: Method) -> Attempt:
        """Plan a run, with a level if the method needs one."""
        self.begin(method)
        problem, source = self.problem, None
        if method.needs_level or self.fixed_level or problem.level is not None:
            function, source = self.level()
            problem = dataclasses.replace(problem, level=function)
        plan = await method.plan(problem, self.options, self.job)
        self.latest = self.attempt(method, plan, self.options, source)
        return self.latest

    def attempt(
        self, method: Method, plan: Plan, options: Options, level_from: str | None
    ) -> Attempt:
        """The main run of a plan, not yet begun."""
        run = self.open_run(plan.sampler, plan.populations, self.job)
        if (warm := self.warm_start) and (starts := warm.starts_for(run.populations)) is not None:
            run.starts, run.least, run.endless = starts, warm.cycle, warm.endless
        return Attempt(method, plan, options, run, level_from)

    async def finish(
        self, attempt: Attempt, leave: Callable[[Attempt], bool] = lambda _: False
    ) -> Attempt:
        """Run to the end, or until `leave` says so."""
        method, self.method, self.latest = attempt.method, attempt.method, attempt
        self.job.reserved = reserve(self.job.limit)  # anew, if an earlier run has been searched
        self.inspector.prepare_search(attempt.run)
        while await attempt.mature():
            verdict, run = attempt.verdict, attempt.run
            if leave(attempt):
                return attempt
            standing = Standing(run, verdict.kept, verdict.findings, attempt.shortfall)
            better = method.revise(attempt.plan, attempt.options, standing)
            if better or await self._runs_a_clock_through(attempt):
                if self.warm_start and self.warm_start.starts is None:
                    return attempt
                attempt = self.latest = self.attempt(
                    method, better or attempt.plan, attempt.options, attempt.level_from
                )
                continue
            done = self.enough(attempt) or not verdict.findings and attempt.shortfall <= 1
            if (done or self._is_due(attempt)) and await self._inspect(attempt, done):
                return attempt
            if attempt.hopeless or not await attempt.extend():
                break
        if attempt.verdict.kept:
            await self._inspect(attempt, done=True)
        return attempt

    async def run(self, method: Method) -> Attempt:
        """`start` and `finish`."""
        return await self.finish(await self.start(method))

    async def narrow(self, attempt: Attempt, rtol: float) -> Attempt:
        """Go on with a finished run, to a smaller tolerance."""
        self.options = attempt.options = dataclasses.replace(attempt.options, rtol=rtol)
        self.inspector.tighten(rtol)
        return await self.finish(attempt)

    async def _runs_a_clock_through(self, attempt: Attempt) -> bool:
        """Whether some number drifts in all particles alike. Later runs then start warm."""
        run, number = attempt.run, attempt.verdict.drifting
        if number is None or run.length < 2 * LEAST_STEPS or run.starts is not None:
            return False
        self.warm_start = await warm_start(run, attempt.options.tolerance)
        if self.warm_start.starts is None:
            facts = {"steps": self.warm_start.cycle, "name": number_names(self.problem)[number]}
            attempt.report = Report(Finding(Kind.NOT_STATIONARY, facts=facts))
        return True

    def _is_due(self, attempt: Attempt) -> bool:
        """Whether a run that is not done should be searched for the cause."""
        verdict, run, rtol = attempt.verdict, attempt.run, attempt.options.rtol
        work = run.cost(run.length)
        if not verdict.kept or work < attempt.next_look:
            return False
        if verdict.has(Kind.NEVER_SEEN):
            return run.length > 2 * attempt.plan.steps_to_event
        if verdict.findings:
            return work >= _FIRST_LOOK * (4 if verdict.has(Kind.NOT_STATIONARY) else 1)
        if not rtol:  # such a run is never done, and another would find the budget spent
            return self.may_switch and 8 * work >= self.job.limit
        return work >= _FIRST_LOOK and attempt.shortfall * work > self.job.left

    async def _inspect(self, attempt: Attempt, done: bool) -> bool:
        """Whether the run is over: either it is `done` and believed, or going on would not help."""
        run = attempt.run
        longest = (run.length + run.affordable(self.job.left)) / run.length
        growth = 1 if done else min(max(attempt.shortfall, 4), longest)
        with self.job.with_reserve():
            report = await self.inspector.inspect(
                run, attempt.verdict, growth, attempt.missed_before
            )
        attempt.report = report
        attempt.next_look, attempt.unsampled = 8 * run.cost(run.length), report.unsampled
        if not report.finding:
            narrow = attempt.shortfall <= 1 or self.enough(attempt)
            return done and narrow or self.may_switch and attempt.outrun
        if missed := report.about(Kind.MISSED_ROUTE):
            if not (done or self.may_switch):
                return False
            # A longer run samples more. That may be the cheaper cure, or the only one.
            work, exploration = run.cost(run.length), report.exploration
            longer = done and work < _FIRST_LOOK
            if self.may_switch and exploration:
                ahead = routes.search_work(exploration, attempt.options.tolerance)
                longer = missed.facts["share"] < 1 / 4 and 4 * work < min(ahead, self.job.left)
                attempt.missed_before = missed.facts["share"] * longer
            if self.may_switch and not (longer and exploration):
                return True
            if longer:
                report = report._replace(least_steps=max(report.least_steps, 4 * run.length))
        if report.least_steps <= run.length:
            return True
        run.least = max(run.least, int(min(report.least_steps, longest * run.length)))
        return False

    async def exploration_for(self, attempt: Attempt) -> Exploration | None:
        """A search around a run that misses a route, on the best level that there is."""
        known, level = attempt.report.exploration, attempt.run.sampler.problem.level
        facts = attempt.report.finding.facts if attempt.report.finding else {}
        if level is None and (self.margins or "earning" in facts):
            # A listed model gets a level from its graph, toward the cost that was missed if any.
            source = None if "earning" in facts else "event"
            level, attempt.level_from = self.level((facts.get("earning", 0.0),), source)
        elif known:
            return known
        problem = dataclasses.replace(self.problem, level=level)
        return await self.inspector.explore(problem, attempt.run, attempt.verdict, 1)
