"""The arguments that the learners share, checked: parameters, policy, baseline and β."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import checks, rows
from rarejax.core.pytree import PyTree
from rarejax.core.stream import as_key, streams
from rarejax.exact.tables import as_floats, check_env
from rarejax.markov.env import ClosedLoop, Controlled, Policy
from rarejax.markov.model import shaped, strong

_STARTS = 1001  # tags the streams for drawn starts, apart from those of training


def plain_params(params: PyTree) -> PyTree:
    """Parameters as JAX floats, traced or not."""
    params = params if checks.is_traced(params) else as_floats(params)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), params)


def initial_params(params: Any, key: Array, runs: int) -> PyTree:
    """A row for each run: copies of `params`, or draws from it if it is a function of a key."""
    runs = checks.count("runs", runs)
    if callable(params) and jax.tree_util.all_leaves([params]):
        batch = as_floats(jax.vmap(params)(as_key(streams(key, runs, _STARTS))))
    else:
        batch = rows.stack([as_floats(params)] * runs)
    if not jax.tree.leaves(batch) or not rows.finite(batch).all():
        raise ValueError(f"params must be finite numbers, or a function of a key, got {params!r}")
    return batch


@jax.jit
def _starts_validly(loop: ClosedLoop) -> Array:
    chances = loop.chances(strong(loop.init))
    return (chances >= 0).all() & (abs(chances.sum() - 1) < 1e-3)


def checked_loop(env: Controlled, policy: Policy, params: PyTree) -> ClosedLoop:
    """Both traced. Refuses a policy that does not give probabilities for these actions."""
    check_env(env)
    checks.function("policy", policy)
    loop = ClosedLoop(env, policy, params).traced(shaped(env.init))
    valid = _starts_validly(loop)
    if not checks.is_traced(valid) and not valid:
        raise ValueError(loop.fault(env.init))
    return loop


def check_baseline(baseline: Any) -> Any:
    """True or False, as a number that is not compiled in."""
    if not checks.is_traced(baseline) and (np.ndim(baseline) or baseline not in (0, 1)):
        raise ValueError(f"baseline must be True or False, got {baseline!r}")
    return 1.0 * baseline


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
