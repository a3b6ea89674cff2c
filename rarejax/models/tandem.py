"""Queues in a line."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import checks
from rarejax.core.pytree import assign, struct
from rarejax.markov.jump import JumpModel


@struct
class Tandem(JumpModel):
    """Queues in a line: how often the last is full. A job that meets a full queue is dropped.

    Args:
        arrival_rate: the rate of the Poisson arrivals at the first queue.
        service_rates: the rate of each queue's server, first to last.
        capacity: the most jobs in each queue.
    """

    arrival_rate: float = 3.0
    service_rates: tuple[float, ...] = (2.0, 6.0)
    capacity: int = 21

    def __post_init__(self) -> None:
        checks.fields(self, checks.rate, "arrival_rate")
        assign(self, service_rates=checks.each(checks.rate, "service_rates", self.service_rates))
        checks.fields(self, checks.count, "capacity")

    @property
    def init(self) -> np.ndarray:
        return np.zeros(len(self.service_rates), np.int32)

    @property
    def jumps(self) -> np.ndarray:
        """An arrival, a job that moves on from each queue but the last, one that leaves each."""
        own = np.eye(len(self.service_rates), dtype=np.int32)
        return np.concatenate([own[:1], np.diff(own, axis=0), -own])

    def jump_rates(self, state: Array) -> Array:
        room = state < self.capacity
        served = jnp.asarray(self.service_rates) * (state > 0)
        leaves = jnp.append(~room[1:], True)
        arrives = self.arrival_rate * room[:1]
        return jnp.concatenate([arrives, served[:-1] * room[1:], served * leaves])

    def event(self, state: Array) -> Array:
        """Whether the last queue is full."""
        return state[-1] >= self.capacity

    def level(self, state: Array) -> Array:
        """The jobs upstream, which the last queue needs to fill up, and its own."""
        return jnp.stack([state[:-1].sum(), state[-1]]) if len(state) > 1 else state
