"""Keep one of the states that each lane visits, drawn by weight, in constant memory."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core.pytree import PyTree
from rarejax.core.stream import BELOW_ONE
from rarejax.engine import lockstep


class Reservoir(NamedTuple):
    """For each lane, the total weight offered and one of the states that came with it."""

    states: PyTree
    weight: Array

    @staticmethod
    def empty(states: PyTree) -> "Reservoir":
        """Nothing offered yet. `states` gives the shapes."""
        return Reservoir(states, jnp.zeros(lockstep.lane_count(states)))

    def offer(self, states: PyTree, weight: Array, uniform: Array) -> "Reservoir":
        """Let each lane's new state replace the kept one with its share of the total weight."""
        total = self.weight + weight
        return Reservoir(lockstep.where(uniform * total < weight, states, self.states), total)

    def sample(self, size: int, uniform: Array) -> PyTree:
        """`size` of the kept states in proportion to their weights, by systematic resampling."""
        running = jnp.cumsum(self.weight)
        points = jnp.minimum((jnp.arange(size) + uniform) / size, BELOW_ONE) * running[-1]
        lanes = jnp.searchsorted(running, points, side="right")
        return lockstep.take(self.states, jnp.minimum(lanes, len(running) - 1))


def lottery(stream: Array, step: Any) -> Array:
    """A uniform for `offer` at one step after `stream`, by an integer hash. Lanes share it."""
    word = (stream[0] ^ stream[2] * np.uint32(0x2C1B3C6D)) + stream[1]
    word = word + jnp.asarray(step).astype(np.uint32) * np.uint32(0x9E3779B9)
    for multiplier in (0x7FEB352D, 0x846CA68B):
        word = (word ^ (word >> 16)) * np.uint32(multiplier)
    return (word >> 8).astype(np.int32).astype(np.float32) * np.float32(2.0**-24)
