"""The chance of one set before another.

Attempts that are short, or vary much in length, follow each other in one stationary run. The
others are of three kinds.

- Long ones of much the same length would make that run swing, so they are simulated whole.
- Those that drift away for ever are followed for a while, which gives a lower bound.
- If both ends are rare, no run sees one through. A chain that starts again from either arrives in
  each at some rate, and the chance is the target's share of the two.
"""

import dataclasses
import math

import numpy as np

from rarejax.core import rows
from rarejax.core.findings import Finding, Kind
from rarejax.core.pytree import replaced
from rarejax.core.result import Estimate
from rarejax.diagnostics.attempts import resting
from rarejax.diagnostics.interval import ROUNDING
from rarejax.estimators.questions.deadline import WithinATime
from rarejax.estimators.questions.glance import Glance
from rarejax.estimators.questions.inquiry import Inquiry, relative_errors
from rarejax.estimators.report import with_findings
from rarejax.exact.graph import explore
from rarejax.markov.problem import Problem
from rarejax.markov.questions import rest
from rarejax.markov.questions.deadline import NEVER, with_deadline
from rarejax.markov.questions.passage import pose_arrivals

_LOOK = 2**9  # steps of the first chains. A drift that takes longer to end makes a run swing
_LAST_SEARCH, _LONGEST = 2**13, 2**18  # for dead ends, and for the end of a drift: a second or two
_HARDLY_ANY = 0.01  # of the attempts. If all have ended at 4 times that, few last much longer
_LISTED = 10_000  # states that are searched for a dead end, in a tenth of a second
_EACH = 0.6  # of rtol for each of two rates, since their errors add in squares
_SHARE = 0.1  # of the budget for each, which is lost if the attempts do not end after all


def _whole(problem: Problem) -> Problem:
    return with_deadline(problem, NEVER)


def _with_dead_ends(problem: Problem) -> Problem:
    """If they are the only way to fail, they stand for `before`."""
    model = problem.model
    ends = replaced(model.ends, before=model.ends.before or model.inner.stuck)
    return dataclasses.replace(problem, model=replaced(model, ends=ends))


def _turns(glance: Glance) -> float:
    """The attempts that a chain ended in the last look."""
    return float(glance.run.records[-1].time.mean()) / glance.run.sampler.particles


def _in_step(glance: Glance) -> bool:
    """Whether the first attempts took much the same time: next to none had ended, and then all."""
    run = glance.run
    ended = np.cumsum([own.time.mean() for own in run.records]) / run.sampler.particles
    return bool(((ended[:-2] < _HARDLY_ANY) & (ended[2:] > 1 - _HARDLY_ANY)).any())


class _ToTheEnd(WithinATime):
    look = math.inf


class _ForAWhile(WithinATime):
    async def after(self, glance: Glance) -> Estimate:
        states = glance.run.chains()
        self.problem = dataclasses.replace(
            self.problem, model=replaced(self.problem.model, within=float(states.clock.max()))
        )
        self.span = glance.run.length
        return await super().after(glance)


class Hitting(Inquiry):
    """The problem's model is `Restarted`."""

    _whole: WithinATime | None = None

    async def answer(self) -> Estimate:
        if decided := self.decided(start := await self.start()):
            return decided
        model, request = self.problem.model, self.request
        if model.ends.before is None and not model.inner.knows_its_jumps:
            self.driver = self.driver.but(problem=await self._with_dead_ends_found())
        free = request.options.burn_in is None and request.method.name != "fv"
        if free and (kind := await self._by_their_length()):
            self._whole = self.part(kind, _whole, 1, request.options.rtol)
            return self._read(await self._whole.answer())
        result, attempt = await super().answer(), self.driver.latest
        steady = (
            attempt and not attempt.verdict.findings and attempt.report.about(Kind.ENDLESS_ATTEMPTS)
        )
        may_lose = steady and (model.ends.before or self._lists_a_dead_end())
        if may_lose and request.piloted and not start.over:
            return await self._by_rates() or result
        return result

    def _lists_a_dead_end(self) -> bool:
        if not (self.driver.wide and self.problem.model.inner.knows_its_jumps):
            return False
        model = self.driver.wide.problem.model
        graph = explore(model.inner, model.ends.won, _LISTED, truncate=True)
        # The search does not leave the target, so a state there has no jump at all.
        return bool(((np.diff(graph.chances.indptr) == 1) & (graph.chances.diagonal() > 0)).any())

    def so_far(self) -> Estimate:
        return self._read(self._whole.so_far()) if self._whole else super().so_far()

    def _read(self, result: Estimate) -> Estimate:
        """That of whole attempts, as an answer to this question."""
        result = dataclasses.replace(result, details=result.details and result.details.details)
        if not isinstance(self._whole, _ForAWhile):
            return result
        endless = Finding(Kind.ENDLESS_ATTEMPTS, facts={"within": self._whole.problem.model.within})
        result = dataclasses.replace(result, interval=(result.interval[0], 1.0))
        return with_findings(result, [endless, *result.diagnostics.findings])

    async def _with_dead_ends_found(self) -> Problem:
        """Plain chains gather in them. One that they never meet is too rare to matter."""
        model, found = self.problem.model, rows.flatten(rows.stack([self.problem.start()]))[:0]
        changed = lambda **own: dataclasses.replace(self.problem, model=replaced(model, **own))
        if rest.has_few_outcomes(model.inner):
            return changed(tries=True)
        knowing = lambda: changed(rests=rest.patterns(found), tries=len(found) > rest.PATTERNS)
        glance = Glance(knowing(), self.job)
        while not len(found) and glance.run.length < _LAST_SEARCH and await glance.further():
            if glance.run.length >= _LOOK:
                states, still = await resting(model.inner, glance.run.chains(), self.job)
                found = rows.flatten(states)[still]
        return knowing()

    async def _by_their_length(self) -> type[WithinATime] | None:
        """How to make attempts whole, if plain chains keep moving and seldom end."""
        glance, model = Glance(self.driver.problem, self.job), self.driver.problem.model
        while await glance.further():
            length, ending = glance.run.length, _turns(glance) > 1 / 2
            if ending and length >= _LOOK:
                sees_the_end = model.ends.before or model.inner.knows_its_jumps
                swings = length > _LOOK and model.ends.before or _in_step(glance)
                return _ToTheEnd if sees_the_end and swings else None
            if length >= _LOOK and not glance.moving():
                return None
            if length >= _LONGEST and self.request.options.max_steps is None:
                break
        return _ForAWhile if glance.run.length > _LAST_SEARCH else None

    async def _by_rates(self) -> Estimate | None:
        """None unless both rates converge."""
        rtol, rates = self.request.options.rtol, []
        for won in (False, True):
            pose = lambda own, won=won: pose_arrivals(_with_dead_ends(own), won)
            part = self.part(Inquiry, pose, _SHARE, rtol and _EACH * rtol)
            if not (own := await part.answer()).converged:
                return None
            rates.append(own)
        lost, hit = (own.log10 * math.log(10) for own in rates)
        log = hit - float(np.logaddexp(lost, hit))
        stderr, half = -math.expm1(log) * np.hypot.reduce([relative_errors(own) for own in rates])
        half = max(float(half), ROUNDING)
        return self.combined(rates[::-1], log, (float(stderr), half, half))
