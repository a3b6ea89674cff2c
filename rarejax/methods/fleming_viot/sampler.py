"""One population of Fleming-Viot: a round of its chains, and then of its particles."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core import stream as streams
from rarejax.core.pytree import PyTree, function_field, static_field, struct
from rarejax.core.scaled import EMPTY, Scaled
from rarejax.core.status import Status
from rarejax.engine import lockstep, resampling
from rarejax.engine.lockstep import over_lanes, take
from rarejax.engine.reservoir import Reservoir, lottery
from rarejax.engine.segment import Segment, Tally, close
from rarejax.markov import noise as noises
from rarejax.markov.model import shaped
from rarejax.markov.problem import Problem, StateFunction, scalar, trace_number
from rarejax.methods.contract import Sampler
from rarejax.methods.fleming_viot.slots import CELLS, COLUMNS, SLOTS, Sums

_LONGEST_INTERVAL = 64  # steps between resamplings, which by then cost next to nothing
_TOO_FEW, _TOO_MANY = 0.35, 0.7  # shares that survive an interval. About half is the cheapest
_BLOCK = 8  # steps whose noise is drawn at once: about the usual interval


@struct
class Below:
    """The states whose level, summed over its coordinates, is under `bound`."""

    problem: Problem
    bound: Any

    def __call__(self, state: PyTree) -> Array:
        return self.problem.height(state) < jnp.asarray(self.bound, float)


def absorption_set(problem: Problem, absorbed: Any) -> Any:
    """A function of the state, from one or from a bound on the level."""
    if callable(absorbed):
        return trace_number("absorbed", absorbed, shaped(problem.model.init))
    if problem.level is None:
        raise ValueError("absorbed is a number, a bound on the level, so give level too")
    return Below(problem, absorbed)


class Chains(NamedTuple):
    """The first phase of one population."""

    states: PyTree
    was_inside: Array
    ages: Any
    """For the paper's survival estimator: each excursion's age, and the next slot it will reach."""
    stream: Array


class _Cloud(NamedTuple):
    states: PyTree
    survival: Scaled
    interval: Array
    tally: Tally
    stream: Array


@struct
class TwoPhases(Sampler):
    """`particles` chains for the first phase, and as many particles for the second."""

    problem: Problem
    absorbed: StateFunction = function_field()
    strict: Any
    """Whether η ≠ 0 in A is an error. Otherwise the chains add what they earn there."""
    cycle_steps: Any
    edges: Any
    resample_every: Any
    """0 adapts the interval, so that about half of the particles survive each one."""
    cells: Any
    """The origin and the width of the cells of the histogram by level."""
    particles: int = static_field()
    excursions: bool = static_field(default=False)
    """Take the survival curve from the chains' excursions, as the paper does."""

    @property
    def stride(self) -> int:
        """The run is cut only between rounds."""
        return int(self.cycle_steps)

    def work(self, steps: Any) -> Any:
        """The transitions that one population computes while its chains take `steps` steps."""
        return (steps + steps // self.stride * int(self.edges[-1])) * self.particles

    def start(self, stream: Array) -> Chains:
        """Every chain in the initial state."""
        states = lockstep.start(self.problem, self.particles)
        ages = (jnp.full(self.particles, SLOTS, np.int32),) * 2 if self.excursions else None
        return Chains(states, jnp.zeros(self.particles, bool), ages, stream)

    def advance(self, chains: Chains, steps: Any) -> tuple[Chains, Segment]:
        """Run `steps / cycle_steps` rounds."""
        slots = Scaled(jnp.zeros((SLOTS, COLUMNS)), jnp.full((SLOTS, 1), EMPTY))
        sums = Sums(jnp.zeros(()), slots, jnp.zeros(SLOTS), jnp.zeros(SLOTS))
        start = (chains, Tally.empty(self.problem, chains.states), sums, jnp.zeros((SLOTS, 2)))
        chains, tally, sums, extent = lax.fori_loop(
            0, steps // self.cycle_steps, lambda _, carry: self._round(*carry[:3]), start
        )
        snapshot = (self._heights(chains.states), extent)
        return chains, close(self.problem, tally, chains.states, sums=sums, snapshot=snapshot)

    def _inside(self, states: PyTree) -> Array:
        return over_lanes(lambda x: scalar("absorbed", self.absorbed(x)).astype(bool))(states)

    def _heights(self, states: PyTree) -> Array:
        if self.problem.level is None:
            return jnp.zeros(self.particles)
        return over_lanes(self.problem.height)(states)

    def _refusal(self, wrong: Array) -> Array:
        return (self.strict & wrong.any()) * Status.EVENT_ON_ABSORBED

    def _round(self, chains: Chains, tally: Tally, sums: Sums) -> tuple[Chains, Tally, Sums, Array]:
        exits = Reservoir(chains.states, jnp.zeros(self.particles))
        start = (chains, tally, exits, jnp.zeros(SLOTS + 1))
        chains, tally, exits, reached = lockstep.in_blocks(self._cycle, start, self.cycle_steps)
        stream, uniform = streams.uniforms(chains.stream, 1)
        count = exits.weight.sum()
        starts = take(exits.states, exits.lanes(self.particles, uniform[0]))
        every = jnp.maximum(jnp.asarray(self.resample_every, np.int32), 1)
        cloud = _Cloud(starts, Scaled(count, jnp.int32(0)).times(1), every, tally, stream)
        lengths = jnp.diff(jnp.asarray(self.edges))
        cloud, (slots, hits, extent) = lax.scan(self._slot, cloud, (lengths, reached[:SLOTS]))
        slots = sums.table.add(Scaled(*slots))
        sums = Sums(sums.exits + count, slots, sums.hits + hits, sums.reached + reached[:SLOTS])
        return chains._replace(stream=cloud.stream), cloud.tally, sums, extent

    def _cycle(self, carry: Any, steps: Array) -> Any:
        """The first phase, for one block of steps."""
        chains, tally, exits, reached = carry

        def body(carry: Any, noise: PyTree, step: Array) -> Any:
            states, was_inside, ages, exits, reached, gain, time = carry
            inside = self._inside(states)
            left = was_inside & ~inside
            exits = exits.offer(states, left.astype(float), lottery(chains.stream, step))
            if self.excursions:
                age, slot = (jnp.where(left, 0, x) for x in ages)
                enters = ~inside & (age == take(jnp.asarray(self.edges), slot)) & (slot < SLOTS)
                ages, reached = (age + 1, slot + enters), reached.at[slot].add(enters)
            moved, holding = over_lanes(self.problem.model.transition)(states, noise)
            earned = jnp.where(inside, over_lanes(self.problem.value)(states), 0) * holding
            gain = gain.offer(states, earned, lottery(chains.stream, -2 - step))
            return moved, inside, ages, exits, reached, gain, time + holding

        gain, noise = lockstep.no_gain(self.problem, chains.states), self.problem.model.noise
        start: Any = (*chains[:3], exits, reached, gain, jnp.zeros(self.particles))
        (*moved, exits, reached, gain, time), stream = lockstep.run_steps(
            body, start, chains.stream, noise, lanes=self.particles, steps=steps
        )
        chains = Chains._make([*moved, stream])
        tally = tally.add(chains.states, gain.weight, time, status=self._refusal(gain.weight != 0))
        return chains, tally.collect(gain, None, stream), exits, reached

    def _slot(self, cloud: _Cloud, inputs: tuple[Array, Array]) -> tuple[_Cloud, Any]:
        """The second phase, for one slot of ages."""
        length, reached = inputs
        entry = cloud.survival
        credit = Scaled(reached, jnp.int32(0)) if self.excursions else entry

        def interval(carry: Any) -> Any:
            cloud, share, sums, hits, left = carry
            steps = jnp.minimum(cloud.interval, left)
            states, earned, time, by_level, stream = self._follow(cloud.states, cloud.stream, steps)
            gain = earned.weight
            each = share / self.particles
            alive = ~self._inside(states)
            earns = over_lanes(self.problem.value)(states) != 0
            weight = Scaled(each * credit.mantissa, credit.exponent)
            refusal = self._refusal(earns & ~alive)
            tally = cloud.tally.earn(states, gain, time.sum(), weight, refusal)
            tally = tally.collect(earned, weight, stream)

            stream, uniforms = streams.uniforms(stream, self.particles)
            parents, survivors = resampling.revive(alive, uniforms)
            fraction = survivors / self.particles
            visits = (gain != 0).sum().astype(float)
            sums += each * jnp.hstack([0, gain.sum(), time.sum(), visits, survivors == 0, by_level])
            every = self._next_interval(cloud.interval, steps, fraction)
            # P(T_K > t) is the product of the surviving fractions so far.
            survival = cloud.survival.times(fraction)
            cloud = _Cloud(take(states, parents), survival, every, tally, stream)
            return cloud, share * fraction, sums, hits + visits, left - steps

        heights = self._heights(cloud.states)
        extent = jnp.stack([heights.min(), heights.max()])
        zero = jnp.zeros(())
        sums = jnp.zeros(COLUMNS).at[0].set(1)
        start = (cloud, (entry.mantissa > 0).astype(float), sums, zero, length)
        cloud, _, sums, hits, _ = lax.while_loop(lambda carry: carry[-1] > 0, interval, start)
        scaled = sums * entry.mantissa, entry.exponent[None]
        return cloud, (scaled, hits, jnp.where(entry.mantissa > 0, extent, jnp.nan))

    def _next_interval(self, interval: Array, steps: Array, fraction: Array) -> Array:
        adapted = jnp.where(fraction > _TOO_MANY, jnp.maximum(2 * steps, interval), interval)
        adapted = jnp.clip(
            jnp.where(fraction < _TOO_FEW, steps // 2, adapted), 1, _LONGEST_INTERVAL
        )
        return jnp.where(self.resample_every > 0, interval, adapted)

    def _follow(self, states: PyTree, stream: Array, steps: Array) -> Any:
        """Move the particles, freezing those in A. Time is sampled at one step of each."""
        lanes = jnp.arange(self.particles, dtype=np.int32)
        turn = (lanes + (lottery(stream, 0) * steps).astype(np.int32)) % steps

        def body(carry: Any, noise: PyTree, step: Array) -> Any:
            states, gain, kept = carry
            inside = self._inside(states)
            moved, holding = over_lanes(self.problem.model.transition)(states, noise)
            earned = jnp.where(inside, 0, over_lanes(self.problem.value)(states) * holding)
            gain = gain.offer(states, earned, lottery(stream, 1 + step))
            kept = lockstep.where(turn == step, states, kept)
            return lockstep.where(inside, states, moved), gain, kept

        noise = self.problem.model.noise
        start = (states, lockstep.no_gain(self.problem, states), states)
        (states, gain, kept), stream = lockstep.run_steps(
            body, start, stream, noise, lanes=self.particles, steps=steps, block=_BLOCK
        )
        holding = lambda state: self.problem.model.transition(state, noises.example(noise))[1]
        stay = jnp.where(self._inside(kept), 0, over_lanes(holding)(kept)) * steps
        stay += 0 * over_lanes(holding)(states)  # an invalid state stays put, and shows here as NaN
        cell = jnp.clip((self._heights(kept) - self.cells[0]) / self.cells[1], 0, CELLS - 1)
        return states, gain, stay, jnp.zeros(CELLS).at[cell.astype(np.int32)].add(stay), stream
