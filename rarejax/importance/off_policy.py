"""Learn about one policy from episodes of another.

The reward of step t is weighted by the product of the action ratios π/μ up to t, and no further.
The mean of that sum is the return of π, so its gradient is the off-policy policy gradient.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import checks, rows
from rarejax.core.pytree import PyTree
from rarejax.core.settings import ordinary_jax
from rarejax.core.stream import streams
from rarejax.core.tracing.traced import trace
from rarejax.core.training import Gradient
from rarejax.importance.plain import effective_size, warn_if_few
from rarejax.learners.arguments import checked_loop, in_enough_bits, plain_params
from rarejax.learners.paths import Paths, roll_out
from rarejax.markov.env import ClosedLoop, Controlled, Policy
from rarejax.markov.model import shaped


class Episodes(NamedTuple):
    """Arrays are indexed by episode and step. Build one from your own logs, or use `collect`.

    Attributes:
        observations: what the behaviour policy saw.
        actions: what it did.
        rewards: what followed.
        chances: its probability of every action, in the last axis.
    """

    observations: PyTree
    actions: Any
    rewards: Any
    chances: Any


def chances_along(policy: Policy, params: PyTree, observations: PyTree) -> Array:
    """The policy's probabilities at every step of every episode."""
    return jax.vmap(jax.vmap(lambda seen: policy(params, seen)))(observations)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _collect(loop: ClosedLoop, stream: Array, episodes: int, horizon: int) -> Episodes:
    rollout = roll_out(loop, Paths.start(loop.env, episodes, stream), horizon)[1]
    seen, actions, rewards = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), rollout)
    return Episodes(seen, actions, rewards, chances_along(loop.policy, loop.params, seen))


@in_enough_bits
def collect(
    env: Controlled, policy: Policy, params: PyTree, *, key: Array, episodes: int, horizon: int
) -> Episodes:
    """Run `episodes` episodes of `horizon` steps from `env.init`."""
    loop = checked_loop(env, policy, plain_params(params))
    sizes = checks.count("episodes", episodes, least=2), checks.count("horizon", horizon)
    return _collect(loop, streams(key, 1)[0], *sizes)


def ratios(chances: Array, data: Episodes) -> Array:
    """π/μ of each action taken."""
    taken = lambda x: jnp.take_along_axis(x, data.actions[..., None], axis=-1)[..., 0]
    return taken(chances) / taken(data.chances)


def supported(policy: Policy, params: PyTree, data: Episodes) -> Policy:
    """The policy, traced, unless it takes an action that the episodes could not."""
    seen = shaped(rows.at(data.observations, 0, 0))
    policy = trace("policy", policy, params, seen, differentiable=True)
    chances = jax.jit(chances_along)(policy, params, data.observations)
    if chances.shape != np.shape(data.chances):
        raise ValueError(
            f"the policy gives chances of shape {chances.shape}, "
            f"but the episodes hold {np.shape(data.chances)}"
        )
    missed = np.argwhere((np.asarray(data.chances) == 0) & (np.asarray(chances) > 0))
    if len(missed):
        raise ValueError(
            "the behaviour policy is zero where the target is not: for action {2} at step {1} "
            "of episode {0}".format(*missed[0])
        )
    return policy


@jax.jit
def _per_episode(policy: Policy, params: PyTree, data: Episodes, discount: Any) -> Any:
    def one(params: PyTree, own: Episodes) -> tuple[Array, Array]:
        chances = jax.vmap(lambda seen: policy(params, seen))(own.observations)
        products = jnp.cumprod(ratios(chances, own))
        return (discount ** jnp.arange(len(products)) * products * own.rewards).sum(), products[-1]

    return jax.vmap(jax.value_and_grad(one, has_aux=True), (None, 0))(params, data)


@ordinary_jax()
def off_policy_gradient(
    policy: Policy, params: PyTree, episodes: Episodes, *, discount: float = 1.0
) -> Gradient:
    """The gradient of a policy's mean discounted return (`reward`), from another's episodes."""
    params = plain_params(params)
    policy = supported(policy, params, episodes)
    discount = checks.real("discount", discount, least=0, most=1)
    (returns, weights), gradients = jax.device_get(_per_episode(policy, params, episodes, discount))
    warn_if_few(effective_size(weights.astype(float)), len(weights))
    value = jax.tree.map(lambda x: x.mean(axis=0, dtype=float), gradients)
    stderr = jax.tree.map(lambda x: x.std(axis=0, ddof=1, dtype=float) / np.sqrt(len(x)), gradients)
    return Gradient(value, stderr, float(returns.mean(dtype=float)), int(np.size(episodes.rewards)))
