"""Improve a policy on another's episodes, while it stays near enough for their weights to hold."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core import checks
from rarejax.core.pytree import PyTree
from rarejax.core.settings import ordinary_jax
from rarejax.importance.off_policy import Episodes, chances_along, ratios, supported
from rarejax.learners.arguments import plain_params
from rarejax.learners.optimizers import traced_optimizer
from rarejax.learners.policy_gradient import traces
from rarejax.markov.env import Policy

_RATE = 0.02  # of Adam, whose 20 steps then move a softmax by more than the usual bound
_SHORTEST = 1e-4  # of a step, below which it is not taken: the bound has been reached


class Improvement(NamedTuple):
    """New parameters, what they add to the surrogate, and their mean KL from the old policy."""

    params: PyTree
    gain: float
    kl: float


@jax.jit
def _ascend(
    policy: Policy, params: PyTree, data: Episodes, advantages: Array, optimizer: Any, limits: Any
) -> Any:
    import optax

    (init, update), (bound, steps) = optimizer, limits

    def judge(params: PyTree) -> tuple[Array, Array]:
        chances = chances_along(policy, params, data.observations)
        kl = jax.scipy.special.rel_entr(data.chances, lax.stop_gradient(chances)).sum(axis=-1)
        return (ratios(chances, data) * advantages).mean(), kl.mean()

    def step(_: Array, carry: Any) -> Any:
        params, state = carry
        loss, gradient = jax.value_and_grad(lambda own: -judge(own)[0])(params)
        updates, state = update(gradient, state, params, loss)
        added = lambda size: optax.tree.add_scale(params, size, updates)
        moved = lambda size: optax.tree.where(size > _SHORTEST, added(size), params)
        too_far = lambda size: ~(judge(moved(size))[1] <= bound) & (size > _SHORTEST)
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

    optimizer = optax.adam(_RATE) if optimizer is None else optimizer
    params, bound = plain_params(params), checks.positive("max_kl", max_kl)
    optimizer = traced_optimizer(optimizer, params)
    policy = supported(policy, params, episodes)
    discount = checks.real("discount", discount, least=0, most=1)
    if advantages is None:
        later = traces.later_rewards(jnp.asarray(episodes.rewards, float).T, discount).T
        advantages = later - later.mean(axis=0)
    elif np.shape(advantages) != np.shape(episodes.rewards):
        raise ValueError(f"advantages must have the rewards' shape {np.shape(episodes.rewards)}")
    steps = checks.count("iterations", iterations)
    new, gain, kl = _ascend(policy, params, episodes, advantages, optimizer, (bound, steps))
    if not kl <= bound * 1.001:
        raise ValueError(
            f"params are already a KL of {kl:.3g} from the behaviour policy, beyond max_kl={bound}"
        )
    return Improvement(new, float(gain), float(kl))
