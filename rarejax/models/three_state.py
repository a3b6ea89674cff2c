"""The three-state MDP of Baxter, Bartlett and Weaver, section 5.1."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core.pytree import struct
from rarejax.markov import noise as noises
from rarejax.markov.env import Controlled
from rarejax.policies.networks import linear_softmax


@struct
class ThreeState(Controlled):
    """Three states, with reward 1 for reaching the last: the best average is 0.8.

    Action 1 goes there with probability 0.8 and action 0 with 0.2. The policy sees two features.
    """

    init = np.int32(0)
    noise = noises.bernoulli(0.2)
    num_actions = 2
    policy = staticmethod(linear_softmax)

    def move(self, state: Array, action: Array, noise: Array) -> tuple[Array, Array]:
        wins = noise != (action == 1)
        return jnp.where(wins, 2, state != 1).astype(state.dtype), wins.astype(float)

    def observation(self, state: Array) -> Array:
        return jnp.where(state == 2, 5, jnp.stack([12 - 6 * state, 6 + 6 * state])) / 18

    def initial_params(self, key: Array) -> Array:
        """The paper's start for `policy`: uniform in ±0.1."""
        return jax.random.uniform(key, (2, 2), minval=-0.1, maxval=0.1)
