"""A deadline so far off that the chain has long forgotten its start.

From then on the target comes at a steady hazard. The mean time to it gives that hazard, and is
inspected as any stationary mean is. Whole attempts cover the time before. If the chain does not
settle, has several modes, or has not got to that hazard by their end, they have to cover it all.
"""

import dataclasses
import math

import jax
import numpy as np
from jax import Array

from rarejax.core import rows
from rarejax.core.pytree import PyTree, replaced
from rarejax.core.result import Estimate
from rarejax.diagnostics.interval import Points
from rarejax.engine.segment import merge
from rarejax.engine.serving.kernels import apply
from rarejax.estimators.driver import Attempt
from rarejax.estimators.questions.curves import Curve
from rarejax.estimators.questions.deadline import WithinATime
from rarejax.estimators.questions.glance import Glance
from rarejax.estimators.questions.inquiry import Inquiry, relative_errors
from rarejax.markov.model import Model
from rarejax.markov.questions.passage import pose_arrivals
from rarejax.methods import WeightedEnsemble

_FAR = 2**15  # steps of an attempt, whose pulse takes about as long as two more compilations
_SETTLED = 8  # the time left must be so many times that of settling, or little is saved
_HAZARD, _START = 0.85, 0.4  # of rtol, since their errors add in squares
_VISITS = 10  # times the longest mean holding time, which one visit in 20,000 outlasts
_GROSS = 2  # half-widths, by which two estimates of one hazard do not differ through chance


class AnyDeadline(WithinATime):
    """Takes that short cut where it holds."""

    async def after(self, glance: Glance) -> Estimate:
        free = self.request.piloted and self.problem.model.ends.before is None
        found = await self._steady() if free and self.span > _FAR and not glance.moving() else None
        return found or await super().after(glance)

    async def _steady(self) -> Estimate | None:
        rtol, within = self.request.options.rtol, self.problem.model.within
        late = lambda own: _unsettled(own, self.span)
        method = WeightedEnsemble() if self.request.automatic else self.request.method
        request = self.request._replace(method=method, automatic=False, weighs_modes=False)
        part = self.part(Inquiry, pose_arrivals, 1 / 2, rtol and _HAZARD * rtol, late, request)
        rate, attempt = await part.answer(), part.driver.latest
        if (
            not (attempt and rate.converged) or part.driver.warm_start
        ):  # an age or a clock changes the hazard
            return None
        settled = await _settling_time(attempt)
        if _SETTLED * settled > within:
            return None

        def enough(early: Attempt) -> bool:
            value, rest = early.verdict.value, -math.expm1(-rate.value * (within - settled))
            slack = _START * (rtol or 0) * (value + (1 - value) * rest)
            return not early.verdict.findings and value * early.verdict.half_width <= slack

        earlier = lambda own: dataclasses.replace(own, model=replaced(own.model, within=settled))
        start = await self.part(WithinATime, earlier, 1, rtol and _START * rtol, enough).answer()
        return self._joined(rate, start) if start.value and _agree(rate, start) else None

    def _joined(self, rate: Estimate, start: Estimate) -> Estimate | None:
        early, times = start.details, self.times
        settled, marks = early.points[-1], np.append(0, early.points)
        chances = np.interp(times, marks, np.append(0, early.value))
        spent = settled - np.trapezoid(np.append(0, early.value), marks)

        def curve(faster: float, likelier: float) -> np.ndarray:
            """The mean time is what is `spent` until the chain has settled, and the wait after."""
            own = np.minimum(chances * (1 + likelier), 1)
            hazard = (1 - own[-1]) / (1 / (rate.value * (1 + faster)) - spent)
            return own - (1 - own) * np.expm1(-hazard * np.maximum(times - settled, 0))

        def error(of_rate: float, of_start: float) -> np.ndarray:
            ways = curve(-min(of_rate, 0.99), 0), curve(0, of_start)
            return np.maximum(np.hypot(*(own / value - 1 for own in ways)), 1e-5)

        if 2 * spent * rate.value > 1:  # most of the mean time is over by then
            return None
        with np.errstate(all="ignore"):
            value = curve(0, 0)
            stderr, half = map(error, relative_errors(rate), relative_errors(start))
            found = Points(
                np.log(value), stderr, half, (times >= settled) & start.details.trusted[-1]
            )
        result = self.combined([rate, start], found.log[-1], (stderr[-1], half[-1], half[-1]))
        return dataclasses.replace(
            result,
            interval=(result.interval[0], min(result.interval[1], 1.0)),
            settings=result.settings | {"steady_after": float(settled)},
            details=Curve.of(times, found, rate.details),
        )


def _holdings(model: Model, states: PyTree) -> Array:
    return jax.vmap(lambda state: model.successors(state)[2])(states)


async def _settling_time(attempt: Attempt) -> float:
    """The burn-in as a time. A step on the way to the target may last far longer than a usual one.

    The ensemble's particles are spread along that way, so they count alike here.
    """
    run, steps = attempt.run, 2 * attempt.verdict.burn_in
    if not run.sampler.problem.model.inner.continuous:
        return float(steps)
    states = run.chains()
    holdings = await apply(_holdings, run.sampler.problem.model, states, rows.count(states))
    step = max(run.holding(merge(attempt.verdict.kept)), float(holdings.mean(dtype=float)))
    return max(steps * step, _VISITS * float(holdings.max()))


def _agree(rate: Estimate, start: Estimate) -> bool:
    """Whether the later half of the whole attempts already shows the steady hazard."""
    early = start.details
    middle = len(early.points) // 2 - 1
    if early.value[-1] > 1 / 2:  # too few are left to tell
        return True
    gained = early.value[-1] - early.value[middle]
    expected = rate.value * (early.points[-1] - early.points[middle]) * (1 - early.value[middle])
    slack = expected * (relative_errors(rate)[1] + early.value[-1])
    return bool(abs(gained - expected) <= _GROSS * (slack + start.interval[1] - start.value))


def _unsettled(attempt: Attempt, span: float) -> bool:
    """Whether a run is no nearer to settling than a pulse would be to the deadline."""
    return bool(attempt.verdict.findings) and attempt.run.length > min(span / _SETTLED, 4 * _FAR)
