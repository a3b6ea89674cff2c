"""Choose the bins, the population and the resampling interval of a weighted ensemble.

A few populations climb toward the event. After each stage the edges move to equal steps in the
tail's depth, with some to spare beyond the highest particle. The pilot ends when the event has been
seen and the picture has stopped changing. Its particles and its noise are then thrown away.
"""

import math
from typing import NamedTuple

import numpy as np

from rarejax.engine.branching import branch_count, lists_jumps
from rarejax.engine.influence import influential_numbers
from rarejax.engine.job import Job
from rarejax.engine.lockstep import SUMMED
from rarejax.engine.run import Run
from rarejax.engine.segment import merge
from rarejax.engine.serving.hardware import accelerated
from rarejax.markov.problem import Problem
from rarejax.markov.questions.deadline import Deadline
from rarejax.markov.questions.hitting import Attempts
from rarejax.methods import pilots
from rarejax.methods.ensemble.layout import Given, Layout, affordable
from rarejax.methods.ensemble.tails import Survey
from rarejax.methods.ensemble.unlikely import has_far_draws, read_jumps
from rarejax.methods.options import Options

_SHARE = 0.35  # of a user's budget. The main run has to repeat the climb, and then measure
_SIZES = (256, 1024, 4096, 32768)  # a few only, since each is a compilation
GATHERED = 2048
"""One more, which runs in half as many populations."""
_CROWD = 10  # particles that a bin of the coarsest useful size should get
_COARSEST = 1.0  # the depth of such a bin. With several coordinates, twice that is affordable
_HOPELESS = 3  # times that depth, at which the pilot itself needs a larger population
_DEEPEST = 3000.0  # a depth of 1e-1300, past which the level is taken to lead nowhere
_PARTS = 4  # segments of a stage, all but the first of which are surveyed
_SLICES = 10  # a segment is this fraction of the run so far, so a stage adds two fifths
_YOUNG = 256  # steps within which a pause in the climb means nothing
_AT_TOP, _STUCK, _GIVE_UP = 1, 4, 8  # stages without progress, for ever graver conclusions
_STEADY = 0.5  # a change in the log estimate that is noise, where a climb changes it by far more
_POWER = 2.0  # one that a low power of time gives, as when modes fill. No pilot outlasts that
_FILLING = 1.1  # the growth of the count of edges in two stages, which is more than its noise
_AMPLE = 600  # steps of a population for an error of the tolerance. That run has ten times as many
_FALL = 2.5  # the depth that a particle may fall by itself, and not by being sent back
_EVEN = 24  # bins across a goal's span
_SPARE, _SPARE_EACH = 0.5, 0.15  # edges beyond the top, as a share. Those of coordinates multiply
_MOBILITY = 1.0  # the depth that a particle should move between resamplings
_CHEAP = 8  # steps beyond which resampling costs so little that a smaller move pays
_LEAP = 2  # times that depth in one step, at which a particle's climb is one in ten or rarer
_SHORTER, _LONGER = 0.6, 1.6  # limits on a change of the interval, since mobility is noisy


class Goal(NamedTuple):
    """What is known before the pilot, such as that it has to branch."""

    branching: bool = False
    particles: int = 0
    """The least to start with."""
    ceiling: float = math.inf
    """A height at which the chain may be sent back. A climb that stalls above it is over."""
    span: tuple[float, ...] = ()
    """Two values of a level between which bins are needed even where the depth is flat."""
    mirror: np.ndarray | None = None
    """The layout's."""


class Pilot:
    """Climbs, each at one population size, with or without branching."""

    def __init__(
        self, problem: Problem, options: Options, job: Job, given: Given, goal: Goal
    ) -> None:
        self.problem, self.options, self.job = problem, options, job
        self.given, self.goal = given, goal
        first = given.first_layout(problem, options, goal.branching, goal.particles)
        self.layout = first._replace(mirror=goal.mirror)
        self.finished = given.bins is not None and bool(given.resample_every or first.branching)
        self.steps_to_event = 0
        self._floor = pilots.floor(options, job, _SHARE)

    async def climb(self) -> "Climb":
        """One more climb. It either finishes the layout, or changes what the next one runs with."""
        populations = 4 if self.layout.particles <= _SIZES[1] else 2  # a call for each of two cores
        run = Run(self.layout.sampler(self.problem), populations, self.job)
        climb = Climb(run, self.options, self.given, self.goal, self.layout)
        self.layout, self.finished = await climb.until(self._floor)
        self.steps_to_event = run.length if climb.has_earned() else 0
        return climb

    async def choose(self) -> Layout:
        """Climb to the end, unless the user left nothing to choose."""
        while not self.finished:
            await self.climb()
        return self.layout


class Climb:
    """The pilot at one population size."""

    def __init__(self, run: Run, options: Options, given: Given, goal: Goal, start: Layout) -> None:
        self.run, self.options, self.given, self.goal = run, options, given, goal
        self.layout, self.problem, self.stalled = start, run.sampler.problem, 0
        self.coarsest = _COARSEST * (1 if self.problem.routed else min(len(start.edges), 2))
        self.done_for = 0
        """The stages on end in which the estimate has been steady."""
        self.surveys: list[Survey] = []
        self.logs: list[float] = []

    async def until(self, floor: float) -> tuple[Layout, bool]:
        """Climb while the budget is above `floor`. If not finished, the layout needs a new run."""
        while await self._stage(self.run.affordable(self.run.job.left - floor)):
            survey, before = self.surveys[-1], self.surveys[-2:-1]
            if self.blocked:
                break
            if await self._needs_branching():
                return self.layout._replace(branching=True, resample_every=1), False
            resting = bool(before) and pilots.at_rest(before[0].bulk(), survey.bulk())
            deepest = max(tail.depths[-1] for tail in survey.tails)
            done = self._steady() and self._all_routes() and not self._still_filling()
            # The bulk of attempts may drift on, and that of many coordinates is never all calm.
            self.done_for = self.done_for + 1 if done else 0
            patient = max(self.stalled, self.done_for - _STUCK) > _STUCK
            resting |= done and (isinstance(self.problem.model, Deadline) or patient)
            if (resting and (done or self.stalled > _GIVE_UP)) or deepest > _DEEPEST:
                break
            self._adapt_interval()
            if self.given.bins is None:
                edges, step = self._edges(survey.event_depth(), self._spare())
                self.layout = self.layout._replace(edges=edges, depths=survey.depths(edges))
                # Listed jumps cross a deep bin by their weights, so then it need not be fine.
                coarse = resting and step > _HOPELESS * self.coarsest
                if coarse and self._larger() and not (self.run.sampler.lists and self._ample()):
                    return self.layout._replace(particles=self._larger()), False
            self.run.sampler = self.layout.sampler(self.problem)
        return self._final(), True

    @property
    def stuck(self) -> bool:
        """Whether the particles have stopped rising, short of the event."""
        return self.stalled > _STUCK and not self.has_earned()

    @property
    def blocked(self) -> bool:
        """Whether they have stopped at the goal's ceiling, short of the event."""
        if self.stalled <= _AT_TOP or self.has_earned():
            return False
        survey = self.surveys[-1]
        heights = survey.levels.max(axis=0) if survey.routed else survey.levels.sum(axis=0)
        return bool(heights.max() >= self.goal.ceiling)

    def _edges(self, deepest: float, spare: list[float]) -> tuple[list[np.ndarray], float]:
        """`Survey.edges`, and even ones where those leave a gap in the goal's span."""
        even = _EVEN if self.goal.span and self.layout.capacity > 2 * _EVEN else 0
        edges, step = self.surveys[-1].edges(self.layout.capacity - even, deepest, spare)
        if not even:
            return edges, step
        (own,), marks = edges, np.linspace(min(self.goal.span), max(self.goal.span), even + 1)
        empty = np.diff(np.searchsorted(own, marks)) == 0
        return [np.union1d(own, marks[1:][empty].astype(np.float32))], step

    def _all_routes(self) -> bool:
        """Whether each route has got as deep as the event, or has stopped climbing."""
        survey = self.surveys[-1]
        pairs = zip(survey.tails, self._spare(), strict=True)
        short = (tail.depths[-1] < survey.event_depth() and climbs for tail, climbs in pairs)
        return not (survey.routed and any(short))

    def _still_filling(self) -> bool:
        """Whether attempts keep finding new depths below the event, as on a slower route."""
        if not isinstance(self.problem.model, Attempts):
            return False
        deepest, spare = self.surveys[-1].event_depth(), [0.0] * len(self.layout.edges)
        edges = (
            own.edges(_SIZES[-1], deepest, spare)[0] for own in (self.surveys[0], self.surveys[-1])
        )
        before, now = (sum(map(len, own)) for own in edges)
        return now > _FILLING * before

    def has_earned(self) -> bool:
        """Whether a particle has seen the event."""
        return bool(self.surveys and self.surveys[-1].gain.any())

    async def _needs_branching(self) -> bool:
        problem, sample = self.problem, self.run.records[-1].sample.states
        free = self.given.branching is None and self.given.resample_every is None
        if not free or self.layout.branching or not branch_count(problem.model):
            return False
        if self.stuck:
            return True
        if lists_jumps(problem.model):
            jumps = await read_jumps(problem, sample)
            # The front of a slow climb looks steep too, while it is young.
            grown = self.run.length >= _YOUNG or self._steady()
            return jumps.unlikely or jumps.seldom_rise and grown and self._leaps()
        return await has_far_draws(problem, sample, self.surveys[-1], self.run.job)

    def _leaps(self) -> bool:
        """Whether single steps cross more depth than resampling can make up for."""
        per_step = self.surveys[-1].mobility() / math.sqrt(self.layout.resample_every)
        return per_step > _LEAP * _MOBILITY

    async def _stage(self, affordable: int) -> bool:
        run, first, stride = self.run, len(self.run.records), self.run.sampler.stride
        steps = max(run.length / _SLICES, _PARTS * (1 if first else stride))
        steps = math.ceil(steps / stride) * stride
        if _PARTS * steps > affordable:
            return False
        for _ in range(_PARTS):
            await run.extend(steps, stagger=not run.length)
        survey = Survey([own.snapshot for own in run.records[first + 1 :]], self.problem.routed)
        total = merge(run.records[first:])
        with np.errstate(all="ignore"):
            mean = np.log(np.abs(total.gain).sum() / total.time.sum())
        self.logs.append(mean + total.exponent * math.log(2))
        self.surveys = [*self.surveys[-2:], survey]
        self.stalled = 0 if any(self._spare()) or run.length < _YOUNG else self.stalled + 1
        return True

    def _spare(self) -> list[float]:
        """Spare edges go to the coordinates whose highest value rose in the last two stages."""
        share = _SPARE if len(self.layout.edges) == 1 or self.problem.routed else _SPARE_EACH
        pairs = zip(self.surveys[0].tails, self.surveys[-1].tails, strict=True)
        young = len(self.surveys) < 3
        return [share * (young or new.values[-1] > old.values[-1]) for old, new in pairs]

    def _steady(self) -> bool:
        """Whether the last three stages, none of them the first, show no trend in the estimate."""
        if len(self.logs) < 4 or not np.isfinite(self.logs[-3:]).all():
            return False
        earlier, later = np.diff(self.logs[-3:])
        filling = np.isfinite(self.logs).sum() > _GIVE_UP and abs(later) < _POWER
        return bool(filling or abs(later) < _STEADY or earlier * later < 0)

    def _adapt_interval(self) -> None:
        if self.given.resample_every or self.layout.branching:
            return
        wanted = _MOBILITY * min(_CHEAP / self.layout.resample_every, 1) ** 0.5
        mobility = self.surveys[-1].mobility(_FALL if self.goal.span else math.inf)
        factor = np.clip(wanted / (mobility or 1e-9), _SHORTER, _LONGER)
        room = max(self.run.length // _PARTS**2, _PARTS)  # a segment should hold an interval
        every = min(max(self.layout.resample_every * factor, 1), room, SUMMED)
        if accelerated():  # where each interval is a compilation
            every = 2 ** round(math.log2(every))
        self.layout = self.layout._replace(resample_every=round(every))

    def _larger(self) -> int:
        """The next population size, or 0 if there is none that the budget covers."""
        size = next((size for size in _SIZES if size > self.layout.particles), 0)
        return size if size and affordable(size, self.options) == size else 0

    def _ample(self) -> bool:
        """Whether the shortest run of populations of this size gives a rough answer."""
        late = merge(self.run.records[-_PARTS:]), *self.run.records[-_PARTS:]
        gains = np.array([np.ldexp(own.gain, own.exponent - late[0].exponent) for own in late])
        with np.errstate(all="ignore"):
            spread = (
                max(gains[0].var(ddof=1), gains[1:].var(axis=1, ddof=1).sum())
                / gains[0].mean() ** 2
            )
        steps = spread * (late[0].end - late[0].start) / self.options.tolerance**2
        return self.options.rough and self.run.populations > 2 and bool(steps < _AMPLE)

    def _gathers(self) -> bool:
        """Whether half the populations should have twice the particles.

        Where the particles of a bin differ in what the level hides, a larger crowd has a fifth
        less error for the same work. It is tried only where a new size is compiled anyway.
        """
        grown = self.run.sampler.particles < self.layout.particles == GATHERED // 2
        hides = influential_numbers(self.problem).sum() > len(self.layout.edges)
        return grown and hides and affordable(GATHERED, self.options) == GATHERED

    def _final(self) -> Layout:
        if self.given.bins is not None or not self.surveys:
            return self.layout
        survey = self.surveys[-1]
        deepest = min(recent.event_depth() for recent in self.surveys[-2:])
        spare = self._spare() if math.isinf(deepest) else [0.0] * len(survey.tails)
        while True:
            edges, _ = self._edges(deepest, spare)
            _, step = survey.edges(max(self.layout.particles // _CROWD, 1), deepest, spare)
            if step <= self.coarsest or math.isinf(deepest) or not self._larger() or self._ample():
                particles = self.layout.particles * (2 if self._gathers() else 1)
                return self.layout._replace(
                    edges=edges, depths=survey.depths(edges), particles=particles
                )
            self.layout = self.layout._replace(particles=self._larger())
