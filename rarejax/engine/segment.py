"""What a population reports about a stretch of its run. Every method reports the same."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core.problem import Problem
from rarejax.core.pytree import PyTree
from rarejax.core.status import Status
from rarejax.engine.influence import influential
from rarejax.engine.lockstep import lane_count, take
from rarejax.core.scaled import Sum, power_of_two


class Fault(NamedTuple):
    """The first serious failure, and a state in which it showed."""

    status: Any
    witness: PyTree

    @staticmethod
    def none(states: PyTree) -> "Fault":
        """No failure so far."""
        return Fault(jnp.int32(Status.OK), take(states, jnp.int32(0)))

    def note(self, suspect: Array, states: PyTree, codes: Callable[[], Array]) -> "Fault":
        """If `suspect`, look through `codes()`, one status for each lane."""

        def search() -> Fault:
            found = codes().astype(np.int32)
            return Fault(found.max(), take(states, found.argmax()))

        return lax.cond(suspect & (self.status == Status.OK), search, lambda: self)


def lane_codes(gain: Array, time: Array) -> Array:
    """The status of each lane, from its ∫η dt and its time."""
    codes = jnp.where(jnp.isfinite(gain), Status.OK, Status.NOT_FINITE)
    return jnp.where(jnp.isnan(time), Status.INVALID_MODEL, codes)


class Tally(NamedTuple):
    """Running sums whose ratio estimates the stationary mean."""

    gain: Sum
    time: Sum
    fault: Fault

    @staticmethod
    def empty(states: PyTree) -> "Tally":
        """Nothing counted yet."""
        return Tally(Sum.zero(), Sum.zero(), Fault.none(states))

    def add(
        self, states: PyTree, gain: Array, time: Array, mantissa: Any = None, exponent: Any = 0
    ) -> "Tally":
        """Count each lane's ∫η dt and time, with weight `mantissa * 2**exponent` or 1."""
        if mantissa is None:
            gains, times = self.gain.add(gain), self.time.add(time)
        else:
            gains = self.gain.add(gain * mantissa, exponent)
            times = self.time.add(time * mantissa * power_of_two(exponent))
        suspect = ~jnp.isfinite(gains.high + times.high)
        return Tally(gains, times, self.fault.note(suspect, states, lambda: lane_codes(gain, time)))

    def earn(self, states: PyTree, gain: Array, time: Array, mantissa: Any, exponent: Any) -> "Tally":
        """Count ∫η dt with one weight for all lanes. Their time is only checked."""
        gains = self.gain.add(gain.sum() * mantissa, exponent)
        suspect = ~jnp.isfinite(gains.high)
        fault = self.fault.note(suspect, states, lambda: lane_codes(gain, time))
        return self._replace(gain=gains, fault=fault)


class Segment(NamedTuple):
    """A tally, with what the driver needs to judge it."""

    tally: Tally
    spread: Any
    """The variance over particles of each number in the state that matters, at the end."""
    sums: PyTree
    """The method's own figures that add up over segments."""
    snapshot: PyTree
    """The method's own figures about the end of the segment."""


def close(
    problem: Problem, tally: Tally, states: PyTree, weights: Any = None, sums: PyTree = (), snapshot: PyTree = ()
) -> Segment:
    """Finish a segment from the particles at its end and their weights, which add up to 1."""
    lanes = lane_count(states)
    leaves = itertools.compress(jax.tree.leaves(states), influential(problem))
    numbers = jnp.concatenate([jnp.zeros((1, lanes)), *(leaf.reshape(-1, lanes) for leaf in leaves)])
    broken = jnp.isnan(numbers).any(axis=0)
    fault = tally.fault.note(broken.any(), states, lambda: broken * Status.NOT_FINITE)
    weights = jnp.full(lanes, 1 / lanes) if weights is None else weights
    numbers = jnp.where(jnp.isfinite(numbers), numbers, 0)
    numbers = numbers - numbers[:, weights.argmax(), None]  # so that a constant has no spread
    centred = numbers - (numbers * weights).sum(axis=1, keepdims=True)
    spread = (centred**2 * weights).sum(axis=1)
    return Segment(tally._replace(fault=fault), spread, sums, snapshot)
