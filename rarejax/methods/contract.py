"""What the driver asks of a method: plan, advance, and say what went wrong.

A method holds the user's settings and never changes. What it learns of a question goes into the
`Plan`, so one method can serve many questions at once.
"""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from rarejax.core.findings import Finding
from rarejax.engine import lockstep, loops
from rarejax.engine.job import Job
from rarejax.engine.run import Run
from rarejax.engine.segment import Record, Segment, Tally, close
from rarejax.engine.serving.kernels import Stage
from rarejax.markov.problem import Problem
from rarejax.methods.options import Options


class Sampler(abc.ABC):
    """One population of a method, as a `struct`. What it does to a state is pure.

    What may differ between two questions is a leaf, so that their samplers can share a call.
    The length of a loop is `loops.length`, which is a leaf only on a CPU.

    The estimate is Σ gain / Σ time. `move` adds both to a `Tally`. If particles have weights, give
    it and `segment.close` the `Scaled` ones that add up to 1, and let `weight` be 1. A sampler that
    takes several children of each particle at once says how many in `branches`.
    """

    problem: Problem
    particles: int
    branches: int = 0
    splits = False
    """Whether its particles are copied where they get further than others."""

    @abc.abstractmethod
    def start(self, stream: Array) -> Any:
        """The population before its first step: a tuple that begins with the particles' states."""

    def open(self, state: Any) -> Any:
        """What is carried through a segment: the state, and sums that are still empty."""
        return state, Tally.empty(self.problem, state[0])

    @abc.abstractmethod
    def move(self, carry: Any, steps: Any, /) -> Any:
        """Take `steps` steps, a multiple of the stride. No loop is traced if they are `Fixed`."""

    def close(self, carry: Any) -> tuple[Any, Segment]:
        """The state, in the form that it started in, and the report on the segment."""
        state, tally = carry
        return state, close(self.problem, tally, state[0])

    def advance(self, state: Any, steps: Any) -> tuple[Any, Segment]:
        """A whole segment, for traced code."""
        return self.close(self.move(self.open(state), steps))

    def stages(self, steps: np.ndarray) -> list[Stage]:
        """`move` for an accelerator, as turns of fixed length. `steps` are each population's."""
        return [Stage(_one_stride, steps // self.stride)]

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


def _one_stride(sampler: Sampler, carry: Any) -> Any:
    return sampler.move(carry, loops.Fixed(sampler.stride))


class Standing(NamedTuple):
    """How a main run is doing."""

    run: Run
    kept: Sequence[Record]
    """Its segments past the burn-in."""
    findings: Sequence[Finding]
    shortfall: float
    """The factor by which it has to grow."""


class Plan(NamedTuple):
    """A main run. `sampler` advances one population, and `settings` are shown in the result."""

    sampler: Sampler
    populations: int
    settings: dict[str, Any]
    steps_to_event: int = 0
    """Those in which a pilot saw the event, if it did. A run that is shorter may not have."""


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

    def revise(self, plan: Plan, options: Options, standing: Standing) -> Plan | None:
        """A plan to start again with, if the main run shows that this one was wrong.

        It is asked after every segment, also with no doubts or with nothing kept yet.
        """
        return None

    def doubts(self, run: Run, kept: Sequence[Record], tolerance: float) -> dict[str, str]:
        """The method's own failures by name, each with its remedy. `kept` is past the burn-in."""
        return {}

    def why_unseen(self, run: Run) -> str:
        """The likely cause and the remedy, for a run that never saw the event."""
        return "it is impossible, or too rare for this method. Raise max_steps"

    def details(self, plan: Plan, kept: Sequence[Record]) -> Any:
        """What the result shows of the method's insides."""
        return None
