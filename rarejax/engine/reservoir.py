"""Keep one of the states that each lane visits, drawn by weight, in constant memory."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core.pytree import PyTree
from rarejax.core.scaled import EMPTY, Scaled, power_of_two
from rarejax.core.stream import below_one


class Reservoir(NamedTuple):
    """For each lane, the total weight offered and, unless None, a state that came with it."""

    states: PyTree
    weight: Array

    def offer(self, states: PyTree, weight: Array, uniform: Array) -> "Reservoir":
        """Let each lane's new state replace the kept one with its share of the total weight."""
        total = self.weight + weight
        return Reservoir(_replace(uniform * total < weight, states, self.states), total)

    def lanes(self, size: int, uniform: Array) -> Array:
        """`size` lanes in proportion to their weights, by systematic resampling."""
        running = jnp.cumsum(self.weight)
        points = below_one((jnp.arange(size) + uniform) / size) * running[-1]
        return jnp.minimum(jnp.searchsorted(running, points, side="right"), len(running) - 1)


class Pool(NamedTuple):
    """A reservoir whose weights may lie below the range of a float."""

    states: PyTree
    weight: Scaled

    @staticmethod
    def empty(states: PyTree, lanes: int) -> "Pool":
        """Nothing offered yet."""
        return Pool(states, Scaled(jnp.zeros(lanes, np.float32), jnp.full(lanes, EMPTY)))

    def absorb(self, other: Reservoir, factor: Scaled, uniform: Array) -> "Pool":
        """Offer what `other` kept, with its weights multiplied by `factor`."""
        own = factor.times(other.weight)
        total = self.weight.add(own)
        taken = uniform * total.mantissa < own.mantissa * power_of_two(
            own.exponent - total.exponent
        )
        return Pool(_replace(taken, other.states, self.states), total)

    def rescaled(self) -> tuple[Reservoir, Array]:
        """The same with plain weights, and the logarithm of the factor that was taken out."""
        top = self.weight.exponent.max()
        weight = self.weight.mantissa * power_of_two(self.weight.exponent - top)
        return Reservoir(self.states, weight), top * np.float32(np.log(2))


def _replace(mask: Array, new: PyTree, kept: PyTree) -> PyTree:
    return None if kept is None else jax.tree.map(lambda a, b: jnp.where(mask, a, b), new, kept)


def lottery(stream: Array, step: Any) -> Array:
    """A uniform for `offer` at one step after `stream`, by an integer hash. Lanes share it."""
    word = (stream[0] ^ stream[2] * np.uint32(0x2C1B3C6D)) + stream[1]
    word = word + jnp.asarray(step).astype(np.uint32) * np.uint32(0x9E3779B9)
    for multiplier in (0x7FEB352D, 0x846CA68B):
        word = (word ^ (word >> 16)) * np.uint32(multiplier)
    return (word >> 8).astype(np.int32).astype(np.float32) * np.float32(2.0**-24)
