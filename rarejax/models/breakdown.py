"""A queue with on-off sources and a server that breaks down (Kroese and Nicola)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import checks
from rarejax.core.pytree import assign, struct
from rarejax.markov.jump import JumpModel


@struct
class BreakdownQueue(JumpModel):
    """A queue with breakdowns: the chance that its buffer fills before it empties.

    The state is the jobs in the buffer, the sources of each kind that are on, and whether the
    server works. It starts with one job, the server down and one source of the last kind on.

    Args:
        capacity: the size of the buffer.
        sources: how many sources there are of each kind.
        send_rates: the rate at which a source of each kind sends while it is on.
        on_rates: the rate at which it turns on.
        off_rates: the rate at which it turns off.
        service_rate: the rate of the server while it works.
        failure_rate: the rate at which it fails.
        repair_rate: the rate at which it is repaired.
    """

    capacity: int = 40
    sources: tuple[int, ...] = (5, 5)
    send_rates: tuple[float, ...] = (3.0, 6.0)
    on_rates: tuple[float, ...] = (3.0, 1.0)
    off_rates: tuple[float, ...] = (2.0, 4.0)
    service_rate: float = 100.0
    failure_rate: float = 3.0
    repair_rate: float = 4.0

    def __post_init__(self) -> None:
        sources = checks.each(checks.count, "sources", self.sources)
        assign(self, capacity=checks.count("capacity", self.capacity), sources=sources)
        for name in ("send_rates", "on_rates", "off_rates"):
            rates = checks.each(checks.rate, name, getattr(self, name), len(sources))
            assign(self, **{name: rates})
        checks.fields(self, checks.rate, "service_rate", "failure_rate", "repair_rate")

    @property
    def init(self) -> np.ndarray:
        return np.array([1, *[0] * (len(self.sources) - 1), 1, 0], np.int32)

    @property
    def jumps(self) -> np.ndarray:
        """Each coordinate up, then each down."""
        own = np.eye(len(self.sources) + 2, dtype=np.int32)
        return np.concatenate([own, -own])

    def jump_rates(self, state: Array) -> Array:
        jobs, on, working = state[0], state[1:-1], state[-1]
        sent = (jnp.asarray(self.send_rates) * on).sum() * (jobs < self.capacity)
        waking = jnp.asarray(self.on_rates) * (jnp.asarray(self.sources) - on)
        served = self.service_rate * working * (jobs > 0)
        up = [sent, waking, self.repair_rate * (1 - working)]
        down = [served, jnp.asarray(self.off_rates) * on, self.failure_rate * working]
        return jnp.hstack(up + down)

    def event(self, state: Array) -> Array:
        """Whether the buffer is full."""
        return state[0] >= self.capacity

    def before(self, state: Array) -> Array:
        """Whether the buffer is empty, which ends an attempt."""
        return state[0] == 0

    def level(self, state: Array) -> Array:
        """The jobs in the buffer."""
        return state[0]
