"""GPOMDP's gradient with its standard error."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core import checks
from rarejax.core.pytree import PyTree
from rarejax.core.stream import streams
from rarejax.core.training import Gradient
from rarejax.learners.arguments import (
    check_baseline,
    check_decay,
    checked_loop,
    in_enough_bits,
    plain_params,
)
from rarejax.learners.paths import Paths
from rarejax.learners.policy_gradient import traces
from rarejax.markov.env import ClosedLoop, Controlled, Policy

_BATCHES, _MOST_GROUPS = 16, 64  # parts whose spread gives the standard error, to 18% and 9%


@functools.partial(jax.jit, static_argnums=5)
def _stretches(
    loop: ClosedLoop, stream: Array, decays: Array, baseline: Any, lengths: Array, chains: int
) -> Any:
    """Σ reward × z by stretch, β, entry and group of chains, and Σ reward by stretch."""
    groups = max(n for n in range(1, _MOST_GROUPS + 1) if chains % n == 0)
    groups = chains if groups < _BATCHES else groups

    def stretch(state: traces.Forward, steps: Array) -> Any:
        state, sums, rewards = traces.forward(loop, state, decays, baseline, steps)
        by_group = lambda x: x.reshape(*x.shape[:-1], groups, chains // groups).mean(-1)
        grouped = jax.tree.map(by_group, sums)
        return state, (grouped, rewards)

    paths = Paths.start(loop.env, chains, stream)
    return lax.scan(stretch, traces.Forward.start(loop, paths, len(decays)), lengths)[1]


@in_enough_bits
def gpomdp_gradient(
    env: Controlled,
    policy: Policy,
    params: PyTree,
    *,
    key: Array,
    trace_decay: Any,
    steps: int,
    chains: int = 256,
    burn_in: int = 0,
    baseline: bool = False,
) -> Gradient:
    """GPOMDP's estimate of the gradient of the average reward. It works under `jit` and `vmap`.

    Args:
        env: an `Env`, or a controlled model of `rj.models`.
        policy: `policy(params, observation)` returns the probability of each action.
        params: any pytree of floats.
        key: a JAX key.
        trace_decay: β in [0, 1). A list of them gives each result a first axis, from one pass.
        steps: T, the steps of each chain. Memory does not grow with it.
        chains: independent paths in lockstep. With fewer than 16, the standard error comes from 16
            stretches of each, which must be long against 1/(1 - β) and the mixing time.
        burn_in: steps to take first, which build up the trace and add nothing.
        baseline: take off each reward what the earlier ones foretold. That lowers the variance.

    Example:
        >>> import jax, rarejax as rj
        >>> world, theta = rj.models.ThreeState(), [[1.0, 1.0], [-1.0, -1.0]]
        >>> gradient = rj.learners.gpomdp_gradient(
        ...     world, world.policy, theta, key=jax.random.key(0), trace_decay=0.8, steps=4096
        ... )
        >>> print(gradient.value[1].round(2))
        [0.03 0.03]
    """
    decays, chains = check_decay(trace_decay, several=True), checks.count("chains", chains)
    steps, burn_in = checks.count("steps", steps), checks.count("burn_in", burn_in, least=0)
    count = 1 if chains >= _BATCHES else _BATCHES
    lengths = jnp.append(burn_in, steps // count + (np.arange(count) < steps % count))
    loop, each = checked_loop(env, policy, plain_params(params)), jnp.array(decays, float, ndmin=1)
    wanted = check_baseline(baseline)
    sums, rewards = _stretches(loop, streams(key, 1)[0], each, wanted, lengths, chains)

    def summarise(sums: Array) -> tuple[Array, Array]:
        mean = sums[1:].sum(axis=0).mean(axis=-1) / steps
        residuals = sums[1:] - mean[..., None] * lengths[1:].reshape(-1, *[1] * (sums.ndim - 1))
        parts = jnp.minimum(count, steps) * sums.shape[-1]
        error = jnp.sqrt((residuals**2).sum(axis=(0, -1)) * parts / (parts - 1)) / steps
        both = mean, jnp.where(parts > 1, error / sums.shape[-1], jnp.inf)
        return both if jnp.ndim(decays) else (both[0][0], both[1][0])

    value, stderr = (jax.tree.map(lambda x, i=i: summarise(x)[i], sums) for i in (0, 1))
    return Gradient(value, stderr, rewards[1:].sum() / steps, 1.0 * (steps + burn_in) * chains)
