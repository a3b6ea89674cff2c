"""One level on trial: what its pilot shows and, if it gets so far, its main run."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from rarejax.engine.influence import influential_numbers
from rarejax.engine.job import Job
from rarejax.engine.segment import merge
from rarejax.engine.serving.kernels import each
from rarejax.estimators.driver import Attempt, Driver
from rarejax.levels.finding import Level
from rarejax.levels.learning.network import MOST_NUMBERS
from rarejax.levels.margins import Margins
from rarejax.markov import noise
from rarejax.markov.problem import MOST_COORDINATES, Problem
from rarejax.methods import WeightedEnsemble
from rarejax.methods.ensemble.pilot import Climb, Pilot
from rarejax.methods.options import LARGE, Options

_LATE = 8  # segments of a pilot, which are its last two stages and half of its length
_SCATTER, _SHALLOW = 2.5, 64.0  # of the populations' logs. Good levels have 1, up to such a depth
_SCATTER_WITH_LEAPS = 0.9  # branching steadies a good level, and its steps are dear to waste
_IDEAL = 4  # the least relative variance is so many squared depths over the depth's diffusion
_STANDARD_ERRORS = 2.3  # in a half-width
_RIPE, _LEAST_WORK = 3, 3e7  # ideal works, and steps, before which a run's spread says too little
_WASTE = 40  # ideal works, of which a good level takes 4 to 20
LEARNING = 3e8  # steps that take as long as a fit and its compilation
_BURSTS = 4  # times its work so far, which a long run still needs if few populations carry it


def has_learnable_state(problem: Problem) -> bool:
    """Whether the state has several numbers that matter, and not too many in all."""
    used = influential_numbers(problem)
    return used.sum() > 1 and len(used) <= MOST_NUMBERS


class Candidate:
    """A level, with the ensemble's pilot on it."""

    def __init__(
        self, problem: Problem, level: Level, method: WeightedEnsemble, options: Options, job: Job
    ) -> None:
        self.level, self.method, self.options, self.job = level, method, options, job
        self.problem = dataclasses.replace(problem, level=level.function)
        self.pilot = Pilot(self.problem, options, job, method, method.goal)
        self.attempt: Attempt | None = None
        self.left = False
        """Whether the main run was left unfinished."""

    async def try_out(self) -> "Candidate":
        """Run the pilot, but not into the long climbs that only a poor level calls for."""
        self.climb: Climb = await self.pilot.climb()
        while not self.pilot.finished and not self._lost():
            self.climb = await self.pilot.climb()
        return self

    def _lost(self) -> bool:
        before, wanted = self.climb.layout, self.pilot.layout
        if wanted.branching and not before.branching:
            # Normal noise has no heavy tail, so leaps hint at something that a margin hides.
            # A user's level gets its trial all the same, since a good one is to cost nothing.
            # So do many routes, each of which would need a network of its own.
            few = len(wanted.edges) < MOST_COORDINATES
            return (
                self.level.source == "event"
                and few
                and self._leaps
                and has_learnable_state(self.problem)
            )
        return wanted.particles > LARGE and self.log == -math.inf

    @property
    def _leaps(self) -> bool:
        return self.pilot.layout.branching and noise.is_normal(self.problem.model.noise)

    def _logs(self) -> np.ndarray:
        """Of the estimates of the pilot's populations."""
        if not self.climb.run.records:
            return np.full(2, -np.inf)
        late = merge(self.climb.run.records[-_LATE:])
        with np.errstate(all="ignore"):
            logs = np.log(np.abs(late.gain) / late.time.mean()) + late.exponent * math.log(2)
        return np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf)

    @property
    def log(self) -> float:
        """That of the estimate so far."""
        if self.attempt and self.attempt.verdict.mantissa:
            return self.attempt.verdict.log
        return float(np.logaddexp.reduce(logs := self._logs()) - math.log(len(logs)))

    @property
    def scatter(self) -> float:
        """How much the pilot's populations disagree; infinite unless all saw the event."""
        logs = self._logs()
        return (
            float(logs.std(ddof=1)) if self.pilot.finished and np.isfinite(logs).all() else math.inf
        )

    @property
    def poor(self) -> bool:
        """Whether the pilot alone speaks against the level."""
        if math.isinf(self.scatter):
            return True
        most = _SCATTER_WITH_LEAPS if self._leaps else _SCATTER
        return self.scatter > most * max(-self.log / _SHALLOW, 1) ** 2

    async def misses_a_route(self, margins: Margins) -> bool:
        """Whether no particle of the pilot is in the event by one of its routes."""
        if not self.climb.run.records:
            return False
        return not (await self._margins_of_particles(margins) >= 0).any(axis=0).all()

    async def is_ranked_by(self, margins: Margins) -> bool:
        """Whether some margin tells the pilot's particles outside the event apart.

        That of `cost > bar` does not, if the cost is a flag times a constant.
        """
        values = await self._margins_of_particles(margins)
        return len(np.unique(values[(values < 0).all(axis=1)], axis=0)) > 1

    async def _margins_of_particles(self, margins: Margins) -> np.ndarray:
        states, log_weights = self.climb.run.particles()
        values = await each(margins.routes, self.problem.model.visible(states))
        return values[np.isfinite(log_weights)]

    @functools.cached_property
    def _ideal_work(self) -> float:
        """What the best level would need, if the depth diffused under it as it does here."""
        if not self.climb.surveys or math.isinf(depth := self.climb.surveys[-1].event_depth()):
            return 0.0
        layout, branches = self.climb.layout, self.climb.run.sampler.branches
        diffusion = self.climb.surveys[-1].mobility() ** 2 / layout.resample_every
        steps = branches or 1 / max(diffusion, 1e-9)  # for a unit of depth squared
        return _IDEAL * depth**2 * steps * (_STANDARD_ERRORS / self.options.tolerance) ** 2

    @property
    def work(self) -> float:
        """What the main run will take in all, by the look of it."""
        assert self.attempt
        run, verdict = self.attempt.run, self.attempt.verdict
        growth = min(verdict.half_width / self.options.tolerance, 1e100) ** 2
        done = run.cost(run.length)
        bursts = verdict.uneven and done > _WASTE / _BURSTS * self._ideal_work
        return done * max(growth, _BURSTS * bursts)

    def ripe(self, attempt: Attempt) -> bool:
        """Whether the main run is long enough for `work` to mean something."""
        run, least = attempt.run, max(_RIPE * self._ideal_work, _LEAST_WORK)
        return run.length > self.climb.run.length and run.cost(run.length) > least

    def slow(self, attempt: Attempt) -> bool:
        """Whether a better level would pay for itself."""
        if self.job.left < LEARNING or not self.ripe(attempt):
            return False
        to_come = self.work - attempt.run.cost(attempt.run.length)
        return self.work > _WASTE * self._ideal_work and to_come > LEARNING

    async def run(
        self, driver: Driver, leave: Callable[[Attempt], bool] = lambda _: False
    ) -> Attempt:
        """Start or resume the main run, to its end or until `leave` says so."""
        if self.attempt is None:
            plan = await self.method.plan_from(self.pilot)
            self.attempt = driver.attempt(self.method, plan, self.options, self.level.source)

        def leaves(attempt: Attempt) -> bool:
            self.left = leave(attempt)
            return self.left

        self.left = False
        return await driver.finish(self.attempt, leave=leaves)
