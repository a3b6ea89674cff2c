"""Plain Monte Carlo: independent chains, averaged over time.

It is the fastest method per step, and the best one while the event is seen often.
"""

from typing import Any, NamedTuple

from jax import Array

from rarejax.core.pytree import PyTree, static_field, struct
from rarejax.engine import lockstep
from rarejax.engine.segment import Segment, Tally, close
from rarejax.markov.problem import Problem


class Chains(NamedTuple):
    """One population."""

    states: PyTree
    stream: Array


@struct
class MonteCarlo:
    """A population of `particles` independent chains."""

    problem: Problem
    particles: int = static_field()

    @property
    def stride(self) -> int:
        """The run is cut only at multiples of this many steps."""
        return 16

    def work(self, steps: Any) -> Any:
        """The transitions that one population computes in `steps` steps."""
        return steps * self.particles

    def start(self, stream: Array) -> Chains:
        """Every chain in the initial state."""
        return Chains(lockstep.replicate(self.problem.start(), self.particles), stream)

    def advance(self, chains: Chains, steps: Any) -> tuple[Chains, Segment]:
        """Run for `steps` steps."""

        def block(carry: tuple[Chains, Tally], length: Array) -> tuple[Chains, Tally]:
            states, gain, time, stream = lockstep.walk(self.problem, *carry[0], length)
            return Chains(states, stream), carry[1].add(states, gain.weight, time).collect(
                gain, None, stream
            )

        chains, tally = lockstep.in_blocks(
            block, (chains, Tally.empty(self.problem, chains.states)), steps
        )
        return chains, close(self.problem, tally, chains.states)
