"""Send scouts out from the host, a stride at a time, within the budget."""

import math
from typing import Any

import jax
import numpy as np

from rarejax.core.problem import Problem
from rarejax.core.pytree import PyTree
from rarejax.engine.replicas import Replicas
from rarejax.engine.run import Job
from rarejax.scouting import walk
from rarejax.scouting.walk import SCOUTS, STRIDE, Orders, Trail


@jax.jit
def _marks(problem: Problem) -> Any:
    start = problem.start()
    return walk.marks(problem, start), [] if problem.level is None else problem.coordinates(start)


def directions(problem: Problem) -> np.ndarray:
    """A heading for each group of scouts: both ways along the level, and along each mark."""
    marks, level = _marks.eval_shape(problem)
    count, levels = marks.shape[0], 0 if problem.level is None else level.shape[0]
    own = np.eye(count)[(levels == 1) :]
    if len(own) > SCOUTS // 2 - 2:  # a wide state is sampled evenly
        own = own[np.linspace(0, len(own) - 1, SCOUTS // 2 - 2).astype(int)]
    whole = [np.arange(count) < levels] if levels else [np.ones(count)] * (count > 1)
    return np.array([sign * row for row in (*whole, *own) for sign in (1.0, -1.0)])


def at(states: PyTree, *index: Any) -> PyTree:
    """Some of the states, by their leading axes."""
    return jax.tree.map(lambda x: x[index], states)


class Party:
    """The scouts of one estimate."""

    def __init__(self, problem: Problem, job: Job) -> None:
        self.problem, self.job, self._cost = problem, job, walk.cost(problem)
        self._replicas = Replicas(1)

    def affords(self, steps: float) -> bool:
        """Whether the budget covers so many steps."""
        return math.ceil(steps / STRIDE) * self._cost <= self.job.left

    def send(self, states: PyTree, orders: Orders, steps: float) -> tuple[PyTree, Trail]:
        """Walk for `steps` steps, rounded up to the stride."""
        trails, before = [], self._replicas.compile_seconds
        for _ in range(math.ceil(steps / STRIDE)):
            inputs = states, orders, self.job.streams(1)[0], np.int32(1)
            inputs = jax.tree.map(lambda x: np.asarray(x)[None], inputs)
            states, trail = at(self._replicas.apply(walk.walk, self.problem, inputs), 0)
            trails.append(trail)
            self.job.spend(self._cost)
        self.job.compile_seconds += self._replicas.compile_seconds - before
        return states, joined(trails)


def joined(trails: list[Trail]) -> Trail:
    """One trail from consecutive ones."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *trails)
