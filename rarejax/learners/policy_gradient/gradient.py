"""GPOMDP's gradient with its standard error, and the choice of its β and T."""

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
from rarejax.core.training import Gradient
from rarejax.learners.policy_gradient import traces
from rarejax.learners.runs import announce, checked_loop, plain_params
from rarejax.markov.env import ClosedLoop, Controlled, Policy

_BATCHES = 16


def check_decay(trace_decay: Any, *, several: bool = False) -> Any:
    """Refuse a β outside [0, 1)."""
    if checks.is_traced(trace_decay):
        return trace_decay
    decay = np.asarray(checks.real("trace_decay", trace_decay))
    if ((decay < 0) | (decay >= 1)).any():
        raise ValueError(f"trace_decay (β) must lie in [0, 1), got {trace_decay}")
    if decay.ndim > several or not decay.size:
        raise ValueError(
            f"trace_decay must be a number{' or a list of them' * several}, got {trace_decay}"
        )
    return decay


@functools.partial(jax.jit, static_argnums=5)
def _stretches(
    loop: ClosedLoop, stream: Array, decays: Array, baseline: Any, lengths: Array, chains: int
) -> Any:
    """Σ reward × z by stretch, β, entry and group of chains, and Σ reward by stretch."""
    groups = max(n for n in range(1, 65) if chains % n == 0)
    groups = chains if groups < _BATCHES else groups

    def stretch(state: traces.Forward, steps: Array) -> Any:
        state, sums, rewards = traces.forward(loop, state, decays, baseline, steps)
        return state, (
            jax.tree.map(lambda x: x.reshape(*x.shape[:-1], groups, -1).mean(-1), sums),
            rewards,
        )

    paths = traces.Paths.start(loop.env, chains, stream)
    return lax.scan(stretch, traces.Forward.start(loop, paths, len(decays)), lengths)[1]


def _run(
    env: Any,
    policy: Any,
    params: Any,
    key: Array,
    decays: Any,
    baseline: bool,
    lengths: Any,
    chains: int,
) -> Any:
    loop, stream = checked_loop(env, policy, plain_params(params)), streams(key, 1)[0]
    return _stretches(
        loop, stream, jnp.atleast_1d(jnp.asarray(decays, float)), 1.0 * baseline, lengths, chains
    )


@ordinary_jax()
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
        baseline: take the recent mean reward off each reward. That lowers the variance.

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
    sums, rewards = _run(env, policy, params, key, decays, baseline, lengths, chains)

    def summarise(sums: Array) -> tuple[Array, Array]:
        mean = sums[1:].sum(axis=0).mean(axis=-1) / steps
        residuals = sums[1:] - mean[..., None] * lengths[1:].reshape(-1, *[1] * (sums.ndim - 1))
        parts = jnp.minimum(count, steps) * sums.shape[-1]
        error = jnp.sqrt((residuals**2).sum(axis=(0, -1)) * parts / (parts - 1)) / steps
        both = mean, jnp.where(parts > 1, error / sums.shape[-1], jnp.inf)
        return both if jnp.ndim(decays) else (both[0][0], both[1][0])

    value, stderr = (jax.tree.map(lambda x, i=i: summarise(x)[i], sums) for i in (0, 1))
    return Gradient(value, stderr, rewards[1:].sum() / steps, 1.0 * (steps + burn_in) * chains)


class Tuning(NamedTuple):
    """What `tune_gpomdp` chose, and why.

    Attributes:
        trace_decay: the smallest β whose direction is near the reference's.
        steps: the transitions, over all chains, after which its direction has settled.
        reference: the largest β whose direction was steady over the whole run.
        angles: the degrees between each candidate's direction and the reference's.
        noise: the standard error of each candidate's direction, in degrees.
    """

    trace_decay: float
    steps: int
    reference: float
    angles: np.ndarray
    noise: np.ndarray


@ordinary_jax()
def tune_gpomdp(
    env: Controlled,
    policy: Policy,
    params: PyTree,
    *,
    key: Array,
    candidates: Any = (0.0, 0.5, 0.8, 0.9, 0.95, 0.98, 0.99),
    steps: int = 16384,
    chains: int = 256,
    angle: float = 10.0,
    baseline: bool = False,
) -> Tuning:
    """Choose β and T from one long run of all the `candidates` (the paper's section 5.5).

    A direction is steady, or near another, within `angle` degrees. The noise is measured between
    independent chains. The other arguments are those of `gpomdp_gradient`.
    """
    decays = np.atleast_1d(check_decay(candidates, several=True))
    angle = checks.real("angle", checks.positive("angle", angle), most=90)
    found = gpomdp_gradient(
        env,
        policy,
        params,
        key=key,
        trace_decay=decays,
        steps=steps,
        chains=chains,
        burn_in=steps // 8,
        baseline=baseline,
    )
    flat = lambda tree: np.hstack(
        [np.reshape(x, (len(decays), -1)) for x in jax.tree.leaves(tree)]
    ).astype(float)
    value, sizes = flat(found.value), np.linalg.norm(flat(found.value), axis=1)
    if not (np.isfinite(sizes).all() and sizes.all()):
        raise ValueError(
            "the gradient is zero or not finite here, so it has no direction to tune by"
        )
    spread = np.linalg.norm(flat(found.stderr), axis=1) / sizes
    noise = np.degrees(np.arctan(spread))
    steady = noise <= angle / 2
    if not steady.any():
        announce(
            [f"no direction is steady to {angle / 2:g} degrees, so this is a guess: raise steps"]
        )
    best = int(np.where(steady, decays, -1).argmax() if steady.any() else noise.argmin())
    angles = np.degrees(np.arccos(np.clip(value @ value[best] / (sizes * sizes[best]), -1, 1)))
    chosen = int(np.where(angles <= angle, decays, 2).argmin())
    enough = steps * chains * (spread[chosen] / np.tan(np.radians(angle))) ** 2
    return Tuning(float(decays[chosen]), int(enough) + 1, float(decays[best]), angles, noise)
