"""Plain Monte Carlo: independent chains, averaged over time.

It is the fastest method per step, and the best one while the event is seen often.
"""

from typing import Any

from jax import Array

from rarejax.core.findings import Kind, first
from rarejax.core.pytree import PyTree, static_field, struct
from rarejax.engine import lockstep
from rarejax.engine.job import Job
from rarejax.engine.run import Run
from rarejax.engine.segment import Tally
from rarejax.markov.problem import Problem
from rarejax.methods.contract import Method, Plan, Sampler, Standing
from rarejax.methods.options import LARGE, Options

_LEAST_STEPS = 2048  # that the budget should give each chain, or burn-in would take most of it
FEW = 64  # chains of a population. The shortest run that is believed then takes 1e6 transitions
_LONG = 2e7  # transitions, by which a run has shown how much more it needs
_FAR = 8  # the factor of more work, and of more chains, that pays for a new start


@struct
class Chains(Sampler):
    """A population of `particles` independent chains. Its state is theirs, and a stream."""

    problem: Problem
    particles: int = static_field()

    def start(self, stream: Array) -> tuple[PyTree, Array]:
        return lockstep.start(self.problem, self.particles), stream

    def move(self, carry: tuple[Any, Tally], steps: Any) -> tuple[Any, Tally]:
        def block(carry: tuple[Any, Tally], length: Array) -> tuple[Any, Tally]:
            (states, stream), tally = carry
            (states, gain, time, marks), stream = lockstep.walk(
                self.problem, states, stream, length
            )
            tally = tally.add(states, gain.weight, time).collect(gain, None, stream)
            return (states, stream), tally.split(self.problem, states, marks)

        # A block adds one step of each chain to the cells, so a tail needs short ones.
        dense = self.problem.split and not self.problem.split.of_event
        return lockstep.in_blocks(block, carry, steps, lockstep.BLOCK if dense else lockstep.SUMMED)


class MonteCarlo(Method):
    """It needs no pilot, and has no failure of its own.

    It starts with few chains, since each has to burn in. More take over if there is much to do.
    """

    name = "mc"

    async def plan(self, problem: Problem, options: Options, job: Job) -> Plan:
        populations, particles = options.layout(FEW if options.rtol else LARGE, _LEAST_STEPS)
        return Plan(Chains(problem, particles), populations, {})

    def revise(self, plan: Plan, options: Options, standing: Standing) -> Plan | None:
        run, kept, findings, shortfall = standing
        spent = run.cost(run.length)
        ahead = min(spent * (_FAR if first(findings, Kind.NEVER_SEEN) else shortfall), run.job.left)
        if (
            spent < _LONG
            or ahead < _FAR * spent
            or not kept
            or first(findings, Kind.NOT_STATIONARY)
        ):
            return None
        populations, particles = options.layout(LARGE, max(_LEAST_STEPS, kept[0].start), ahead)
        if populations * particles < _FAR * plan.populations * plan.sampler.particles:
            return None
        return Plan(Chains(plan.sampler.problem, particles), populations, {})

    def why_unseen(self, run: Run) -> str:
        remedy = 'Give level and use method="ensemble", or raise max_steps'
        return f"it is impossible, or too rare for plain Monte Carlo. {remedy}"
