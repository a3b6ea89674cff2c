"""Send scouts out from the host, a stride at a time, within the budget."""

import math

import jax
import numpy as np

from rarejax.core import rows
from rarejax.core.pytree import PyTree, shapes_of
from rarejax.engine.job import Job
from rarejax.engine.serving import hardware
from rarejax.engine.serving.kernels import Call, apply
from rarejax.engine.serving.packing import pack, pack_rows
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
    ways = [sign * way for way in (*whole, *own) for sign in (1.0, -1.0)]
    return np.reshape(ways, (len(ways), count))


def _stride(problem: Problem, row: tuple[PyTree, Orders, walk.Draws]) -> tuple[PyTree, Trail]:
    return walk.walk(problem, *row)


class Party:
    """The scouts of one estimate."""

    def __init__(self, problem: Problem, job: Job) -> None:
        self.problem, self.job, self._cost = problem, job, walk.cost(problem)
        self.directions, self._packed = _directions(problem), pack(problem)
        self._lanes = self._cost // STRIDE

    async def compile(self) -> None:
        """Make a call with no rows."""
        zeros = lambda x: np.zeros((SCOUTS, *x.shape), x.dtype)
        states = jax.tree.map(zeros, shaped(self.problem.model.init))
        orders = walk.free(np.zeros((SCOUTS, self.directions.shape[1])))
        row = states, orders, walk.Draws.of(self.problem.model, np.random.default_rng(0))
        if not hardware.accelerated():
            await Call(
                _stride,
                self._packed,
                pack_rows(rows.at(rows.stack([row]), slice(0))),
                self._lanes,
                0,
            )

    def affords(self, steps: float) -> bool:
        """Whether the budget covers so many steps."""
        return math.ceil(steps / STRIDE) * self._cost <= self.job.left

    async def send(self, states: PyTree, orders: Orders, steps: float) -> tuple[PyTree, Trail]:
        """Walk for `steps` steps, rounded up to the stride."""
        trails = []
        for _ in range(math.ceil(steps / STRIDE)):
            row = states, orders, walk.Draws.of(self.problem.model, self.job.generator())
            states, trail = await apply(_stride, self._packed, row, self._lanes, STRIDE)
            trails.append(trail)
            self.job.spend(self._cost)
        return states, joined(trails)


def joined(trails: list[Trail]) -> Trail:
    """One trail from consecutive ones."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *trails)
