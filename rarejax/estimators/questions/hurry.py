"""Find the θ of a `Deadline`: the rate of killing at which its successes come near the deadline.

Pilots on the killed chain show when they come. A larger θ makes them earlier, by their variance
for each unit, so a few Newton steps are enough. They choose θ and nothing else.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from rarejax.core.pytree import replaced
from rarejax.engine.segment import merge
from rarejax.estimators.candidates import Candidate
from rarejax.estimators.driver import Driver
from rarejax.markov.problem import Problem
from rarejax.markov.questions.deadline import CELLS
from rarejax.methods import WeightedEnsemble
from rarejax.methods.ensemble.pilot import Goal
from rarejax.methods.options import ROUGH, Options

_TURNS, _SHARE = 10, 0.3  # pilots at most, and their part of the budget
_FEWEST, _MOST = 0.15, 0.85  # of the successes that should be in time. The variance is flat between
_LEAST_STEP, _MOST_STEP = 1.2, 1e3  # factors on θ, since a pilot's variance is rough
_STEEPEST = 40.0  # for a discrete step, at which only the shortest way to the target is left
_FAR = 1e6  # durations, beyond which a deadline is as good as none
_LATE = 8  # segments of a pilot, which are half of its length
_EARLY = 3.0  # times 1/θ. Successes that are so far ahead of the deadline have no need of hurry
_TIMES = np.exp(0.02 * np.sinh(0.11 * (np.arange(CELLS - 1) - 59)))
"""Over the deadline: 0.2% apart near it, and from 1e-3 to 1e7."""


class Hurry(NamedTuple):
    """What the pilots came to."""

    killing: float
    hurry: float
    goal: Goal
    too_late: bool = False
    """Whether even the quickest successes missed the deadline."""


def timed(problem: Problem, times: np.ndarray, **numbers: float) -> Problem:
    """The problem with other numbers in its `Deadline`, and cells that end with these times."""
    edges = np.full(CELLS, np.inf, np.float32)
    edges[: len(times)] = np.nextafter(
        np.minimum(times, 1e38).astype(np.float32), np.float32(np.inf)
    )
    model, split = replaced(problem.model, **numbers), replaced(problem.split, edges=edges)
    return dataclasses.replace(problem, model=model, split=split)


async def find_hurry(driver: Driver, level_from: str | None, duration: float, goal: Goal) -> Hurry:
    """`level_from` is what the user insists on, if anything. θ is at least 1 / `duration`."""
    problem, job, within = driver.problem, driver.job.part(_SHARE), driver.problem.model.within
    continuous = problem.model.inner.continuous
    options = Options(ROUGH, max_steps=driver.options.max_steps and job.limit)
    pressing, within = within <= _FAR * duration, min(within, _FAR * duration)
    ends = _TIMES * within if continuous else np.floor(_TIMES * within)
    times = (
        np.sqrt(np.append(ends[0], ends) * np.append(ends, ends[-1]))
        if continuous
        else np.append(ends, ends[-1])
    )
    theta, low, high = 1 / duration, 0.0, math.inf
    found = Hurry(theta, pressing / within, goal)
    for _ in range(_TURNS):
        killed = driver.but(problem=timed(problem, ends, killing=theta))
        method = WeightedEnsemble(goal=found.goal)
        level = killed.level(source=level_from)
        climb = (await Candidate(killed.problem, level, method, options, job).try_out()).climb
        logs = (
            np.logaddexp.reduce(merge(climb.run.records[-_LATE:]).log_cells)
            if climb.run.records
            else np.full(1, -np.inf)
        )
        if logs.max() == -np.inf:
            break
        shares, in_time = np.exp(logs - np.logaddexp.reduce(logs)), times <= within
        share = shares[in_time].sum()
        found = Hurry(
            theta,
            pressing * _needed(theta, logs[in_time], within - times[in_time]),
            Goal(climb.layout.branching, particles=climb.run.sampler.particles),
        )
        if share >= _FEWEST and (share <= _MOST or not low):
            break
        if share < _FEWEST and not continuous and theta >= _STEEPEST:
            return found._replace(too_late=not share)
        low, high = (theta, high) if share < _FEWEST else (low, theta)
        mean = shares @ times
        step = mean / (shares @ (times - mean) ** 2 + 1e-6 * mean**2) * (mean / within - 1)
        theta = float(np.clip(theta + step, _LEAST_STEP * low, _MOST_STEP * low))
        theta = theta if _LEAST_STEP * theta <= high else math.sqrt(low * high)
        theta = theta if continuous else min(theta, _STEEPEST)
    return found


def _needed(theta: float, logs: np.ndarray, ahead: np.ndarray) -> float:
    """θ, or less if it is so large only to keep a late route from drowning an early one."""
    if not (logs > -np.inf).any():
        return theta
    logs = logs - theta * ahead
    lead = np.exp(logs - np.logaddexp.reduce(logs)) @ ahead
    return theta if theta * lead < _EARLY else 1 / lead
