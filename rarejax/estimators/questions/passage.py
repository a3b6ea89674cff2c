"""The mean time to a set, and the cost on the way.

Short attempts are simulated whole, since a chain that starts again after nearly equal times would
swing for long. For all others the time is one over a stationary rate.
"""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from rarejax.core import rows
from rarejax.core.findings import Finding, Kind
from rarejax.core.pytree import replaced
from rarejax.core.result import Checkpoint, Estimate
from rarejax.diagnostics.attempts import resting
from rarejax.engine.job import Job
from rarejax.engine.pulses import Pulses
from rarejax.engine.run import Run
from rarejax.engine.segment import Record
from rarejax.engine.serving.kernels import each
from rarejax.estimators.choice import Request
from rarejax.estimators.driver import Attempt, OpenRun
from rarejax.estimators.questions.glance import Glance
from rarejax.estimators.questions.inquiry import Inquiry, relative_errors
from rarejax.estimators.report import report, with_findings
from rarejax.exact.graph import explore
from rarejax.exact.passage import trapped
from rarejax.markov.problem import Problem
from rarejax.markov.questions.passage import PAUSE, Costs, infinite
from rarejax.methods import MonteCarlo

_LISTED = 2000  # states that are searched for a trap, in some hundredths of a second
_LOOK, _LONGEST = 2**11, 2**20  # steps of the first chains, and of those that are getting there
_FAR = 2**16  # steps after which chains that still drift are not taken to be settling
_SOME = 4  # chains that are left, fewer of which may seem to drift by chance
_OUTLASTS = 8  # times the first chains' longest attempt, at which one is no longer like the others
_LEAST_WORK = 2e7  # transitions of whole attempts, so that a rare detour shows: a part of a second
_RATE, _COST = 0.8, 0.55  # of rtol, since their errors add in squares and the cost is cheaper
_PLAIN_WORK = 3e8  # transitions, beyond which whole attempts are left for what is rare in them


def _staying(problem: Problem) -> Problem:
    return dataclasses.replace(problem, model=replaced(problem.model, renews=False))


def _costs(problem: Problem) -> Problem:
    return dataclasses.replace(problem, event=Costs(problem.model.ends, problem.model.cost))


class _WholeAttempts(Pulses):
    """Plain chains that stay in the target. With `arrivals`, each of them earns 1."""

    def __init__(self, sampler: Any, populations: int, job: Job, span: int, arrivals: bool) -> None:
        sampler, self._arrivals = replaced(sampler, problem=_staying(sampler.problem)), arrivals
        super().__init__(sampler, populations, job, span, max(_OUTLASTS * span, _LONGEST))
        self.least = self.affordable(min(_LEAST_WORK, job.left / 2))

    async def _finished(self, pulse: Record) -> bool:
        there = await each(self.sampler.problem.model.ends.won, self.chains())
        self.moving = ~there.reshape(self.populations, -1).all(axis=1)
        return not self.moving.any()

    def _counted(self, pulse: Record) -> Record:
        count = np.full(self.populations, float(self.sampler.particles))
        pulse = pulse._replace(time=pulse.time + count * PAUSE)
        return pulse._replace(gain=count, exponent=0, peak=1.0) if self._arrivals else pulse


class Passage(Inquiry):
    """The problem's model is `Renewed`."""

    _drifts = False
    """Whether plain chains keep moving, for very long, and do not all arrive."""
    _rate: Inquiry | None = None
    _found: Estimate | None = None
    """The rate of arrivals, once it is done."""
    _cost: Inquiry | None = None

    async def answer(self) -> Estimate:
        if (await self.start()).won:
            return self.certain(0.0)
        self._refuse_traps()
        span, rtol = await self._span(), self.request.options.rtol
        if self._drifts and not span:
            return self._read(with_findings(super().so_far(), [Finding(Kind.ENDLESS_TIME)]), None)
        if self.problem.model.cost is None:
            return self._read(await self._mean(True, 1, rtol and rtol / (1 + rtol), span), None)
        rtol = rtol and rtol / (1 + rtol)
        self._found = await self._mean(True, 1 / 2, rtol and _RATE * rtol, span)
        if not self._found.value:
            return self._read(self._found, None)
        try:
            cost = await self._mean(False, 1, rtol and _COST * rtol, span)
        except ValueError as error:
            raise type(error)(str(error).replace("the event", "cost")) from None
        return self._read(self._found, cost)

    def so_far(self) -> Estimate:
        if self.problem.model.cost is not None and self._found and self._cost:
            return self._read(self._found, self._cost.so_far())
        if self.problem.model.cost is None and self._rate:
            return self._read(self._rate.so_far(), None)
        return super().so_far()

    def _refuse_traps(self) -> None:
        if self.driver.wide:
            model = self.driver.wide.problem.model
            graph = explore(model.inner, model.ends.won, _LISTED, truncate=True)
            if (state := trapped(graph, graph.evaluate("target", model.ends.won) != 0)) is not None:
                raise ValueError(infinite(state))

    async def _span(self) -> int | None:
        """The steps of the longest of a few attempts, or None if they are not to be made whole."""
        plain = self.request.automatic or isinstance(self.request.method, MonteCarlo)
        if not plain or self.request.options.burn_in is not None:
            return None
        model, glance = self.problem.model, Glance(_staying(self.problem), self.job)
        while await glance.further():
            states, length = glance.run.chains(), glance.run.length
            there = await each(model.ends.won, states)
            if there.all():
                return length
            if length == _LOOK and model.inner.enumerable:
                tried, still = await resting(model.inner, rows.at(states, ~there), self.job)
                if still.any():
                    raise ValueError(infinite(rows.at(tried, still.argmax())))
            self._drifts = length >= _LOOK and (~there).sum() >= _SOME and glance.moving(~there)
            if length >= _LOOK and there.mean() < 1 / 2 and not self._drifts:
                break
            if length >= _LONGEST and self.request.options.max_steps is None:
                break
        self._drifts &= glance.run.length >= _FAR
        return None

    async def _mean(
        self, arrivals: bool, share: float, rtol: float | None, span: int | None
    ) -> Estimate:
        """The rate of arrivals, or else that of cost."""
        pose = (lambda own: own) if arrivals else _costs

        def begin(request: Request = self.request, open_run: OpenRun = Run) -> Inquiry:
            part = self.part(Inquiry, pose, share, rtol, request=request, open_run=open_run)
            self._rate, self._cost = (part, None) if arrivals else (self._rate, part)
            return part

        if span:
            part = begin(open_run=functools.partial(_WholeAttempts, span=span, arrivals=arrivals))
            driver, may_leave = part.driver, self.request.automatic and bool(rtol)
            slow = lambda attempt: may_leave and _is_slow(attempt, arrivals)
            attempt = await driver.finish(await driver.start(MonteCarlo()), leave=slow)
            if attempt.run.unfinished > _OUTLASTS * span:  # type: ignore[attr-defined]
                return with_findings(report(driver), [Finding(Kind.ENDLESS_TIME)])
            if (result := report(driver)).converged or part.job.left <= part.job.used:
                return result
            if arrivals and slow(attempt):  # a shorter run would not fill the detours
                options = dataclasses.replace(self.request.options, burn_in=attempt.run.span)
                return await begin(self.request._replace(options=options)).answer()
        return await begin().answer()

    def _read(self, rate: Estimate, cost: Estimate | None) -> Estimate:
        """One over the rate of arrivals, times that of cost."""
        parts = [_about("arrivals", rate), *([_about("cost", cost)] if cost else [])]
        if not all(part.value for part in parts):
            unknown: Any = {"value": math.nan, "log10": math.nan, "stderr": math.inf, "history": []}
            result = dataclasses.replace(parts[0], interval=(0.0, math.inf), **unknown)
            return with_findings(result, [x for part in parts for x in part.diagnostics.findings])
        stderr, half = np.hypot.reduce([relative_errors(own) for own in parts]).tolist()
        size = abs(cost.value) / rate.value if cost else 1 / rate.value - PAUSE
        down, up = half / (1 + half), half / (1 - half) if half < 1 else math.inf
        errors = stderr, half if cost else down, up
        result = self.combined(parts, math.log(size), errors, math.copysign(1, parts[-1].value))
        seen = [own for own in rate.history if own.value]
        history = [
            Checkpoint(own.steps, 1 / own.value, own.half_width / own.value / own.value)
            for own in seen
        ]
        return result if cost else dataclasses.replace(result, history=history)


def _is_slow(attempt: Attempt, arrivals: bool) -> bool:
    """A time that comes in bursts has rare, long detours, and every pulse waits for the longest."""
    rare = not arrivals or attempt.verdict.uneven
    return rare and attempt.run.job.used > _PLAIN_WORK


def _about(subject: str, result: Estimate) -> Estimate:
    """With findings that say what was averaged."""
    findings = (dataclasses.replace(x, subject=subject) for x in result.diagnostics.findings)
    return with_findings(result, findings)
