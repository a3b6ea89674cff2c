"""The arguments that the learners share, checked: environment, parameters, policy, baseline, β."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import checks, rows
from rarejax.core.precision import TooFewBits, is_64_bits, narrowed
from rarejax.core.pytree import PyTree
from rarejax.core.settings import ordinary_jax
from rarejax.core.stream import as_key, streams
from rarejax.core.tracing.staging import call_in_64_bits
from rarejax.diagnostics.readings import Subject
from rarejax.estimators.pure import serves
from rarejax.exact.tables import as_floats, check_env
from rarejax.markov.env import ClosedLoop, Controlled, Policy
from rarejax.markov.model import shaped, strong, widened

P = ParamSpec("P")
T = TypeVar("T")
_STARTS = 1001  # tags the streams for drawn starts, apart from those of training


def _any_action(count: int) -> Policy:
    return lambda params, observation: jnp.full(count, 1 / count)


def under_any_policy(env: Controlled) -> Subject:
    """The environment with every action equally likely, traced."""
    return Subject(ClosedLoop(env, _any_action(env.num_actions), None)).traced()


def _is_served_by_32_bits(env: Controlled) -> bool:
    try:
        with np.errstate(over="ignore"):  # A constant beyond float32 is a reason to take 64 bits.
            return serves(under_any_policy(env), [])
    except (TooFewBits, OverflowError):
        return False


def in_enough_bits(learner: Callable[P, T]) -> Callable[P, T]:
    """Run a function of an environment in 64 bits, unless 32 give the same."""

    @functools.wraps(learner)
    @ordinary_jax()
    def run(*args: Any, **kwargs: Any) -> T:
        env = args[0] if args else kwargs.get("env")
        if not isinstance(env, Controlled) or is_64_bits() or _is_served_by_32_bits(env):
            return learner(*args, **kwargs)

        def run_in_64_bits() -> T:
            given = inspect.signature(learner).bind(*args, **kwargs)
            given.arguments["env"] = widened(env)
            narrow = lambda x: narrowed(x, keeps_64_bits=False) if isinstance(x, Array) else x
            return jax.tree.map(narrow, learner(*given.args, **given.kwargs))

        return call_in_64_bits(run_in_64_bits)

    return run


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
