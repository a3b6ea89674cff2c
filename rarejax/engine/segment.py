"""What a population reports about a stretch of its run. Every method reports the same."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core.pytree import PyTree, where
from rarejax.core.scaled import EMPTY, Scaled, Sum, power_of_two
from rarejax.core.status import Status
from rarejax.engine import prefix
from rarejax.engine.influence import influential
from rarejax.engine.lockstep import join, lane_count, take
from rarejax.engine.reservoir import Pool, Reservoir, lottery
from rarejax.markov.problem import Problem

_SPACED, _TYPICAL = 64, 8  # particles of a population in its `Sample`


class Fault(NamedTuple):
    """The first serious failure, and the particles as they were just after it."""

    status: Any
    witnesses: PyTree

    def note(self, status: Any, states: PyTree) -> "Fault":
        """Keep `status`, unless there has been a failure already."""
        fine = self.status == Status.OK
        return where(fine, Fault(jnp.asarray(status).astype(np.int32), states), self)


class Tally(NamedTuple):
    """Running sums whose ratio estimates the stationary mean."""

    gain: Sum
    time: Sum
    fault: Fault
    pool: Any
    """A `Pool` of states, if the problem collects them."""
    peak: Any
    """The most that each lane earned in one block of steps, whatever its weight."""
    cells: Scaled | None = None
    """The sums of the problem's `Split`."""

    @staticmethod
    def empty(problem: Problem, states: PyTree) -> "Tally":
        """Nothing counted yet."""
        lanes, fault = lane_count(states), Fault(jnp.int32(Status.OK), states)
        pool = Pool.empty(states, lanes) if problem.collect else None
        size = len(problem.split.edges) if problem.split else 0
        cells = Scaled(jnp.zeros(size, np.float32), jnp.full(size, EMPTY)) if size else None
        return Tally(Sum.zero(), Sum.zero(), fault, pool, jnp.zeros(lanes), cells)

    def split(
        self,
        problem: Problem,
        states: PyTree,
        marks: Reservoir | None,
        weight: Scaled | None = None,
    ) -> "Tally":
        """Add each lane's part to the cell of its mark, if there are cells."""
        if marks is None or self.cells is None or problem.split is None:
            return self
        edges, size = jnp.asarray(problem.split.edges), len(problem.split.edges)

        def bisect(turn: Array, cell: Array) -> Array:
            span = (size >> (turn + 1)).astype(np.int32)
            return jnp.where(take(edges, cell + span - 1) <= marks.states, cell + span, cell)

        cell = jnp.zeros(len(marks.weight), np.int32)
        cell = lax.fori_loop(np.int32(0), np.int32(size.bit_length() - 1), bisect, cell)
        own = (weight or Scaled(jnp.ones(()), jnp.int32(0))).times(marks.weight)
        top = prefix.scatter("max", self.cells.exponent, cell, own.exponent)
        parts = own.mantissa * power_of_two(own.exponent - take(top, cell))
        # Added up apart, since a part may be below the last digit of the running sum.
        new = prefix.scatter("add", jnp.zeros(size, np.float32), cell, parts)
        fault = self.fault.note(jnp.isnan(marks.states).any() * Status.NOT_FINITE, states)
        return self._replace(cells=self.cells.add(Scaled(new, top)), fault=fault)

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
        chex.assert_equal_shape([gain, time, self.peak])
        if weight is None:
            gains, times = self.gain.add(gain), self.time.add_plain(time)
        else:
            gains = self.gain.add(gain * weight.mantissa, weight.exponent)
            times = self.time.add_plain(time * weight.mantissa * power_of_two(weight.exponent))
        return self._note(gains, gain, states, status, times.high)._replace(time=times)

    def earn(
        self, states: PyTree, gain: Array, time: Array, weight: Scaled, status: Any
    ) -> "Tally":
        """Count each lane's ∫η dt, with one weight for all. The time is only checked."""
        gains = self.gain.add(gain.sum() * weight.mantissa, weight.exponent)
        return self._note(gains, gain, states, status, time)

    def _note(self, gains: Sum, gain: Array, states: PyTree, status: Any, time: Array) -> "Tally":
        code = jnp.where(jnp.isfinite(gains.high), Status.OK, Status.NOT_FINITE)
        code = jnp.maximum(jnp.where(jnp.isnan(time), Status.INVALID_MODEL, code), status)
        peak = jnp.maximum(self.peak, jnp.abs(gain))
        return self._replace(gain=gains, fault=self.fault.note(code, states), peak=peak)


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
    centre: Any
    """The mean over particles of each number that influences the event, at the segment's end."""
    spread: Any
    """The variance of each."""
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
    numbers = jnp.concatenate([*(x.reshape(-1, lanes) for x in leaves), jnp.zeros((1, lanes))])
    fault = tally.fault.note(jnp.isnan(numbers).any() * Status.NOT_FINITE, states)
    weight = weight or Scaled(jnp.full(lanes, 1 / lanes), jnp.zeros(lanes, np.int32))
    weights = weight.mantissa * power_of_two(weight.exponent)
    numbers = jnp.where(jnp.isfinite(numbers), numbers, 0)
    heaviest = numbers[:, weights.argmax()]
    numbers = numbers - heaviest[:, None]  # so that a constant has no spread
    offset = (numbers * weights).sum(axis=1)
    spread = ((numbers - offset[:, None]) ** 2 * weights).sum(axis=1)
    spaced = np.arange(_SPACED, dtype=np.int32) * lanes // _SPACED
    drawn: Any = spaced[:: _SPACED // _TYPICAL]
    if not equal:
        points = (np.arange(_TYPICAL, dtype=np.float32)[:, None] + 0.5) / _TYPICAL
        drawn = (jnp.cumsum(weights)[:-1] < points).sum(axis=1, dtype=np.int32)
    sample = Sample(join(take(states, spaced)), weight.log()[spaced], join(take(states, drawn)))
    return Segment(tally._replace(fault=fault), heaviest + offset, spread, sample, sums, snapshot)


class Record(NamedTuple):
    """A segment on the host: steps `start` to `end`, with a row for each population."""

    start: int
    end: int
    steps: np.ndarray
    gain: np.ndarray
    """∫η dt, to be multiplied by `2**exponent`."""
    exponent: int
    time: np.ndarray
    status: int
    peak: float
    centre: np.ndarray
    spread: np.ndarray
    sample: Sample
    sums: PyTree
    snapshot: PyTree
    log_cells: Any = None
    """The logarithms of a `Split`'s sums."""


def merge(records: Sequence[Record]) -> Record:
    """One record for consecutive ones."""
    top = max(record.exponent for record in records)
    add = lambda *parts: functools.reduce(np.add, parts)
    add_logs = lambda *parts: functools.reduce(np.logaddexp, parts)
    return records[-1]._replace(
        start=records[0].start,
        steps=add(*(record.steps for record in records)),
        gain=add(*(np.ldexp(record.gain, record.exponent - top) for record in records)),
        exponent=top,
        time=add(*(record.time for record in records)),
        status=max(record.status for record in records),
        peak=max(record.peak for record in records),
        sums=jax.tree.map(add, *(record.sums for record in records)),
        log_cells=jax.tree.map(add_logs, *(record.log_cells for record in records)),
    )
