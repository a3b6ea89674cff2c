"""A value that does not come from TD: follow normal steps, and price a rare one at each."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rarejax.core import checks
from rarejax.core.pytree import PyTree
from rarejax.core.settings import ordinary_jax
from rarejax.core.stream import streams
from rarejax.engine import lockstep
from rarejax.learners.policy_gradient.traces import Paths
from rarejax.learners.runs import checked_loop, plain_params
from rarejax.markov.env import ClosedLoop, Policy
from rarejax.markov.rare import RareControlled, check_discount, own_policy


@functools.partial(jax.jit, static_argnums=4)
def _returns(loop: ClosedLoop, stream: Array, discount: Any, steps: Any, paths: int) -> Array:
    def day(state: PyTree, noise: PyTree) -> tuple[PyTree, Array]:
        (own, _), uniform = noise
        moved, usual = loop.env.normal(state, loop.act(state, uniform), own)
        return moved, usual + loop.env.chance(state) * (loop.env.rare(state, own)[1] - usual)

    def body(carry: Any, noise: PyTree, step: Array) -> Any:
        states, reward = lockstep.over_lanes(day)(carry[0], noise)
        return states, carry[1] + discount**step * reward

    start = Paths.start(loop.env, paths, stream).states, jnp.zeros(paths)
    return lockstep.run_steps(body, start, stream, loop.noise, lanes=paths, steps=steps)[0][1]


@ordinary_jax()
def stratified_value(
    env: RareControlled,
    policy: Policy | None = None,
    params: PyTree = None,
    *,
    key: Array,
    paths: int = 2048,
    discount: float | None = None,
) -> tuple[float, float]:
    """The value of the initial state and its standard error, if a rare step leaves no lasting mark.

    Each step counts (1 - ε) × a normal reward + ε × a rare one, and goes on from the normal
    step. That suits `rj.models.Network`, whose links work again the next day. It is wrong for an
    environment in which a rare step changes what comes after.
    """
    discount = check_discount(discount, env)
    loop = checked_loop(env, own_policy(env, policy), plain_params(params))
    steps = math.ceil(math.log(1e-6) / math.log(max(discount, 1e-6)))
    returns = _returns(
        loop, streams(key, 1, 1003)[0], discount, steps, checks.count("paths", paths, 2)
    )
    returns = jax.device_get(returns).astype(float)
    return float(returns.mean()), float(returns.std(ddof=1) / math.sqrt(len(returns)))
