"""A value that does not come from TD: follow normal steps, and price a rare one at each."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import checks
from rarejax.core.pytree import PyTree
from rarejax.core.stream import streams
from rarejax.engine import lockstep
from rarejax.learners.arguments import checked_loop, in_enough_bits, plain_params
from rarejax.learners.paths import Paths
from rarejax.markov.env import ClosedLoop, Policy
from rarejax.markov.rare import RareControlled, check_discount, own_policy, steps_to_fade

_STREAM = 1003  # tags the stream, apart from those of a learner with the same key
_LEFT_OUT = 1e-6  # the discount at which a path is ended, which is about float32's rounding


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


@in_enough_bits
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
    steps = steps_to_fade(discount, _LEFT_OUT)
    stream, paths = streams(key, 1, _STREAM)[0], checks.count("paths", paths, least=2)
    returns = np.asarray(_returns(loop, stream, discount, steps, paths), float)
    return float(returns.mean()), float(returns.std(ddof=1) / math.sqrt(len(returns)))
