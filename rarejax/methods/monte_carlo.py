"""Plain Monte Carlo: independent chains, averaged over time.

It is the fastest method per step, and the best one while the event is seen often.
"""

from typing import Any

from jax import Array

from rarejax.core.pytree import PyTree, static_field, struct
from rarejax.engine import lockstep
from rarejax.engine.job import Job
from rarejax.engine.run import Run
from rarejax.engine.segment import Segment, Tally, close
from rarejax.markov.problem import Problem
from rarejax.methods.contract import Method, Plan, Sampler
from rarejax.methods.options import Options

LEAST_STEPS = 2048  # that the budget should give each chain, or burn-in would take most of it


@struct
class Chains(Sampler):
    """A population of `particles` independent chains. Its state is theirs, and a stream."""

    problem: Problem
    particles: int = static_field()

    def start(self, stream: Array) -> tuple[PyTree, Array]:
        return lockstep.start(self.problem, self.particles), stream

    def advance(self, state: tuple[PyTree, Array], steps: Any) -> tuple[Any, Segment]:
        def block(carry: tuple[PyTree, Array, Tally], length: Array) -> Any:
            states, stream, tally = carry
            states, gain, time, stream = lockstep.walk(self.problem, states, stream, length)
            return states, stream, tally.add(states, gain.weight, time).collect(gain, None, stream)

        start = (*state, Tally.empty(self.problem, state[0]))
        states, stream, tally = lockstep.in_blocks(block, start, steps)
        return (states, stream), close(self.problem, tally, states)


class MonteCarlo(Method):
    """It needs no pilot, and has no failure of its own."""

    name = "mc"

    async def plan(self, problem: Problem, options: Options, job: Job) -> Plan:
        populations, particles = options.layout(options.lanes, LEAST_STEPS)
        return Plan(Chains(problem, particles), populations, {})

    def why_unseen(self, run: Run) -> str:
        remedy = 'Give level and use method="ensemble", or raise max_steps'
        return f"it is impossible, or too rare for plain Monte Carlo. {remedy}"
