"""A continuous state."""

import math

import jax.numpy as jnp
from jax import Array

from rarejax.core import checks
from rarejax.core.pytree import struct
from rarejax.markov import noise
from rarejax.markov.model import Model


@struct
class OrnsteinUhlenbeck(Model):
    """dX = -reversion X dt + volatility dW: how often X is above a threshold.

    The steps follow the exact transition law, so `dt` changes the cost but not the answer.

    Args:
        reversion: the rate at which X is pulled back to 0.
        volatility: the size of the noise.
        threshold: the event is X > threshold.
        dt: the time between two steps.
    """

    reversion: float = 1.0
    volatility: float = 1.0
    threshold: float = 5.0
    dt: float = 0.1

    init = 0.0
    noise = noise.normal()

    def __post_init__(self) -> None:
        checks.fields(self, checks.positive, "reversion", "volatility", "dt")
        checks.fields(self, checks.real, "threshold")

    def transition(self, state: Array, noise: Array) -> tuple[Array, Array]:
        decay = self.reversion * self.dt
        spread = self.volatility * jnp.sqrt(-jnp.expm1(-2 * decay) / (2 * self.reversion))
        return state * jnp.exp(-decay) + spread * noise, jnp.ones(())

    def event(self, state: Array) -> Array:
        """Whether X is above the threshold."""
        return state > self.threshold

    def level(self, state: Array) -> Array:
        """X itself."""
        return state

    def closed_form(self) -> float:
        """The stationary probability of the event, a normal tail."""
        return math.erfc(self.threshold * math.sqrt(self.reversion) / self.volatility) / 2
