"""The chance of a set within a time, from whole attempts."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from rarejax.core.findings import Finding, Kind
from rarejax.core.pytree import replaced
from rarejax.core.result import Estimate
from rarejax.engine.job import Job
from rarejax.engine.pulses import Pulses, scaled
from rarejax.engine.segment import Record, merge
from rarejax.estimators.choice import answer, is_blind
from rarejax.estimators.driver import Driver
from rarejax.estimators.questions.curves import with_curve
from rarejax.estimators.questions.glance import Glance
from rarejax.estimators.questions.hurry import find_hurry, timed
from rarejax.estimators.questions.inquiry import Inquiry
from rarejax.estimators.report import with_findings
from rarejax.levels.enumerated import NoLevel
from rarejax.markov.problem import Problem
from rarejax.methods import MonteCarlo, WeightedEnsemble
from rarejax.methods.ensemble.pilot import Goal
from rarejax.methods.ensemble.unlikely import read_jumps
from rarejax.methods.monte_carlo import FEW
from rarejax.methods.options import ENOUGH, SMALL, Options

_POINTS = 100  # of the curve
_LOOK, _FIRST = 2048, 256  # steps of the first chains, and the most of a first call
_TRIAL = 2  # populations, one for each of two cores
_NEGLIGIBLE, _MISJUDGED = 0.003, 10  # of the tolerance, and the factor by which a trial may miss it
_COMMON = 0.02  # a chance that plain attempts find sooner than an ensemble is compiled
_LEFT = 1e-6  # of the gain, which the attempts that are left could still add at most
_NEVER = -3000.0  # the log of a chance that is not waited for while nothing has been seen
_LONG = 10_000  # steps of an attempt, whose time then hardly depends on the luck of single visits
_GUESS = 1e-2  # the variance of the log ratio below which hurry makes no difference
_ROUNDING = 2e-7  # what a weight may lose to float32 at each step
_BLIND_WORK = 2e9  # which the default budget gives a pulse that is not known to end within it


def _measuring(problem: Problem, hurry: float = 0.0) -> Problem:
    return dataclasses.replace(problem, model=replaced(problem.model, measures=True, hurry=hurry))


class _Attempts(Pulses):
    """A pulse ends when no success could still add anything that shows.

    On a drift away from the target that is long after the last one that does. With a share that is
    `negligible`, pulses begin with a trial of two populations, which shows where to cut them.
    """

    def __init__(
        self,
        sampler: Any,
        populations: int,
        job: Job,
        span: float,
        hurry: float,
        most_work: float,
        negligible: float = 0,
    ) -> None:
        self._weighted = hasattr(sampler, "bins")
        sampler = replaced(sampler, problem=_measuring(sampler.problem, hurry * self._weighted))
        super().__init__(
            sampler,
            populations,
            job,
            int(min(span / 2, _FIRST)) + 1,
            most_work / sampler.work(populations),
        )
        self._most_work = most_work
        self._negligible = negligible * self._weighted
        self._cut, self._cut_off = math.inf, 0.0

    async def extend(self, steps: float, *, stagger: bool = False) -> Record | None:
        if self._negligible:
            hurry = self.sampler.problem.model.hurry
            trial = _Attempts(self.sampler, _TRIAL, self.job, 2 * _FIRST, hurry, self._most_work)
            if await trial.extend(1) is None:
                return None
            self._cut_by(trial.parts)
        return await super().extend(steps)

    def _cut_by(self, parts: list[Record]) -> None:
        top = max(own.exponent for own in parts)
        gains = np.array([math.ldexp(own.gain.sum(), own.exponent - top) for own in parts])
        later = np.append(np.cumsum(gains[:0:-1])[::-1], 0)
        last = int((later <= self._negligible * gains.sum()).argmax())
        if gains.any() and last < len(parts) - 1:
            self._cut, self._cut_off = parts[last].end, _MISJUDGED * self._negligible
        self.guess, self._negligible = min(self._cut, parts[-1].end), 0

    async def _finished(self, pulse: Record) -> bool:
        if pulse.end >= self._cut:
            return True
        model, size = self.sampler.problem.model, self.populations * self.sampler.particles
        states, log_weights = (
            self.particles() if self._weighted else (self.chains(), -math.log(size))
        )
        stakes = np.where(states.ended, -np.inf, log_weights + model.log_repaid(states, np))
        left = np.logaddexp.reduce(stakes.astype(float))
        with np.errstate(divide="ignore"):
            gain = np.log(pulse.gain.mean() / self.sampler.weight) + pulse.exponent * math.log(2)
        return bool(left <= math.log(_LEFT) + max(gain, _NEVER - model.log_unit))

    def _counted(self, pulse: Record) -> Record:
        attempts = np.full(self.populations, float(self.sampler.weight))
        return scaled(pulse._replace(time=attempts), self.sampler.problem.model.log_unit)

    def bias(self, settling: int) -> float:
        steps = self.span if self.sampler.problem.model.hurry else min(self.span, _LONG)
        return super().bias(settling) + _ROUNDING * steps * self._weighted + self._cut_off


@dataclasses.dataclass(frozen=True)
class _Long(Options):
    """For long attempts. One pulse of a few small populations is then often enough."""

    span: float = 0

    @property
    def lanes(self) -> int:
        return FEW if self.span > _LONG else SMALL

    def layout(
        self, particles: int, least_steps: int, work: float | None = None
    ) -> tuple[int, int]:
        populations, particles = super().layout(particles, max(least_steps, int(self.span)), work)
        return self.populations or min(
            populations, ENOUGH // 2 if self.span > _LONG else ENOUGH
        ), particles


class WithinATime(Inquiry):
    """The problem's model is a `Deadline`."""

    span = 1.0
    """About the steps of a long attempt."""
    _drifts = False
    look: float = _LOOK
    """Those that the first chains are followed for."""

    @property
    def times(self) -> np.ndarray:
        """Those of the curve."""
        times = np.linspace(0, self.problem.model.within, _POINTS + 1)[1:]
        return times if self.problem.model.inner.continuous else np.unique(np.ceil(times - 1e-9))

    async def answer(self) -> Estimate:
        if self.request.options.burn_in is not None:
            raise ValueError("burn_in does not go with within, since every attempt is whole")
        if decided := self.decided(await self.start()):
            return decided
        if not self.problem.model.within:
            return self.certain(0.0)
        glance = Glance(_measuring(timed(self.problem, self.times)), self.job)
        while await glance.further() and self._under_way(glance) and glance.run.length < self.look:
            pass
        return await self.after(glance)

    def _under_way(self, glance: Glance) -> bool:
        states, length = glance.run.chains(), glance.run.length
        self._drifts |= length >= _FIRST and glance.moving()
        clocks = states.clock[~states.ended].astype(float)
        self.span = (
            length * self.problem.model.within / np.median(clocks) if len(clocks) else length
        )
        return bool(len(clocks))

    async def after(self, glance: Glance) -> Estimate:
        """The rest of `answer`."""
        driver, request, hurry, killing = (
            self.driver.but(problem=self.problem),
            self.request,
            0.0,
            0.0,
        )
        plain = isinstance(request.method, MonteCarlo)
        if request.automatic and not is_blind(driver):
            plain = _share_won(glance) >= _COMMON and self.span <= _LONG or not _has_a_level(driver)
            request = request._replace(
                method=MonteCarlo() if plain else WeightedEnsemble(), automatic=False
            )
        if not plain:
            source = request.wish.source if request.wish.source != "learned" else None
            stiff = (
                glance.run.records
                and (await read_jumps(self.problem, glance.run.records[-1].sample.states)).unlikely
            )
            killing, hurry, goal, too_late = await find_hurry(
                driver, source, self._duration(glance), Goal(bool(stiff))
            )
            if too_late:
                self.driver = driver.but(method=request.method)
                return with_findings(self.so_far(), [Finding(Kind.TOO_LATE)])
            if isinstance(method := request.method, WeightedEnsemble):
                goal = goal._replace(particles=0) if self.span > _LONG else goal
                request = request._replace(method=dataclasses.replace(method, goal=goal))
            within, continuous = self.problem.model.within, self.problem.model.inner.continuous
            idle = self.span > _LONG and (hurry * within) ** 2 < _GUESS * self.span
            hurry *= continuous and not idle
        options = request.options
        if self.span > _LOOK:
            options = _Long(**vars(options) | {"for_rough": True}, span=self.span * self._fits)
        known = request.options.max_steps is not None or self._fits
        pulses = functools.partial(
            _Attempts,
            span=self.span,
            negligible=_NEGLIGIBLE * request.options.tolerance * self._drifts,
            hurry=hurry,
            most_work=math.inf if known else _BLIND_WORK,
        )
        problem = timed(self.problem, self.times, killing=killing)
        self.driver = driver.but(problem=problem, options=options, open_run=pulses)
        await answer(self.driver, request)
        return self.so_far()

    def _duration(self, glance: Glance) -> float:
        """The time of a long attempt, by which a pilot's should be killed."""
        within = self.problem.model.within
        if glance.run.length < _LOOK or not (states := glance.run.chains()).ended.all():
            return within
        return min(float(states.clock.max()), within) or within

    @property
    def _fits(self) -> bool:
        """Whether the budget covers a pulse of the usual size that lasts until the deadline."""
        return self.span * ENOUGH * FEW < self.job.left

    def so_far(self) -> Estimate:
        result = with_curve(super().so_far(), self.driver.latest, self.times)
        unfinished = Finding(Kind.NO_BUDGET, facts={"steps": self.span})
        findings = [
            unfinished if x.kind is Kind.NO_BUDGET else x for x in result.diagnostics.findings
        ]
        interval = result.interval[0], min(result.interval[1], 1.0)
        result = dataclasses.replace(result, value=min(result.value, 1.0), interval=interval)
        return with_findings(result, findings)


def _has_a_level(driver: Driver) -> bool:
    """Only a graph that is too large can fail to give one. The search then goes without."""
    try:
        return bool(driver.problem.level is not None or driver.margins or driver.level())
    except NoLevel:
        return False


def _share_won(glance: Glance) -> float:
    if not glance.run.records:
        return 0.0
    total = merge(glance.run.records)
    return math.ldexp(total.gain.mean(), total.exponent) / glance.run.sampler.particles
