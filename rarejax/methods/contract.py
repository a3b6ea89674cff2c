"""What the driver asks of a method: plan, advance, and say what went wrong.

A method holds the user's settings and never changes. What it learns of a question goes into the
`Plan`, so one method can serve many questions at once.
"""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

from jax import Array

from rarejax.engine import lockstep
from rarejax.engine.job import Job
from rarejax.engine.run import Run
from rarejax.engine.segment import Record, Segment
from rarejax.markov.problem import Problem
from rarejax.methods.options import Options


class Sampler(abc.ABC):
    """One population of a method, as a `struct`. `start` and `advance` are pure.

    What may differ between two questions is a leaf, so that their samplers stack under `vmap`.

    The estimate is Σ gain / Σ time. `advance` adds both to a `Tally`, from `Tally.empty` on, and
    ends with `segment.close`. If particles have weights, give both calls the `Scaled` ones that
    add up to 1, and let `weight` be 1. A sampler that takes several children of each particle at
    once says how many in `branches`.
    """

    problem: Problem
    particles: int
    branches: int = 0

    @abc.abstractmethod
    def start(self, stream: Array) -> Any:
        """The population before its first step."""

    @abc.abstractmethod
    def advance(self, state: Any, steps: Any, /) -> tuple[Any, Segment]:
        """Run for `steps` steps, a traced multiple of the stride. The state keeps its form."""

    @property
    def stride(self) -> int:
        """The run is cut only at multiples of this many steps."""
        return lockstep.BLOCK

    @property
    def weight(self) -> float:
        """That of all the particles together."""
        return self.particles

    @property
    def rounding(self) -> float:
        """The relative bias that float32 can add at each step."""
        return 0.0

    def work(self, steps: Any) -> Any:
        """The transitions that one population computes in `steps` steps."""
        return steps * self.particles


class Plan(NamedTuple):
    """A main run. `sampler` advances one population, and `settings` are shown in the result."""

    sampler: Sampler
    populations: int
    settings: dict[str, Any]


class Method(abc.ABC):
    """A way to estimate a long-run mean. Only `name` and `plan` have to be written.

    `takes` lists the keyword arguments of `rj.estimate` that are the method's own. Its class is
    called with those of them that the user gave, other than None.
    """

    name: str
    takes: tuple[str, ...] = ()

    @property
    def needs_level(self) -> bool:
        """Whether to find a level for a problem that has none."""
        return False

    @abc.abstractmethod
    async def plan(self, problem: Problem, options: Options, job: Job) -> Plan:
        """Choose the main run. A pilot awaits `Run.extend`, and its particles are thrown away.

        `options.layout` gives sizes that fit the budget and honour the user's own.
        """

    def revise(self, plan: Plan, run: Run, kept: Sequence[Record], doubts: Any) -> Plan | None:
        """A plan to start again with, if the main run's doubts show that this one was wrong.

        It is asked after every segment, also with no doubts or with nothing kept yet.
        """
        return None

    def doubts(self, run: Run, kept: Sequence[Record], tolerance: float) -> dict[str, str]:
        """The method's own failures by kind, each with its remedy. `kept` is past the burn-in.

        The kinds "budget", "unseen", "burn-in" and "carriers" are the verdict's.
        """
        return {}

    def why_unseen(self, run: Run) -> str:
        """The likely cause and the remedy, for a run that never saw the event."""
        return "it is impossible, or too rare for this method. Raise max_steps"

    def details(self, plan: Plan, kept: Sequence[Record]) -> Any:
        """What the result shows of the method's insides."""
        return None
