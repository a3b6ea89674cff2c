"""CONJPOMDP: the conjugate-gradient search on GPOMDP's estimates, or on any noisy gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import checks, rows
from rarejax.core.pytree import PyTree, static_field, struct, where
from rarejax.core.settings import ordinary_jax
from rarejax.core.stream import as_key, streams
from rarejax.core.training import Training
from rarejax.engine import lockstep
from rarejax.engine.serving import hardware
from rarejax.engine.serving.replicas import Groups, in_pieces, map_replicas
from rarejax.learners.arguments import check_baseline, check_decay, checked_loop, in_enough_bits
from rarejax.learners.log import Log
from rarejax.learners.paths import Paths
from rarejax.learners.policy_gradient import traces
from rarejax.learners.policy_gradient.baseline import Baseline
from rarejax.learners.policy_gradient.search import FIRST_STEP, RESOLUTION, Search
from rarejax.learners.policy_gradient.serving import serve
from rarejax.learners.score import Scorer
from rarejax.markov.env import ClosedLoop, Controlled, Policy

_MIXING = 4096  # steps that each chain keeps, to mix in
_CHAINS = {0: 1, 8 * _MIXING: 8, 128 * _MIXING: 128}  # from each T on
_FEW_CHAINS, _PACKED = 8, 64  # runs with so few chains share a call, so many at a time


@ordinary_jax()
def conjugate_ascent(
    gradient: Callable[[PyTree, Array, int], Any],
    params: PyTree,
    *,
    key: Array,
    runs: int = 1,
    gradient_steps: int = 1000,
    first_step: float = FIRST_STEP,
    resolution: float = RESOLUTION,
    penalty: float = 0.0,
    search_share: float = 0.1,
    iterations: int = 100,
    steps: float = 1e12,
    progress: bool = False,
) -> Training:
    """CONJPOMDP for any noisy gradient.

    `gradient(params, key, steps)` returns a pair: the gradient of what is to be maximised, and its
    value or None. `steps` is the effort to spend, as an int. A line search repeats one key.
    Without values there is no guard against overshoot. See `conjpomdp` for the other arguments.

    Example:
        >>> import jax, rarejax as rj
        >>> noisy = lambda x, key, steps: (3 - x + jax.random.normal(key) / steps**0.5, None)
        >>> result = rj.learners.conjugate_ascent(noisy, 0.0, key=jax.random.key(0))
        >>> print(result.params.round())
        [3.]
    """
    checks.function("gradient", gradient)
    search = Search(gradient_steps, first_step, resolution, penalty, search_share, iterations)
    log = Log(params, key, runs)

    def oracle(batch: PyTree, lengths: np.ndarray, sources: np.ndarray, _: np.ndarray) -> Any:
        replies = []
        for run, length in enumerate(lengths.tolist()):
            own = rows.at(batch, run)
            reply = gradient(own, as_key(sources[run]), length) if length else (own, None)
            if not (isinstance(reply, tuple) and len(reply) == 2):
                raise TypeError("gradient must return a pair: the gradient, and the value or None")
            replies.append((reply[0], np.nan if reply[1] is None else reply[1]))
        return rows.stack(replies)

    details = serve(log, search, oracle, checks.positive("steps", steps), progress)
    return log.finish("conjpomdp", None, **details)


@struct
class _Estimator:
    loop: ClosedLoop
    decays: Any
    baseline: Any
    chains: int = static_field()


class _Estimate(NamedTuple):
    """One run's gradient estimate while it is under way."""

    forward: traces.Forward
    gradient: PyTree
    reward: Array


def _new_estimate(given: _Estimator, params: PyTree, paths: Paths, baseline: Baseline) -> _Estimate:
    forward = traces.Forward.start(given.loop.at(params), paths, 1)._replace(baseline=baseline)
    zeros = jax.tree.map(lambda trace: trace[0, ..., 0], forward.traces)
    return _Estimate(forward, zeros, jnp.zeros(()))


def _start(estimator: _Estimator, _: None, inputs: Any) -> tuple[PyTree, tuple[()]]:
    def start(params: PyTree, stream: Array) -> PyTree:
        paths = Paths.start(estimator.loop.env, estimator.chains, stream)
        baseline = Baseline.start(1, estimator.chains, shared=True)
        return (paths.states, baseline), _new_estimate(estimator, params, paths, baseline)

    return jax.vmap(start)(*inputs), ()


def _estimate(given: _Estimator, kept: PyTree, inputs: Any) -> tuple[PyTree, Any]:
    """Take the steps from `done` to `until` of an estimate that has `steps` in all."""

    def one(run: Any) -> tuple[PyTree, Any]:
        ((states, baseline), so_far), (params, steps, stream, main, done, until) = run
        fresh = _new_estimate(given, params, Paths(states, stream), baseline)
        start, gradient, reward = where(done == 0, fresh, so_far)
        now, count = jnp.clip(steps, done, until) - done, jnp.maximum(steps, 1)
        loop = given.loop.at(params)
        end, sums, rewards = traces.forward(loop, start, given.decays, given.baseline, now)
        gradient = jax.tree.map(lambda x, new: x + new[0].mean(axis=-1) / count, gradient, sums)
        so_far = _Estimate(end, gradient, reward + rewards / count)
        later = where(main, (end.paths.states, end.baseline), (states, baseline))
        return (later, so_far), so_far[1:]

    return map_replicas(one, (kept, inputs))


@in_enough_bits
def conjpomdp(
    env: Controlled,
    policy: Policy,
    params: PyTree,
    *,
    key: Array,
    runs: int = 1,
    steps: float = 1e8,
    trace_decay: float = 0.95,
    gradient_steps: int = 100_000,
    chains: int | None = None,
    first_step: float = FIRST_STEP,
    resolution: float = RESOLUTION,
    penalty: float = 0.0,
    search_share: float = 0.1,
    iterations: int = 100,
    baseline: bool = False,
    progress: bool = False,
) -> Training:
    """Ascend the average reward by conjugate gradients and line searches on GPOMDP's estimates.

    A run ends at `iterations`, at `steps` transitions, or when the gradient's squared norm is below
    `resolution`. `details["ended"]` names that limit for each run, or is "interrupted" or "failed".
    `details` also has each run's `iterations`, last `gradient_steps` and `penalty`. With
    `first_step` and `resolution` left out, the scale of the rewards makes no difference.

    Args:
        gradient_steps: T, the transitions of one estimate over all chains. It doubles when a
            direction proves to be noise.
        chains: paths in lockstep; by default 1 below T = 32,768 and 128 from 524,288, else 8.
            An accelerator takes one for each 4,096 transitions, until it is full.
        first_step: s₀, the multiple of the direction that a line search tries first. Left out, it
            is 1 over the size of the first gradient.
        resolution: ε, the size below which a slope or a squared gradient counts as zero. Left out,
            it is 1e-4 of the largest squared gradient so far.
        penalty: γ in the penalty γ‖θ‖². It falls tenfold after ten iterations that gain under 10%.
        search_share: the share of T that an estimate within a line search starts with.
        baseline: take off each reward what the earlier ones foretold. That lowers the variance.

    The other arguments are those of `gpomdp`.
    """
    search = Search(gradient_steps, first_step, resolution, penalty, search_share, iterations)
    log = Log(params, key, runs)
    steps = checks.count("steps", steps, least=search.gradient_steps, most=2**62)
    usual = max(count for least, count in _CHAINS.items() if search.gradient_steps >= least)
    if hardware.accelerated():
        usual = max(usual, min(search.gradient_steps // _MIXING, hardware.FULL // log.runs))
    chains = checks.count("chains", usual if chains is None else chains, most=search.gradient_steps)
    loop, decays = checked_loop(env, policy, log.first).at(None), check_decay(trace_decay)[None]
    estimator = _Estimator(loop, decays, check_baseline(baseline), chains)
    groups = Groups(log.runs, most=1 if chains > _FEW_CHAINS else _PACKED)
    groups.replicas.apply(_start, estimator, groups.spread((log.params, streams(key, log.runs)), 1))

    def oracle(batch: PyTree, lengths: np.ndarray, sources: np.ndarray, main: np.ndarray) -> Any:
        each = np.minimum(np.maximum(lengths // chains, lengths > 0), 2**31 - 1).astype(np.int32)
        done = np.zeros(log.runs, np.int32)
        for count in in_pieces(int(each.max()), chains * groups.lanes, lockstep.SUMMED):
            inputs = groups.spread((batch, each, sources, main, done, done + count), 1)
            estimates, done = groups.replicas.apply(_estimate, estimator, inputs), done + count
        return groups.gather(estimates, 1)

    return log.finish(
        "conjpomdp", Scorer(env, policy, key), **serve(log, search, oracle, steps, progress)
    )
