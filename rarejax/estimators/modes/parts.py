"""One estimate on a chain that is kept in one mode: that mode's mean, or a rate of leaving it."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from rarejax.core import rows
from rarejax.core.findings import Finding, Kind
from rarejax.core.pytree import PyTree
from rarejax.engine.job import Job
from rarejax.engine.lockstep import lane_count
from rarejax.engine.segment import merge
from rarejax.engine.serving.kernels import each
from rarejax.estimators.choice import Request, answer
from rarejax.estimators.driver import Attempt, Driver
from rarejax.estimators.leveling import Wish
from rarejax.estimators.modes.cores import Core
from rarejax.estimators.routes import follow_routes
from rarejax.exploration.charts import Wide
from rarejax.exploration.search import Exploration
from rarejax.markov.problem import Problem
from rarejax.methods.ensemble.layout import Given
from rarejax.methods.ensemble.pilot import Goal, Pilot
from rarejax.methods.options import ENOUGH, ROUGH, Options

_STARTS = 16  # particles to settle from, so that one lies in any mode that the run crosses
_ENTRIES = 4  # states to try a core from. False entries that matter outweigh the true ones
_SHORT = 0.1  # of the way to a core's level, by which particles that are sent back may miss it


class Part:
    """It counts as zero until it has been run, and if other modes lie across its way."""

    def __init__(
        self, problem: Problem, request: Request, job: Job, home: Core, others: list[Core]
    ) -> None:
        self.problem, self.job, self._home, self._others = problem, job, home, others
        self.request = request._replace(wish=Wish(None, request.wish.may_change))
        self.attempt: Attempt | None = None

    @property
    def value(self) -> float:
        return self.attempt.verdict.value if self.attempt else 0.0

    @property
    def errors(self) -> np.ndarray:
        """The standard error and the half-width, relative to the value."""
        verdict = self.attempt.verdict if self.attempt and self.value else None
        return np.array([verdict.stderr, verdict.half_width] if verdict else [0.0, 0.0])

    @property
    def unsampled(self) -> float:
        """The share of the value that its run hardly samples, which `errors` leaves out."""
        return self.attempt.unsampled if self.attempt else 0.0

    @property
    def half_width(self) -> float:
        """The relative one, widened for that share."""
        return self.attempt.half_width if self.attempt and self.value else 0.0

    @property
    def doubts(self) -> list[Finding]:
        """Every complaint but the width of the interval."""
        return self.attempt.doubts() if self.attempt else []

    @property
    def hopeless(self) -> bool:
        """Whether its last tolerance is out of the budget's reach."""
        return bool(self.attempt and self.attempt.shortfall > 1)

    async def run(self, enough: Callable[[Attempt], bool]) -> None:
        """Estimate it roughly. It may end as soon as a run is `enough`."""
        options = self.request.options
        options = dataclasses.replace(
            options, rtol=max(options.tolerance, ROUGH), populations=options.populations or ENOUGH
        )
        if await self._blocked(options):
            return
        method, wide = self.request.method, Wide.of(self.problem)
        self._driver = Driver(
            self.problem, method, options, self.job, wide, self.request.may_switch, enough
        )
        # A rough run may be precise enough as it is, so it is inspected as closely as the whole.
        self._driver.inspector.tighten(self.request.options.tolerance)
        await answer(self._driver, self.request._replace(options=options))
        self.attempt = self._driver.latest

    @property
    def may_be_far_larger(self) -> bool:
        """Whether the inspection found something that may make it many times larger.

        A missed route that gives under half of the value, and is quick to fill, cannot.
        """
        if not self.attempt:
            return False
        report = self.attempt.report
        if route := report.about(Kind.MISSED_ROUTE):
            return route.facts["share"] >= 1 / 2 or report.least_steps > self.attempt.run.length
        return bool(report.finding)

    def entries(self, target: Core) -> list[PyTree]:
        """Some of the particles that have got to a core, drawn by their weight."""
        if not self.attempt or not self.value:
            return []
        states, log_weights = self.attempt.run.particles()
        numbers = rows.flatten(states).astype(float)
        distances = np.where(np.isfinite(log_weights), target.ball.distance(numbers, np), np.inf)
        # One that gets into the ball is sent back, so those just outside have to stand in.
        # Where the cores are close, those that are nearer to their own have not yet left it.
        arrived = distances <= np.minimum(target.reach, self._home.ball.distance(numbers, np))
        near = np.flatnonzero(arrived if arrived.any() else distances == distances.min())
        shares = np.cumsum(np.exp(log_weights[near] - log_weights[near].max()))
        drawn = np.searchsorted(shares, (np.arange(_ENTRIES) + 0.5) / _ENTRIES * shares[-1])
        return [rows.at(states, near[own]) for own in np.unique(drawn)]

    def further_modes(self) -> list[PyTree]:
        """If its run found one: the state that showed it, and some from all over the run."""
        if not self.attempt or not (mode := self.attempt.report.about(Kind.SECOND_MODE)):
            return []
        sample = self.attempt.run.records[-1].sample.states
        spaced = np.arange(_STARTS) * lane_count(sample) // _STARTS
        return [mode.state, *(rows.at(sample, 0, ..., lane) for lane in spaced)]

    async def narrow(self, rtol: float) -> bool:
        """Go on to a smaller tolerance. False if that takes no step."""
        assert self.attempt
        before = self.job.used
        self.attempt = await self._driver.narrow(self.attempt, rtol)
        if self._driver.may_switch:
            await follow_routes(self._driver, self.attempt, self.request.wish)
            self.attempt = self._driver.latest
        return self.job.used > before

    async def _blocked(self, options: Options) -> bool:
        """Whether the particles climb to the level of another mode, and no route leads past it."""
        if self.problem.level is None or not self._others:
            return False
        home, *others = [
            await each(self.problem.height, own.states) for own in (self._home, *self._others)
        ]
        near = lambda own: own.min() - _SHORT * (own.min() - home.max())
        ceiling = min((near(own) for own in others if own.min() > home.max()), default=math.inf)
        if math.isinf(ceiling):
            return False
        pilot = Pilot(self.problem, options, self.job, Given(), Goal(ceiling=float(ceiling)))
        while not (climb := await pilot.climb()).blocked and not climb.has_earned():
            if pilot.finished:
                return False
        if not climb.blocked:
            return False
        kept = merge(climb.run.records)
        exploration = Exploration(self.problem, climb.run, kept, self.job, negligible=1.0)
        return await exploration.search(growth=1) and exploration.stalled
