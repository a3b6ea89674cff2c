"""A gymnax environment as an `Env`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rarejax.core.pytree import PyTree, static_field, struct
from rarejax.markov import noise as noises
from rarejax.markov.env import Controlled, Env


@struct
class _Gymnax(Controlled):
    """The state is gymnax's observation and its own state."""

    inner: Any = static_field()
    num_actions: int = static_field()
    params: PyTree
    init: PyTree
    end_reward: Any

    noise = noises.key()

    def move(self, state: PyTree, action: Array, noise: Array) -> tuple[PyTree, Array]:
        seen, own, reward, terminated, _, _ = self.inner.step(noise, state[1], action, self.params)
        moved = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), (seen, own), state)
        return moved, jnp.asarray(reward + self.end_reward * terminated, float).reshape(())

    def traced(self, state: PyTree) -> Controlled:
        """Its code is no part of this library, so it is traced as a user's step is."""
        return Env(
            self.init, _Gymnax.move, self.noise, self.num_actions, self, _Gymnax.observation
        ).traced(state)

    def observation(self, state: PyTree) -> PyTree:
        return state[0]


def from_gymnax(env: Any, params: PyTree = None, *, end_reward: float = 0.0) -> Controlled:
    """A gymnax environment with discrete actions, or its name, as one that goes on for ever.

    An episode that ends starts again, and the learners maximise the reward per step. If every step
    pays the same, as in CartPole, give the end of an episode a price with `end_reward`. It is added
    when an episode terminates, not when it runs out of time.
    """
    try:
        import gymnax
        from gymnax.environments.spaces import Discrete
    except ImportError as error:
        raise ImportError("from_gymnax needs gymnax 1.1 or later: pip install gymnax") from error

    env = gymnax.make(env)[0] if isinstance(env, str) else env
    params = env.default_params if params is None else params
    actions = env.action_space(params)
    if not isinstance(actions, Discrete):
        raise ValueError(f"the actions must be discrete, but they are a {type(actions).__name__}")
    init = jax.tree.map(jnp.asarray, tuple(env.reset(jax.random.key(0), params)))
    return _Gymnax(env, int(actions.n), params, init, float(end_reward))
