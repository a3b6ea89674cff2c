"""Single queues. The state is the number of jobs present, and the event is a full queue."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import checks
from rarejax.core.pytree import struct
from rarejax.markov.jump import JumpModel


class _BirthDeath(JumpModel):
    init = np.int32(0)
    jumps = np.array([1, -1], np.int32)

    def _check(self, *counts: str) -> None:
        checks.fields(self, checks.rate, "arrival_rate", "service_rate")
        checks.fields(self, checks.count, *counts)

    def _both(self, state: Array, busy: Any) -> list[Array]:
        return [jnp.where(state < self.capacity, self.arrival_rate, 0), self.service_rate * busy]

    def event(self, state: Array) -> Array:
        """Whether an arrival would be lost."""
        return jnp.asarray(state, int) >= self.capacity  # in 64 bits too, both have one dtype

    def level(self, state: Array) -> Array:
        """The number of jobs."""
        return state


@struct
class MM1K(_BirthDeath):
    """The M/M/1/K queue: how often it is full.

    Args:
        arrival_rate: λ, the rate of the Poisson arrivals.
        service_rate: μ, the rate of the one server.
        capacity: K, the most jobs present, counting the one in service.
    """

    arrival_rate: float = 0.7
    service_rate: float = 1.0
    capacity: int = 40

    def __post_init__(self) -> None:
        self._check("capacity")

    def jump_rates(self, state: Array) -> list[Array]:
        return self._both(state, state > 0)


@struct
class MMcK(_BirthDeath):
    """The M/M/c/K queue: how often it is full.

    Args:
        arrival_rate: λ, the rate of the Poisson arrivals.
        service_rate: μ, the rate of each server.
        servers: c, the number of servers.
        capacity: K, the most jobs present, counting those in service.
    """

    arrival_rate: float = 2.0
    service_rate: float = 1.0
    servers: int = 4
    capacity: int = 40

    def __post_init__(self) -> None:
        self._check("servers", "capacity")
        if not checks.is_traced(self) and np.any(self.capacity < self.servers):
            raise ValueError(
                f"capacity counts the jobs in service, so it must be at least servers "
                f"({self.servers}), got {self.capacity}"
            )

    def jump_rates(self, state: Array) -> list[Array]:
        return self._both(state, jnp.minimum(state, self.servers))


@struct
class ErlangLoss(_BirthDeath):
    """Servers with no waiting room: how often all are busy (Erlang B).

    Args:
        arrival_rate: λ, the rate of the Poisson arrivals. The load is λ/μ.
        service_rate: μ, the rate of each server.
        servers: the number of servers.
    """

    arrival_rate: float = 100.0
    service_rate: float = 1.0
    servers: int = 180

    def __post_init__(self) -> None:
        self._check("servers")

    @property
    def capacity(self) -> int:
        """The most jobs present."""
        return self.servers

    def jump_rates(self, state: Array) -> list[Array]:
        return self._both(state, state)
