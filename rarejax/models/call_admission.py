"""Call admission, from Baxter, Bartlett and Weaver, section 5.3."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import checks
from rarejax.core.pytree import assign, static_field, struct
from rarejax.markov import noise as noises
from rarejax.markov.env import Controlled
from rarejax.policies.thresholds import Arrival, sigmoid_threshold


@struct
class CallAdmission(Controlled):
    """A link that earns a reward for each call that it accepts. A call takes one unit.

    A step is one tick of the process uniformised at the sum of the arrival rates plus bandwidth ×
    the largest service rate. The state is the calls of each type, and the type that awaits a
    decision, numbered from 1, or 0 if none does.

    Args:
        arrival_rates: the rate of each type's Poisson arrivals.
        service_rates: the rate at which a call of each type ends.
        rewards: what accepting a call of each type earns.
        bandwidth: the units of the link.
    """

    arrival_rates: tuple[float, ...] = (1.8, 1.6, 1.4)
    service_rates: tuple[float, ...] = (0.6, 0.5, 0.4)
    rewards: tuple[float, ...] = (1.0, 2.0, 4.0)
    bandwidth: int = static_field(default=10)

    num_actions = 2
    policy = staticmethod(sigmoid_threshold)

    def __post_init__(self) -> None:
        rates = checks.each(checks.rate, "arrival_rates", self.arrival_rates)
        ends = checks.each(checks.positive, "service_rates", self.service_rates, len(rates))
        assign(self, rewards=checks.each(checks.real, "rewards", self.rewards, len(rates)))
        assign(self, arrival_rates=rates, service_rates=ends)
        checks.fields(self, checks.count, "bandwidth")

    @property
    def init(self) -> Any:
        return np.zeros(len(self.rewards), np.int32), np.int32(0)

    @property
    def noise(self) -> Any:
        """An arrival of some type, or a tick of one unit that ends calls of some rate or more."""
        tiers = self.bandwidth * jnp.diff(self._sorted_rates(), prepend=0)
        weights = jnp.concatenate([jnp.asarray(self.arrival_rates), tiers])
        return noises.categorical(weights), noises.integers(self.bandwidth)

    def _sorted_rates(self) -> Array:
        rates, index = jnp.asarray(self.service_rates), np.arange(len(self.rewards))
        before = (rates < rates[:, None]) | ((rates == rates[:, None]) & (index < index[:, None]))
        return (rates * (before.sum(axis=1) == index[:, None])).sum(axis=1)

    def move(self, state: Any, action: Array, noise: Any) -> tuple[Any, Array]:
        (calls, waiting), (kind, unit), types = state, noise, np.arange(len(self.rewards))
        enters = (waiting == types + 1) & (action == 1) & (calls.sum() < self.bandwidth)
        calls = calls + enters
        through = (calls * (types <= types[:, None])).sum(axis=1)
        least = (self._sorted_rates() * (kind == types + len(types))).sum()
        fast = (kind >= len(types)) & (jnp.asarray(self.service_rates) >= least)
        calls = calls - (fast & (through - calls <= unit) & (unit < through))
        waiting = jnp.where(kind < len(types), kind + 1, 0).astype(waiting.dtype)
        return (calls, waiting), (enters * jnp.asarray(self.rewards)).sum()

    def observation(self, state: Any) -> Arrival:
        return Arrival(state[1] == np.arange(len(self.rewards)) + 1, state[0].sum())

    def initial_params(self, key: Array) -> Array:
        """The paper's start for `policy`: every threshold at four fifths of the bandwidth."""
        return jnp.full(len(self.rewards), 0.8 * self.bandwidth)
