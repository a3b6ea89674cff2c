"""Choose the bins, the population and the resampling interval of a weighted ensemble.

A few populations climb toward the event. After each stage the edges move to equal steps in the
tail's depth, with some to spare beyond the highest particle. The pilot ends when the event has been
seen and the picture has stopped changing. Its particles and its noise are then thrown away.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np

from rarejax.engine.branching import branch_count, lists_jumps
from rarejax.engine.run import Job, Run, merge
from rarejax.estimators.scouting.findings import HiddenCost
from rarejax.markov.problem import Problem
from rarejax.methods.ensemble.bins import Bins, parse_edges
from rarejax.methods.ensemble.sampler import Ensemble
from rarejax.methods.ensemble.tails import Survey, at_rest
from rarejax.methods.ensemble.unlikely import has_unlikely_jumps, tail_noise
from rarejax.methods.options import Options

_SIZES = (256, 1024, 4096, 32768)  # a few only, since each is a compilation
_CROWD = 10  # particles that a bin of the coarsest useful size should get
_TAIL_NOISE = 0.3
_DEEPEST = 3000.0
_MOBILITY = 1.0  # the depth that a particle should move between resamplings


class Plan(NamedTuple):
    """The settings of an ensemble."""

    edges: list[np.ndarray]
    particles: int
    resample_every: int
    branching: bool

    @property
    def capacity(self) -> int:
        """The most bins that the pilot may use."""
        return max(self.particles // 4, 1)

    def sampler(self, problem: Problem) -> Ensemble:
        """One population with these settings."""
        cells = math.prod(len(own) + 1 for own in self.edges)
        most = self.particles // (2 if self.branching else 1)
        if cells > most:
            raise ValueError(
                f"{cells} bins need at least {cells * self.particles // most} particles, "
                f"got {self.particles}"
            )
        whole = level_shape(problem).dtype.kind != "f"
        bins = Bins.build(self.edges, self.capacity if cells <= self.capacity else most, whole)
        branches = branch_count(problem.model) if self.branching else 0
        return Ensemble(problem, bins, np.int32(self.resample_every), self.particles, branches)


@jax.jit
def _initial_level(problem: Problem) -> jax.Array:
    return problem.coordinates(problem.start())


def level_shape(problem: Problem) -> jax.ShapeDtypeStruct:
    """The shape and the dtype of the level's coordinates."""
    return _initial_level.eval_shape(problem)


def first_plan(problem: Problem, options: Options, branching: bool) -> Plan:
    """What the user set, and a starting point for the rest."""
    coordinates = level_shape(problem).shape[0]
    if options.branching and not branch_count(problem.model):
        raise ValueError("branching needs noise other than rj.noise.key(), whose draws are hidden")
    if options.branching and (options.resample_every or 1) > 1:
        raise ValueError("branching resamples at every step, so leave resample_every out")
    if options.branching is not None or (options.resample_every or 1) > 1:
        branching = bool(options.branching)
    particles = _affordable(options.lanes, options)
    edges = [np.zeros(0)] * coordinates
    if options.bins is not None:
        edges = parse_edges(options.bins, coordinates)
        while particles < 4 * math.prod(len(own) + 1 for own in edges) and not options.particles:
            particles *= 4
    return Plan(edges, particles, options.resample_every or (1 if branching else 4), branching)


def _affordable(particles: int, options: Options) -> int:
    # Fewer than eight populations' worth of a long climb would leave nothing for the answer.
    return dataclasses.replace(options, populations=options.populations or 8).layout(
        particles, 4 * max(int(particles**0.75), 256)
    )[1]


def choose(
    problem: Problem, options: Options, job: Job, branching: bool, cost: HiddenCost | None = None
) -> Plan:
    """Run the pilot, unless the user left it nothing to choose. It climbs to any known `cost`."""
    plan = first_plan(problem, options, branching)
    if options.bins is not None and (options.resample_every or plan.branching):
        return plan
    floor = job.left - job.limit * (0.1 if options.max_steps is None else 0.35)
    finished = False
    while not finished:
        plan, finished = _Climb(problem, options, job, plan, cost).until(floor)
    return plan


class _Climb:
    """The pilot at one population size."""

    def __init__(
        self, problem: Problem, options: Options, job: Job, plan: Plan, cost: HiddenCost | None
    ) -> None:
        self.least_depth, self.least_gain = (cost.depth, cost.least) if cost else (0.0, 0.0)
        self.problem, self.options, self.plan = problem, options, plan
        self.run = Run(plan.sampler(problem), 4 if plan.particles <= 1024 else 2, job)
        self.surveys: list[Survey] = []
        self.logs: list[float] = []
        self.stalled = 0

    def until(self, floor: float) -> tuple[Plan, bool]:
        """Climb while the budget is above `floor`. If not finished, the plan needs a new start."""
        run, options = self.run, self.options
        while self._stage(run.affordable(run.job.left - floor)):
            survey = self.surveys[-1]
            free = options.branching is None and options.resample_every is None
            if free and not self.plan.branching and self._needs_branching():
                return self.plan._replace(branching=True, resample_every=1), False
            resting = len(self.surveys) > 1 and at_rest(self.surveys[-2].bulk(), survey.bulk())
            deepest = max(tail.depths[-1] for tail in survey.tails)
            done = self._steady() and (deepest >= self.least_depth or self._at_top())
            if (resting and (done or self.stalled > 8)) or deepest > _DEEPEST:
                break
            self._adapt_interval()
            if options.bins is None:
                edges, step = survey.edges(self.plan.capacity, self._depth(survey), self._extra())
                self.plan = self.plan._replace(edges=edges)
                if resting and step > 3 * self._coarsest() and self._larger():
                    return self.plan._replace(particles=self._larger()), False
            run.use(self.plan.sampler(self.problem))
        return self._final(), True

    def _depth(self, survey: Survey) -> float:
        """How deep the bins have to go."""
        return max(survey.event_depth(), self.least_depth)

    def _has_earned(self) -> bool:
        """Whether a particle has seen the event, or the cost that the climb is for."""
        return bool((self.surveys[-1].gain > 0.99 * self.least_gain).any())

    def _at_top(self) -> bool:
        return self.stalled > 1 and self._has_earned()

    def _needs_branching(self) -> bool:
        problem, sample = self.problem, self.run.records[-1].sample.states
        if not branch_count(problem.model):
            return False
        if self.stalled > 4 and not self._has_earned():
            return True
        if lists_jumps(problem.model):
            return has_unlikely_jumps(problem, sample)
        return tail_noise(problem, sample, self.surveys[-1], self.run.job) > _TAIL_NOISE

    def _stage(self, affordable: int) -> bool:
        run, first = self.run, len(self.run.records)
        steps = max(run.length / 10, 4 * run.sampler.stride if not first else 4)
        steps = math.ceil(steps / run.sampler.stride) * run.sampler.stride
        if 4 * steps > affordable:
            return False
        for _ in range(4):
            run.extend(steps, stagger=not run.length)
        survey = Survey([record.snapshot for record in run.records[first + 1 :]])
        total = merge(run.records[first:])
        with np.errstate(all="ignore"):
            mean = np.log(np.abs(total.gain).sum() / total.time.sum())
        self.logs.append(mean + total.exponent * math.log(2))
        self.surveys = [*self.surveys[-2:], survey]
        self.stalled = 0 if any(self._extra()) or run.length < 256 else self.stalled + 1
        return True

    def _extra(self) -> list[float]:
        """Spare edges go to the coordinates whose highest value is still rising."""
        share = 0.5 if len(self.plan.edges) == 1 else 0.15
        pairs = zip(self.surveys[0].tails, self.surveys[-1].tails, strict=True)
        young = len(self.surveys) < 3
        return [share * (young or new.values[-1] > old.values[-1]) for old, new in pairs]

    def _steady(self) -> bool:
        if len(self.logs) < 4 or not np.isfinite(self.logs[-3:]).all():
            return False
        earlier, later = np.diff(self.logs[-3:])
        return bool(abs(later) < 0.5 or earlier * later < 0)

    def _adapt_interval(self) -> None:
        if self.options.resample_every or self.plan.branching:
            return
        factor = np.clip(_MOBILITY / max(self.surveys[-1].mobility(), 0.1), 0.6, 1.6)
        every = min(round(self.plan.resample_every * factor), max(self.run.length // 16, 4), 128)
        self.plan = self.plan._replace(resample_every=max(every, 1))

    def _coarsest(self) -> float:
        """The step in depth beyond which a larger population pays."""
        return 1.0 if len(self.plan.edges) == 1 else 2.0

    def _larger(self) -> int:
        """The next population size, or 0 if there is none that the budget covers."""
        size = next((size for size in _SIZES if size > self.plan.particles), 0)
        return size if size and _affordable(size, self.options) == size else 0

    def _final(self) -> Plan:
        if self.options.bins is not None or not self.surveys:
            return self.plan
        survey = self.surveys[-1]
        deepest = min(self._depth(own) for own in self.surveys[-2:])
        extra = self._extra() if math.isinf(deepest) else [0.0] * len(survey.tails)
        while True:
            edges, _ = survey.edges(self.plan.capacity, deepest, extra)
            _, step = survey.edges(max(self.plan.particles // _CROWD, 1), deepest, extra)
            if step <= self._coarsest() or math.isinf(deepest) or not self._larger():
                return self.plan._replace(edges=edges)
            self.plan = self.plan._replace(particles=self._larger())
