"""What a population reports about a stretch of its run. Every method reports the same."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core.pytree import PyTree
from rarejax.core.scaled import Scaled, Sum, power_of_two
from rarejax.core.status import Status
from rarejax.engine.influence import influential
from rarejax.engine.lockstep import join, lane_count, take, where
from rarejax.engine.reservoir import Pool, Reservoir, lottery
from rarejax.markov.problem import Problem

_SPACED, _TYPICAL = 64, 8  # enough that eight populations give a scout each


class Fault(NamedTuple):
    """The first serious failure, and the particles as they were just after it."""

    status: Any
    witnesses: PyTree

    def note(self, status: Any, states: PyTree) -> "Fault":
        """Keep `status`, unless there has been a failure already."""
        fine = self.status == Status.OK
        return where(fine, Fault(jnp.asarray(status).astype(np.int32), states), self)


def _status(gain: Array, time: Array) -> Array:
    code = jnp.where(jnp.isfinite(gain), Status.OK, Status.NOT_FINITE)
    return jnp.where(jnp.isnan(time), Status.INVALID_MODEL, code)


class Tally(NamedTuple):
    """Running sums whose ratio estimates the stationary mean."""

    gain: Sum
    time: Sum
    fault: Fault
    pool: Any
    """A `Pool` of states, if the problem collects them."""
    peak: Any
    """The most that each lane earned in one block of steps, whatever its weight."""

    @staticmethod
    def empty(problem: Problem, states: PyTree) -> "Tally":
        """Nothing counted yet."""
        pool = Pool.empty(states, lane_count(states)) if problem.collect else None
        return Tally(
            Sum.zero(),
            Sum.zero(),
            Fault(jnp.int32(Status.OK), states),
            pool,
            jnp.zeros(lane_count(states)),
        )

    def collect(self, gain: Reservoir, weight: Scaled | None, stream: Array) -> "Tally":
        """Offer the states that earned `gain` to the pool, if there is one."""
        if self.pool is None:
            return self
        factor = Scaled(jnp.ones(()), jnp.int32(0)) if weight is None else weight
        return self._replace(pool=self.pool.absorb(gain, factor, lottery(stream, -1)))

    def add(
        self, states: PyTree, gain: Array, time: Array, weight: Any = None, status: Any = Status.OK
    ) -> "Tally":
        """Count each lane's ∫η dt and time, with a `Scaled` weight for each if there is one."""
        if weight is None:
            gains, times = self.gain.add(gain), self.time.add_plain(time)
        else:
            gains = self.gain.add(gain * weight.mantissa, weight.exponent)
            times = self.time.add_plain(time * weight.mantissa * power_of_two(weight.exponent))
        status = jnp.maximum(_status(gains.high, times.high), status)
        return Tally(gains, times, self.fault.note(status, states), self.pool, self._peak(gain))

    def earn(
        self, states: PyTree, gain: Array, time: Array, weight: Scaled, status: Any
    ) -> "Tally":
        """Count each lane's ∫η dt, with one weight for all. The time is only checked."""
        gains = self.gain.add(gain.sum() * weight.mantissa, weight.exponent)
        status = jnp.maximum(_status(gains.high, time), status)
        return Tally(gains, self.time, self.fault.note(status, states), self.pool, self._peak(gain))

    def _peak(self, gain: Array) -> Array:
        return jnp.maximum(self.peak, jnp.abs(gain))


class Sample(NamedTuple):
    """Some particles of a population, in the user's form, with the lanes in the last axis."""

    states: PyTree
    """Evenly spaced ones."""
    log_weights: Any
    typical: PyTree
    """A few, drawn by weight."""


class Segment(NamedTuple):
    """A tally, with what the driver needs to judge it."""

    tally: Tally
    spread: Any
    """The variance over particles of each number in the state that matters, at the end."""
    sample: Sample
    sums: PyTree
    """The method's own figures that add up over segments."""
    snapshot: PyTree
    """The method's own figures about the end of the segment."""


def close(
    problem: Problem,
    tally: Tally,
    states: PyTree,
    weight: Scaled | None = None,
    sums: PyTree = (),
    snapshot: PyTree = (),
) -> Segment:
    """Finish a segment from the particles at its end and their weights, which add up to 1."""
    lanes, equal = lane_count(states), weight is None
    leaves = itertools.compress(jax.tree.leaves(states), influential(problem))
    numbers = jnp.concatenate(
        [jnp.zeros((1, lanes)), *(leaf.reshape(-1, lanes) for leaf in leaves)]
    )
    fault = tally.fault.note(jnp.isnan(numbers).any() * Status.NOT_FINITE, states)
    weight = (
        Scaled(jnp.full(lanes, 1 / lanes), jnp.zeros(lanes, np.int32)) if weight is None else weight
    )
    weights = weight.mantissa * power_of_two(weight.exponent)
    numbers = jnp.where(jnp.isfinite(numbers), numbers, 0)
    numbers = numbers - numbers[:, weights.argmax(), None]  # so that a constant has no spread
    centred = numbers - (numbers * weights).sum(axis=1, keepdims=True)
    spread = (centred**2 * weights).sum(axis=1)
    spaced = np.arange(_SPACED, dtype=np.int32) * lanes // _SPACED
    drawn: Any = spaced[:: _SPACED // _TYPICAL]
    if not equal:
        points = (np.arange(_TYPICAL, dtype=np.float32)[:, None] + 0.5) / _TYPICAL
        drawn = (jnp.cumsum(weights)[:-1] < points).sum(axis=1, dtype=np.int32)
    sample = Sample(join(take(states, spaced)), weight.log()[spaced], join(take(states, drawn)))
    return Segment(tally._replace(fault=fault), spread, sample, sums, snapshot)
