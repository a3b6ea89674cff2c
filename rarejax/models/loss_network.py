"""Several classes of jobs that share servers and cannot wait."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import checks
from rarejax.core.pytree import assign, struct
from rarejax.markov.jump import JumpModel


@struct
class LossNetwork(JumpModel):
    """A multi-class loss network: the share of arrivals that are blocked.

    Args:
        arrival_rates: the rate of each class's Poisson arrivals.
        loads: each class's arrival rate over its service rate.
        servers: the units of capacity that the classes share.
        sizes: the units that a job of each class takes; by default 1.
        thresholds: a class is accepted while it holds fewer jobs than this; by default no limit.
        blocked_class: count the arrivals of this class alone, numbered from 0.
    """

    arrival_rates: tuple[float, ...] = (1.0, 5.0)
    loads: tuple[float, ...] = (0.3, 0.1)
    servers: int = 6
    sizes: tuple[int, ...] | None = None
    thresholds: tuple[int, ...] | None = None
    blocked_class: int | None = None

    def __post_init__(self) -> None:
        rates = checks.each(checks.positive, "arrival_rates", self.arrival_rates)
        assign(self, arrival_rates=rates, servers=checks.count("servers", self.servers))
        assign(self, loads=checks.each(checks.positive, "loads", self.loads, len(rates)))
        for name in ("sizes", "thresholds"):
            if getattr(self, name) is not None:
                own = checks.each(checks.count, name, getattr(self, name), len(rates))
                assign(self, **{name: own})
        if self.blocked_class is not None:
            own = checks.count("blocked_class", self.blocked_class, 0, len(rates) - 1)
            assign(self, blocked_class=own)

    @property
    def init(self) -> np.ndarray:
        return np.zeros(len(self.loads), np.int32)

    @property
    def jumps(self) -> np.ndarray:
        """An arrival of each class, then a departure of each."""
        own = np.eye(len(self.loads), dtype=np.int32)
        return np.concatenate([own, -own])

    def _sizes(self) -> Any:
        return 1 if self.sizes is None else jnp.asarray(self.sizes)

    def _accepted(self, state: Array) -> Array:
        fits = (state * self._sizes()).sum() + self._sizes() <= self.servers
        return fits & (state < jnp.asarray(self.thresholds or self.servers))

    def jump_rates(self, state: Array) -> Array:
        arrivals = jnp.asarray(self.arrival_rates)
        departures = state * arrivals / jnp.asarray(self.loads)
        return jnp.concatenate([arrivals * self._accepted(state), departures])

    def event(self, state: Array) -> Array:
        """The chance that an arrival would be blocked."""
        rates = jnp.asarray(self.arrival_rates)
        if self.blocked_class is not None:
            rates = rates * (jnp.arange(len(rates)) == self.blocked_class)
        return (rates * ~self._accepted(state)).sum() / rates.sum()

    def level(self, state: Array) -> Array:
        """The units in use and, with thresholds, how near the nearest one is."""
        used = (state * self._sizes()).sum()
        if self.thresholds is None:
            return used
        return jnp.stack([used, (state - jnp.asarray(self.thresholds)).max()])
