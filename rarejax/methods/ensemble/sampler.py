"""One population of weighted particles: resample within the bins, move, and tally."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core import stream as streams
from rarejax.core.pytree import PyTree, static_field, struct
from rarejax.core.scaled import Scaled, normalise
from rarejax.core.status import Status
from rarejax.engine import lockstep, loops, resampling
from rarejax.engine.branching import all_jumps, lists_jumps, samples_jumps, two_draws, two_jumps
from rarejax.engine.lockstep import over_lanes, take
from rarejax.engine.reservoir import Reservoir
from rarejax.engine.segment import Segment, Tally, close
from rarejax.markov.model import Model, successor_count
from rarejax.markov.problem import Problem
from rarejax.methods.contract import Sampler
from rarejax.methods.ensemble.bins import Bins

_ROUNDING = 4e-7  # a few float32 cells at each step. Without branching, sampling noise hides it
_BLOCK = 4  # steps whose noise is drawn at once: about the usual interval between resamplings


class Particles(NamedTuple):
    """One population, before its next resampling. Weights are `mantissa * 2**exponent`."""

    states: PyTree
    mantissa: Array
    exponent: Array
    levels: tuple[Array, ...]
    origins: tuple[Array, ...]
    """The levels at the last resampling."""
    gain: Array
    """∫η dt of each particle since it was last resampled."""
    stream: Array
    notes: PyTree = None
    """What a subclass keeps with each particle. Offspring and children inherit it."""


class Snapshot(NamedTuple):
    """The particles at the end of a segment, for the pilot and the level profile."""

    levels: Any
    origins: Any
    log_weights: Any
    gain: Any


@struct
class Ensemble(Sampler):
    """A population of weighted particles."""

    problem: Problem
    bins: Bins
    resample_every: Any
    particles: int = static_field()
    branches: int = static_field(default=0)
    """The children of a particle at each step, when branching; otherwise 0."""
    mirror: Any = None
    """For `two_draws`."""

    weight, splits = 1.0, True

    @property
    def lists(self) -> bool:
        """Whether it branches by the chances of a state's jumps."""
        model = self.problem.model
        return self.branches > 0 and (lists_jumps(model) or samples_jumps(model))

    @property
    def stride(self) -> int:
        return int(self.resample_every)

    @property
    def rounding(self) -> float:
        return _ROUNDING if self.branches else 0.0

    def work(self, steps: Any) -> Any:
        return steps * self.particles * max(self.branches, 1)

    def start(self, stream: Array) -> Particles:
        """All the weight in the initial state."""
        lanes = self.work(1)
        states = lockstep.start(self.problem, lanes)
        weight = normalise(jnp.full(lanes, 1 / lanes), jnp.zeros(lanes, np.int32))
        # XLA would move a level of equal states out of the lanes one operation at a time, and
        # print an error if that takes long, as for the hash of many numbers.
        levels = self._levels(lax.optimization_barrier(states))
        return Particles(states, *weight, levels, levels, jnp.zeros(lanes), stream)

    def move(self, carry: tuple[Particles, Tally], steps: Any) -> tuple[Particles, Tally]:
        rounds = steps // self.resample_every
        loop = lambda: lax.fori_loop(0, rounds, lambda _, carry: self._round(*carry), carry)
        return loops.fused(loop, self.work(1))

    def close(self, carry: tuple[Particles, Tally]) -> tuple[Particles, Segment]:
        end, tally = carry
        weight = Scaled(end.mantissa, end.exponent)
        snapshot = Snapshot(jnp.stack(end.levels), jnp.stack(end.origins), weight.log(), end.gain)
        return end, close(self.problem, tally, end.states, weight, snapshot=snapshot)

    def _round(self, old: Particles, tally: Tally) -> tuple[Particles, Tally]:
        stream, uniform = streams.uniforms(old.stream, 1)
        young, (states, origins, notes) = self._resample(old, uniform[0])
        if self.branches:
            new, time = self._branch(states, young, notes, stream)
            parents = jax.tree.map(lambda x: jnp.concatenate([x] * self.branches, -1), states)
            earned = Reservoir(parents, new.gain)
            marks = lockstep.marked(self.problem, parents, new.gain, time)
        else:
            (states, earned, time, marks), stream = lockstep.walk(
                self.problem, states, stream, self.resample_every, block=_BLOCK
            )
            levels = self._levels(states), origins
            new = Particles(states, young.mantissa, young.exponent, *levels, earned.weight, stream)

        leaked = ~(jnp.abs(young.mass - 1) <= 1e-5 + len(old.gain) * 2.0**-22)
        gain = new.gain
        for level in new.levels:
            gain = jnp.where(jnp.isnan(level), jnp.nan, gain)
        weight = Scaled(new.mantissa, new.exponent)
        tally = tally.collect(earned, weight, new.stream)
        tally = tally.add(new.states, gain, time, weight, leaked * Status.WEIGHT_LOST)
        return new, tally.split(self.problem, new.states, marks, weight)

    def _resample(self, old: Particles, uniform: Array) -> tuple[resampling.Offspring, PyTree]:
        """The offspring, with the states, the levels and the notes of their parents."""
        bins, count = self._locate(old.levels)
        young = self._within_bins(Scaled(old.mantissa, old.exponent), bins, count, uniform)
        return young, take((old.states, old.levels, old.notes), young.parents)

    def _locate(self, levels: tuple[Array, ...]) -> tuple[Array, int]:
        """The bin of each lane, and how many bins there are."""
        return self.bins.locate(levels), self.bins.capacity

    def _within_bins(
        self, weights: Scaled, bins: Array, count: int, uniform: Array
    ) -> resampling.Offspring:
        size, precise = self.particles, self.branches > 0
        return resampling.within_bins(
            *weights, bins, uniform, bin_count=count, size=size, precise=precise
        )

    def _levels(self, states: PyTree) -> tuple[Array, ...]:
        return over_lanes(lambda state: tuple(self.problem.coordinates(state)))(states)

    def _branch(
        self, states: PyTree, young: resampling.Offspring, notes: PyTree, stream: Array
    ) -> tuple[Particles, Array]:
        step = self._jumps if self.lists else self._draws
        return self._as_particles(step(self.problem.model, states, stream), states, young, notes)

    def _as_particles(
        self,
        stepped: tuple[PyTree, ...],
        states: PyTree,
        young: resampling.Offspring,
        notes: PyTree,
    ) -> tuple[Particles, Array]:
        """The children that a branching step from these states has given, and its holding times."""
        each = lambda x: jnp.concatenate([x] * self.branches, -1)
        children, shares, holding, stream = stepped
        weights = normalise(shares * each(young.mantissa), each(young.exponent))
        gain = each(over_lanes(self.problem.value)(states)) * holding
        levels, notes = self._levels(children), jax.tree.map(each, notes)
        return Particles(children, *weights, levels, levels, gain, stream, notes), holding

    def _draws(self, model: Model, states: PyTree, stream: Array) -> tuple[PyTree, ...]:
        return two_draws(model, states, stream, self.resample_every, self.mirror)

    def _jumps(self, model: Model, states: PyTree, stream: Array) -> tuple[PyTree, ...]:
        """As `two_jumps`, for any model that lists its jumps."""
        if self.branches < successor_count(model):
            return two_jumps(model, states, stream)
        return *all_jumps(model, states), stream
