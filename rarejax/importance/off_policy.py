"""Learn about one policy from episodes of another.

The reward of step t is weighted by the product of the action ratios π/μ up to t, and no further.
The mean of that sum is the return of π, so its gradient is the off-policy policy gradient.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core import checks
from rarejax.core.pytree import PyTree
from rarejax.core.settings import ordinary_jax
from rarejax.core.stream import streams
from rarejax.core.tracing.traced import trace
from rarejax.core.training import Gradient
from rarejax.importance.plain import effective_size, warn_if_few
from rarejax.learners.policy_gradient import traces
from rarejax.learners.runs import checked_loop, plain_params, traced_optimizer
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


def _everywhere(policy: Policy, params: PyTree, observations: PyTree) -> Array:
    return jax.vmap(jax.vmap(lambda seen: policy(params, seen)))(observations)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _collect(loop: ClosedLoop, stream: Array, episodes: int, horizon: int) -> Episodes:
    rollout = traces.roll_out(loop, traces.Paths.start(loop.env, episodes, stream), horizon)[1]
    seen, actions, rewards = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), rollout)
    return Episodes(seen, actions, rewards, _everywhere(loop.policy, loop.params, seen))


@ordinary_jax()
def collect(
    env: Controlled, policy: Policy, params: PyTree, *, key: Array, episodes: int, horizon: int
) -> Episodes:
    """Run `episodes` episodes of `horizon` steps from `env.init`."""
    loop = checked_loop(env, policy, plain_params(params))
    sizes = checks.count("episodes", episodes, least=2), checks.count("horizon", horizon)
    return _collect(loop, streams(key, 1)[0], *sizes)


def _ratios(chances: Array, data: Episodes) -> Array:
    taken = lambda x: jnp.take_along_axis(x, data.actions[..., None], axis=-1)[..., 0]
    return taken(chances) / taken(data.chances)


def _supported(policy: Policy, params: PyTree, data: Episodes) -> Policy:
    """The policy, traced, unless it takes an action that the episodes could not."""
    seen = shaped(jax.tree.map(lambda x: x[0, 0], data.observations))
    policy = trace("policy", policy, params, seen, differentiable=True)
    chances = jax.jit(_everywhere)(policy, params, data.observations)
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
        products = jnp.cumprod(_ratios(chances, own))
        return (discount ** jnp.arange(len(products)) * products * own.rewards).sum(), products[-1]

    return jax.vmap(jax.value_and_grad(one, has_aux=True), (None, 0))(params, data)


@ordinary_jax()
def off_policy_gradient(
    policy: Policy, params: PyTree, episodes: Episodes, *, discount: float = 1.0
) -> Gradient:
    """The gradient of a policy's mean discounted return (`reward`), from another's episodes."""
    params = plain_params(params)
    policy = _supported(policy, params, episodes)
    discount = checks.real("discount", discount, least=0, most=1)
    (returns, weights), gradients = jax.device_get(_per_episode(policy, params, episodes, discount))
    warn_if_few(effective_size(weights.astype(float)), len(weights))
    value = jax.tree.map(lambda x: x.mean(axis=0, dtype=float), gradients)
    stderr = jax.tree.map(lambda x: x.std(axis=0, ddof=1, dtype=float) / np.sqrt(len(x)), gradients)
    return Gradient(value, stderr, float(returns.mean(dtype=float)), int(np.size(episodes.rewards)))


class Improvement(NamedTuple):
    """New parameters, what they add to the surrogate, and their mean KL from the old policy."""

    params: PyTree
    gain: float
    kl: float


@jax.jit
def _ascend(
    policy: Policy,
    params: PyTree,
    data: Episodes,
    advantages: Array,
    init: Any,
    update: Any,
    bound: Any,
    steps: Any,
) -> Any:
    def judge(params: PyTree) -> tuple[Array, Array]:
        chances = _everywhere(policy, params, data.observations)
        kl = jax.scipy.special.rel_entr(data.chances, lax.stop_gradient(chances)).sum(axis=-1)
        return (_ratios(chances, data) * advantages).mean(), kl.mean()

    def step(_: Array, carry: Any) -> Any:
        params, state = carry
        updates, state = update(jax.grad(lambda own: -judge(own)[0])(params), state, params)
        moved = lambda size: jax.tree.map(
            lambda x, u: jnp.where(size > 1e-4, x + size * u, x), params, updates
        )
        too_far = lambda size: ~(judge(moved(size))[1] <= bound) & (size > 1e-4)
        return moved(lax.while_loop(too_far, lambda size: size / 2, 1.0)), state

    new = lax.fori_loop(0, steps, step, (params, init(params)))[0]
    return new, judge(new)[0] - judge(params)[0], judge(new)[1]


@ordinary_jax()
def surrogate_ascent(
    policy: Policy,
    params: PyTree,
    episodes: Episodes,
    *,
    max_kl: float = 0.01,
    optimizer: Any = None,
    iterations: int = 20,
    discount: float = 1.0,
    advantages: Any = None,
) -> Improvement:
    """Raise the mean of (π/μ) × advantage, while the mean KL(μ ‖ π) stays within `max_kl`.

    Each step of the optax `optimizer` (by default Adam at 0.02) is halved until it keeps the bound.
    The `advantages` are by default the discounted later rewards, less their mean at that step.
    """
    import optax

    optimizer = optax.adam(0.02) if optimizer is None else optimizer
    params, bound = plain_params(params), checks.positive("max_kl", max_kl)
    optimizer = traced_optimizer(optimizer, params)
    policy = _supported(policy, params, episodes)
    discount = checks.real("discount", discount, least=0, most=1)
    if advantages is None:
        later = traces.later_rewards(jnp.asarray(episodes.rewards, float).T, discount).T
        advantages = later - later.mean(axis=0)
    elif np.shape(advantages) != np.shape(episodes.rewards):
        raise ValueError(f"advantages must have the rewards' shape {np.shape(episodes.rewards)}")
    steps = checks.count("iterations", iterations)
    new, gain, kl = _ascend(policy, params, episodes, advantages, *optimizer, bound, steps)
    if not kl <= bound * 1.001:
        raise ValueError(
            f"params are already a KL of {kl:.3g} from the behaviour policy, beyond max_kl={bound}"
        )
    return Improvement(new, float(gain), float(kl))
