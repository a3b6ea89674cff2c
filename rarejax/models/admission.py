"""Admission control, where a rejected job has a cost.

A step is one tick of the uniformised process. The state is the jobs present and the class of the
arrival that awaits a decision, numbered from 1, or 0 if none does. Rewards are scaled so that the
average reward is minus the cost per arrival. Each job has a service slot of its own, so that two
copies on common noise differ by one job until they meet.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import checks
from rarejax.core.pytree import assign, static_field, struct
from rarejax.markov import noise as noises
from rarejax.markov.env import Controlled
from rarejax.policies.thresholds import Arrival


@struct
class QueueAdmission(Controlled):
    """An M/M/1 queue that pays cost × (1 + growth^(x - x_ref)) to reject a job when it holds x.

    Args:
        arrival_rate: λ, the rate of the Poisson arrivals.
        service_rate: μ, the rate of the one server.
        x_ref: where the cost starts to grow. At the defaults the best capacity is x_ref - 1.
        cost: B, the cost of a rejection from a short queue.
        growth: b, the factor by which its second part grows with each job.
    """

    arrival_rate: float = 0.7
    service_rate: float = 1.0
    x_ref: float = 25.0
    cost: float = 5.0
    growth: float = 3.0

    init = (np.int32(0), np.int32(0))
    num_actions = 2

    def __post_init__(self) -> None:
        checks.fields(self, checks.positive, "arrival_rate", "service_rate", "cost", "growth")
        checks.fields(self, checks.real, "x_ref", least=0)

    @property
    def noise(self) -> noises.Noise:
        return noises.bernoulli(self.arrival_rate / (self.arrival_rate + self.service_rate))

    def move(self, state: Any, action: Array, noise: Array) -> tuple[Any, Array]:
        jobs, waiting = state
        cost = self.cost * (1 + jnp.exp((jobs - self.x_ref) * jnp.log(self.growth)))
        cost *= 1 + self.service_rate / self.arrival_rate
        jobs = jnp.maximum(jobs + waiting * action - ~noise, 0).astype(jobs.dtype)
        return (jobs, noise.astype(waiting.dtype)), jnp.where(waiting > action, -cost, 0.0)

    def observation(self, state: Any) -> Arrival:
        return Arrival(state[1] == 1, state[0])

    def level(self, state: Any) -> Array:
        """The number of jobs."""
        return state[0]


@struct
class NetworkAdmission(Controlled):
    """A multi-class loss network that pays for each job rejected, by choice or for lack of room.

    Args:
        arrival_rates: the rate of each class's Poisson arrivals.
        loads: each class's arrival rate over its service rate.
        costs: the cost of rejecting a job of each class.
        servers: the servers that the classes share.
    """

    arrival_rates: tuple[float, ...] = (1.0, 5.0)
    loads: tuple[float, ...] = (0.3, 0.1)
    costs: tuple[float, ...] = (2e3, 2e5)
    servers: int = static_field(default=6)

    num_actions = 2

    def __post_init__(self) -> None:
        rates = checks.each(checks.positive, "arrival_rates", self.arrival_rates)
        assign(self, arrival_rates=rates, servers=checks.count("servers", self.servers, least=2))
        assign(self, loads=checks.each(checks.positive, "loads", self.loads, len(rates)))
        assign(self, costs=checks.each(checks.rate, "costs", self.costs, len(rates)))

    @property
    def init(self) -> Any:
        return np.zeros(len(self.loads), np.int32), np.int32(0)

    @property
    def bounds(self) -> tuple[float, float]:
        """The range of θ. A threshold beyond the servers would have no gradient to come back by."""
        return 0.1, self.servers - 1.001

    def _rates(self) -> list[Any]:
        pairs = zip(self.arrival_rates, self.loads, strict=True)
        return [*self.arrival_rates, *(self.servers * rate / load for rate, load in pairs)]

    @property
    def noise(self) -> Any:
        """An arrival or a departure of some class, and the slot that the departure is from."""
        return noises.categorical(self._rates()), noises.integers(self.servers)

    def move(self, state: Any, action: Array, noise: Any) -> tuple[Any, Array]:
        (jobs, waiting), (kind, slot), classes = state, noise, np.arange(len(self.loads))
        asks, enters = waiting == classes + 1, (action == 1) & (jobs.sum() < self.servers)
        cost = (jnp.asarray(self.costs) * (asks & ~enters)).sum()
        jobs = jobs + (asks & enters)
        jobs = jobs - ((kind == classes + len(classes)) & (slot < jobs))
        waiting = jnp.where(kind < len(classes), kind + 1, 0).astype(waiting.dtype)
        return (jobs, waiting), -cost * sum(self._rates()) / sum(self.arrival_rates)

    def observation(self, state: Any) -> Arrival:
        return Arrival(state[1] == np.arange(len(self.loads)) + 1, state[0])

    def level(self, state: Any) -> Array:
        """The jobs of each class."""
        return state[0]
