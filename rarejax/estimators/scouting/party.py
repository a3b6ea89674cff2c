"""Send scouts out from the host, a stride at a time, within the budget."""

import math
from typing import Any

import jax
import numpy as np

from rarejax.core.pytree import PyTree, shapes_of
from rarejax.engine.job import Job
from rarejax.engine.serving.replicas import compile_single
from rarejax.estimators.scouting import walk
from rarejax.estimators.scouting.walk import SCOUTS, STRIDE, Orders, Trail
from rarejax.markov.model import shaped
from rarejax.markov.problem import Problem, level_shape


def _directions(problem: Problem) -> np.ndarray:
    """A heading for each group of scouts: both ways along the level, and along each mark."""
    count = shapes_of(walk.marks, problem, shaped(problem.model.init)).shape[0]
    levels = level_shape(problem)[0]
    own = np.eye(count)[(levels == 1) :]
    if len(own) > SCOUTS // 2 - 2:  # a wide state is sampled evenly
        own = own[np.linspace(0, len(own) - 1, SCOUTS // 2 - 2).astype(int)]
    whole = [np.arange(count) < levels] if levels else [np.ones(count)] * (count > 1)
    rows = [sign * row for row in (*whole, *own) for sign in (1.0, -1.0)]
    return np.reshape(rows, (len(rows), count))


class Party:
    """The scouts of one estimate."""

    def __init__(self, problem: Problem, job: Job) -> None:
        """Compile the walk."""
        self.problem, self.job, self._cost = problem, job, walk.cost(problem)
        self.directions = _directions(problem)
        zeros = lambda x: np.zeros((SCOUTS, *x.shape), x.dtype)
        states = jax.tree.map(zeros, shaped(problem.model.init))
        orders = walk.free(np.zeros((SCOUTS, self.directions.shape[1])))
        inputs = self._inputs(states, orders, np.zeros(3, np.uint32))
        self._walk = compile_single(walk.walk, *inputs)

    def _inputs(self, states: PyTree, orders: Orders, stream: np.ndarray) -> tuple[Any, ...]:
        return self.problem, states, orders, walk.Draws.of(self.problem.model, stream)

    def affords(self, steps: float) -> bool:
        """Whether the budget covers so many steps."""
        return math.ceil(steps / STRIDE) * self._cost <= self.job.left

    def send(self, states: PyTree, orders: Orders, steps: float) -> tuple[PyTree, Trail]:
        """Walk for `steps` steps, rounded up to the stride."""
        trails = []
        for _ in range(math.ceil(steps / STRIDE)):
            states, trail = self._walk(*self._inputs(states, orders, self.job.streams(1)[0]))
            trails.append(trail)
            self.job.spend(self._cost)
        return states, joined(trails)


def joined(trails: list[Trail]) -> Trail:
    """One trail from consecutive ones."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *trails)
