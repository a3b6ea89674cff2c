"""One population of Fleming-Viot: a round of its chains, and then of its particles."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core import stream as streams
from rarejax.core.pytree import PyTree, function_field, static_field, struct, where
from rarejax.core.scaled import EMPTY, Scaled
from rarejax.core.status import Status
from rarejax.engine import lockstep, loops, prefix, resampling
from rarejax.engine.lockstep import BLOCK, over_lanes, take
from rarejax.engine.reservoir import Reservoir, lottery
from rarejax.engine.segment import Segment, Tally, close
from rarejax.engine.serving.kernels import Stage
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
    """The second phase."""

    states: PyTree
    survival: Scaled
    """The exits of the first phase, times P(T_K > age)."""
    reached: Array
    """How many of the first phase's own excursions lasted into each slot."""
    age: Array
    slot: Array
    share: Array
    """Of those that entered the slot, how many are left."""
    interval: Array
    since: Array
    """The steps since the last resampling."""


class _Round(NamedTuple):
    """All that is carried through a segment."""

    chains: Chains
    exits: Reservoir
    reached: Array
    cloud: _Cloud
    tally: Tally
    sums: Sums
    extent: tuple[Array, Array]
    """The least and the greatest height of each particle."""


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

    splits = True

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

    def open(self, chains: Chains) -> _Round:
        slots = Scaled(jnp.zeros((SLOTS, COLUMNS)), jnp.full((SLOTS, 1), EMPTY))
        sums = Sums(jnp.zeros(()), slots, jnp.zeros(SLOTS), jnp.zeros(SLOTS))
        exits, reached = Reservoir(chains.states, jnp.zeros(self.particles)), jnp.zeros(SLOTS + 1)
        cloud = self._cloud(chains.states, jnp.zeros(()), reached)
        tally, far = Tally.empty(self.problem, chains.states), jnp.zeros(self.particles) + np.inf
        return _Round(chains, exits, reached, cloud, tally, sums, (far, -far))

    def move(self, carry: _Round, steps: Any) -> _Round:
        def interval(now: _Round) -> _Round:
            return self._age(now, jnp.minimum(now.cloud.interval, self._left(now.cloud)))

        def one_round(_: Array, now: _Round) -> _Round:
            now = self._launch(lockstep.in_blocks(self._cycle, now, self.cycle_steps))
            unfinished = lambda now: (now.cloud.slot < SLOTS) & (self.edges[-1] > 0)
            return loops.fused(lambda: lax.while_loop(unfinished, interval, now), self.particles)

        return lax.fori_loop(0, steps // self.cycle_steps, one_round, carry)

    def stages(self, steps: np.ndarray) -> list[Stage]:
        """The pilot gives whole blocks to the first phase, and a step or more to each slot."""
        rounds = steps // self.stride
        turns = (_block, self.stride // BLOCK), (TwoPhases._launch, 1), (_step, int(self.edges[-1]))
        return [
            Stage(own, count * (rounds > i)) for i in range(rounds.max()) for own, count in turns
        ]

    def close(self, end: _Round) -> tuple[Chains, Segment]:
        states, extent = end.chains.states, jnp.stack([end.extent[0].min(), end.extent[1].max()])
        snapshot = (self._heights(states), extent)
        return end.chains, close(self.problem, end.tally, states, sums=end.sums, snapshot=snapshot)

    def _inside(self, states: PyTree) -> Array:
        return over_lanes(lambda x: scalar("absorbed", self.absorbed(x)).astype(bool))(states)

    def _heights(self, states: PyTree) -> Array:
        if self.problem.level is None:
            return jnp.zeros(self.particles)
        return over_lanes(self.problem.height)(states)

    def _refusal(self, wrong: Array) -> Array:
        return (self.strict & wrong.any()) * Status.EVENT_ON_ABSORBED

    def _cycle(self, now: _Round, steps: Any) -> _Round:
        """The first phase, for one block of steps."""
        chains = now.chains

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
        start: Any = (*chains[:3], now.exits, now.reached, gain, jnp.zeros(self.particles))
        (*moved, exits, reached, gain, time), stream = lockstep.run_steps(
            body, start, chains.stream, noise, lanes=self.particles, steps=steps
        )
        chains = Chains._make([*moved, stream])
        tally = now.tally.add(
            chains.states, gain.weight, time, status=self._refusal(gain.weight != 0)
        )
        tally = tally.collect(gain, None, stream)
        return now._replace(chains=chains, exits=exits, reached=reached, tally=tally)

    def _cloud(self, states: PyTree, exits: Array, reached: Array) -> _Cloud:
        survival, zero = Scaled(exits, jnp.int32(0)).times(1), jnp.int32(0)
        every = jnp.maximum(jnp.asarray(self.resample_every, np.int32), 1)
        share = (exits > 0).astype(float)
        return _Cloud(states, survival, reached[:SLOTS], zero, zero, share, every, zero)

    def _launch(self, now: _Round) -> _Round:
        """Start the particles from the exits of the first phase."""
        stream, uniform = streams.uniforms(now.chains.stream, 1)
        exits, count = now.exits, now.exits.weight.sum()
        starts = take(exits.states, exits.lanes(self.particles, uniform[0]))
        cloud = self._cloud(starts, count, now.reached)
        return now._replace(
            chains=now.chains._replace(stream=stream),
            exits=exits._replace(weight=0 * exits.weight),
            reached=0 * now.reached,
            cloud=cloud,
            sums=now.sums._replace(
                exits=now.sums.exits + count, reached=now.sums.reached + cloud.reached
            ),
        )

    def _left(self, cloud: _Cloud) -> Array:
        """The steps to the end of the slot."""
        return take(jnp.asarray(self.edges), jnp.minimum(cloud.slot + 1, SLOTS)) - cloud.age

    def _age(self, now: _Round, steps: Any) -> _Round:
        """The second phase, for some steps within one slot and one interval."""
        cloud, stream = now.cloud, now.chains.stream
        states, earned, time, by_level, stream = self._follow(cloud.states, stream, steps)
        alive, gain = ~self._inside(states), earned.weight
        earns = over_lanes(self.problem.value)(states) != 0
        each = Scaled(cloud.survival.mantissa / self.particles, cloud.survival.exponent)
        weight = each
        if self.excursions:
            reached = take(cloud.reached, cloud.slot)
            weight = Scaled(reached * cloud.share / self.particles, jnp.int32(0))
        tally = now.tally.earn(states, gain, time.sum(), weight, self._refusal(earns & ~alive))
        tally = tally.collect(earned, weight, stream)

        stream, uniforms = streams.uniforms(stream, self.particles)
        after, died = self._resampled(cloud, states, alive, uniforms, steps)
        enters = cloud.age == take(jnp.asarray(self.edges), cloud.slot)
        visits = (gain != 0).sum().astype(float)
        row = jnp.hstack([enters * self.particles, gain.sum(), time.sum(), visits, died, by_level])
        sums = now.sums.add(cloud.slot, Scaled(row * each.mantissa, each.exponent[None]), visits)
        heights = jnp.where(cloud.survival.mantissa > 0, self._heights(cloud.states), jnp.nan)
        extent = jnp.fmin(now.extent[0], heights), jnp.fmax(now.extent[1], heights)
        chains = now.chains._replace(stream=stream)
        return now._replace(chains=chains, cloud=after, tally=tally, sums=sums, extent=extent)

    def _resampled(
        self, cloud: _Cloud, states: PyTree, alive: Array, uniforms: Array, steps: Any
    ) -> tuple[_Cloud, Array]:
        """The cloud so many steps older, and whether it has just died out."""
        parents, survivors = resampling.revive(alive, uniforms)
        since = cloud.since + steps
        slot_ends = steps == self._left(cloud)
        fraction = survivors / self.particles
        # P(T_K > t) is the product of the surviving fractions so far.
        survival = cloud.survival.times(fraction)
        waiting = cloud._replace(states=states, age=cloud.age + steps, since=since)
        revived = waiting._replace(
            states=take(states, parents),
            survival=survival,
            slot=cloud.slot + slot_ends,
            share=jnp.where(slot_ends, survival.mantissa > 0, cloud.share * fraction),
            interval=self._next_interval(cloud.interval, since, fraction),
            since=0 * since,
        )
        if not isinstance(steps, loops.Fixed):  # then they were a whole interval
            return revived, survivors == 0
        due = slot_ends | (since >= cloud.interval)
        return where(due, revived, waiting), due & (survivors == 0)

    def _next_interval(self, interval: Array, steps: Array, fraction: Array) -> Array:
        adapted = jnp.where(fraction > _TOO_MANY, jnp.maximum(2 * steps, interval), interval)
        adapted = jnp.clip(
            jnp.where(fraction < _TOO_FEW, steps // 2, adapted), 1, _LONGEST_INTERVAL
        )
        return jnp.where(self.resample_every > 0, interval, adapted)

    def _follow(self, states: PyTree, stream: Array, steps: Any) -> Any:
        """Move the particles, freezing those in A. Time is sampled at one step of each."""
        lanes = jnp.arange(self.particles, dtype=np.int32)
        turn = (lanes + (lottery(stream, 0) * steps).astype(np.int32)) % jnp.maximum(steps, 1)

        def body(carry: Any, noise: PyTree, step: Array) -> Any:
            states, gain, kept = carry
            inside = self._inside(states)
            moved, holding = over_lanes(self.problem.model.transition)(states, noise)
            earned = jnp.where(inside, 0, over_lanes(self.problem.value)(states) * holding)
            gain = gain.offer(states, earned, lottery(stream, 1 + step))
            kept = where(turn == step, states, kept)
            return where(inside, states, moved), gain, kept

        noise, block = self.problem.model.noise, steps if isinstance(steps, loops.Fixed) else _BLOCK
        start = (states, lockstep.no_gain(self.problem, states), states)
        (states, gain, kept), stream = lockstep.run_steps(
            body, start, stream, noise, lanes=self.particles, steps=steps, block=block
        )
        holding = lambda state: self.problem.model.transition(state, noises.example(noise))[1]
        stay = jnp.where(self._inside(kept), 0, over_lanes(holding)(kept)) * steps
        stay += 0 * over_lanes(holding)(states)  # an invalid state stays put, and shows here as NaN
        cell = jnp.clip((self._heights(kept) - self.cells[0]) / self.cells[1], 0, CELLS - 1)
        places = cell.astype(np.int32).clip(0, CELLS - 1)  # also where the height is NaN
        return states, gain, stay, prefix.scatter("add", jnp.zeros(CELLS), places, stay), stream


def _block(sampler: TwoPhases, now: _Round) -> _Round:
    return sampler._cycle(now, loops.Fixed(BLOCK))


def _step(sampler: TwoPhases, now: _Round) -> _Round:
    return sampler._age(now, loops.Fixed(1))
