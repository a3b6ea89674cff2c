"""A first look at a question by a few plain chains, whose noise is then thrown away."""

from typing import Any

import numpy as np

from rarejax.engine.influence import influential_values
from rarejax.engine.job import Job
from rarejax.engine.run import Run
from rarejax.markov.problem import Problem
from rarejax.methods.monte_carlo import FEW, Chains

_POPULATIONS, _FIRST = 4, 32  # two for each of two cores, and the steps to begin with
_SHARE = 0.05  # of the budget
_MOVED = 0.5  # standard deviations, which is six times the noise in the means of so many chains


class Glance:
    """Each look doubles the length of the run."""

    def __init__(self, problem: Problem, job: Job) -> None:
        self.run = Run(Chains(problem, FEW), _POPULATIONS, job.part(_SHARE))
        self._numbers: list[np.ndarray] = []

    async def further(self) -> bool:
        """False if its share of the budget is spent."""
        if await self.run.extend(self.run.length or _FIRST) is None:
            return False
        latest = influential_values(self.run.sampler.problem, self.run.chains())
        self._numbers = [*self._numbers[-1:], latest]
        return True

    def moving(self, chains: Any = slice(None)) -> bool:
        """Whether the mean of some number over these chains is elsewhere than at the last look."""
        before, after = self._numbers[0][chains], self._numbers[-1][chains]
        shift = np.abs(after.mean(axis=0) - before.mean(axis=0))
        return bool((shift > _MOVED * np.maximum(before.std(axis=0), after.std(axis=0))).any())
