"""Serve many runs of the conjugate-gradient search in lockstep, from any noisy gradient."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import checks
from rarejax.core.pytree import PyTree, function_field, static_field, struct
from rarejax.core.settings import ordinary_jax
from rarejax.core.stream import as_key, streams
from rarejax.core.training import Training
from rarejax.engine import lockstep
from rarejax.engine.replicas import map_replicas
from rarejax.learners import runs as shared
from rarejax.learners.policy_gradient import traces
from rarejax.learners.policy_gradient.gradient import check_decay
from rarejax.learners.policy_gradient.line_search import Request, Search
from rarejax.markov.env import ClosedLoop, Controlled, Policy

Oracle = Callable[[PyTree, np.ndarray, np.ndarray, np.ndarray], tuple[PyTree, Any]]
"""From each run's parameters, steps, stream and `main` flag to its gradient and its reward."""


def _serve(
    log: shared.Log, oracle: Oracle, key: Array, budget: float, progress: bool, **settings: Any
) -> dict[str, Any]:
    """Answer the requests of all runs, a round at a time, until each has ended."""
    like = shared.row(log.params, 0)
    searches = [Search(flat, **settings) for flat in shared.flatten_rows(log.params)]
    running = {run: search.run() for run, search in enumerate(searches)}
    requests = {run: next(generator) for run, generator in running.items()}
    sources, progressed = streams(key, log.runs), 0
    record = lambda: log.record(
        shared.unflatten_rows(np.array([own.params for own in searches]), like),
        np.array([own.reward for own in searches]),
    )
    with log.running(settings["iterations"], progress) as tick:
        while requests := {
            run: own for run, own in requests.items() if log.steps[run] + own.steps <= budget
        }:
            idle = lambda run: Request(searches[run].params, 0, 0, False)
            flat, steps, draws, main = map(
                np.array,
                zip(*(requests.get(run) or idle(run) for run in range(log.runs)), strict=True),
            )
            keys = sources + np.outer(draws, [0, 1, 0]).astype(np.uint32)  # a new 64-bit key each
            gradients, rewards = oracle(shared.unflatten_rows(flat, like), steps, keys, main)
            gradients = shared.flatten_rows(gradients).astype(float)
            log.steps += steps
            log.stop(
                (steps > 0) & ~np.isfinite(gradients + flat).all(axis=1),
                "the gradient was not finite",
            )
            for run in list(requests):
                try:
                    if log.stopped[run]:
                        raise StopIteration
                    requests[run] = running[run].send((gradients[run], float(rewards[run])))
                except StopIteration:
                    del requests[run]
            if (done := min((searches[run].done for run in requests), default=0)) > progressed:
                tick(done - progressed)
                progressed = done
                record()
    record()
    return {
        name: np.array([getattr(own, field) for own in searches])
        for name, field in (
            ("iterations", "done"),
            ("gradient_steps", "steps"),
            ("penalty", "penalty"),
        )
    }


def _settings(
    gradient_steps: Any,
    first_step: Any,
    resolution: Any,
    penalty: Any,
    search_share: Any,
    iterations: Any,
) -> dict[str, Any]:
    return {
        "steps": checks.count("gradient_steps", gradient_steps),
        "first_step": checks.positive("first_step", first_step),
        "resolution": checks.rate("resolution", resolution),
        "penalty": checks.rate("penalty", penalty),
        "search_share": checks.positive("search_share", search_share),
        "iterations": checks.count("iterations", iterations),
    }


@ordinary_jax()
def conjugate_ascent(
    gradient: Callable[[PyTree, Array, int], Any],
    params: PyTree,
    *,
    key: Array,
    runs: int = 1,
    gradient_steps: int = 1000,
    first_step: float = 1.0,
    resolution: float = 1e-4,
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
    settings = _settings(gradient_steps, first_step, resolution, penalty, search_share, iterations)
    log = shared.Log(shared.initial_params(params, key, runs))

    def oracle(batch: PyTree, lengths: np.ndarray, sources: np.ndarray, _: np.ndarray) -> Any:
        replies = []
        for run, length in enumerate(lengths.tolist()):
            own, key = (
                shared.row(batch, run),
                as_key(sources[run]),
            )
            reply = gradient(own, key, length) if length else (own, None)
            if not (isinstance(reply, tuple) and len(reply) == 2):
                raise TypeError("gradient must return a pair: the gradient, and the value or None")
            replies.append((reply[0], np.nan if reply[1] is None else reply[1]))
        return shared.stack(replies)

    details = _serve(log, oracle, key, checks.positive("steps", steps), progress, **settings)
    result = log.finish("conjpomdp", None, None, key, **details)
    shared.announce(result.warnings)
    return result


@struct
class _Estimator:
    env: Controlled
    policy: Policy = function_field()
    decay: Any
    baseline: Any
    chains: int = static_field()


def _start(estimator: _Estimator, _: None, sources: Array) -> tuple[PyTree, tuple[()]]:
    return jax.vmap(lambda own: traces.Paths.start(estimator.env, estimator.chains, own).states)(
        sources
    ), ()


def _estimate(estimator: _Estimator, states: PyTree, inputs: Any) -> tuple[PyTree, Any]:
    def one(own: Any) -> tuple[PyTree, Any]:
        states, (params, steps, stream, main) = own
        loop = ClosedLoop(estimator.env, estimator.policy, params)
        start = traces.Forward.start(loop, traces.Paths(states, stream), 1)
        end, sums, rewards = traces.forward(
            loop, start, estimator.decay[None], estimator.baseline, steps
        )
        gradient = jax.tree.map(lambda x: x[0].mean(axis=-1) / jnp.maximum(steps, 1), sums)
        return lockstep.where(main, end.paths.states, states), (
            gradient,
            rewards / jnp.maximum(steps, 1),
        )

    return map_replicas(one, (states, inputs))


@ordinary_jax()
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
    first_step: float = 1.0,
    resolution: float = 1e-4,
    penalty: float = 0.0,
    search_share: float = 0.1,
    iterations: int = 100,
    baseline: bool = False,
    progress: bool = False,
) -> Training:
    """Ascend the average reward by conjugate gradients and line searches on GPOMDP's estimates.

    A run ends at `iterations`, at `steps` transitions, or when the gradient's squared norm is below
    `resolution`. `details` has each run's `iterations`, last `gradient_steps` and `penalty`.

    Args:
        gradient_steps: T, the transitions of one estimate over all chains. It doubles when a
            direction proves to be noise.
        chains: paths in lockstep; by default 1 below T = 32,768 and 128 from 524,288, else 8.
        first_step: s₀, the multiple of the direction that a line search tries first.
        resolution: ε, the size below which a slope or a squared gradient counts as zero.
        penalty: γ in the penalty γ‖θ‖². It falls tenfold after ten iterations that gain under 10%.
        search_share: the share of T that an estimate within a line search starts with.
        baseline: take the recent mean reward off each reward.

    The other arguments are those of `gpomdp`.
    """
    settings = _settings(gradient_steps, first_step, resolution, penalty, search_share, iterations)
    steps = checks.count("steps", steps, least=settings["steps"], most=2**62)
    default = 1 if settings["steps"] < 2**15 else 8 if settings["steps"] < 2**19 else 128
    chains = checks.count("chains", default if chains is None else chains, most=settings["steps"])
    log = shared.Log(shared.initial_params(params, key, runs))
    loop = shared.checked_loop(env, policy, shared.row(log.params, 0))
    estimator = _Estimator(loop.env, loop.policy, check_decay(trace_decay), 1.0 * baseline, chains)
    groups = shared.Groups(log.runs, most=1 if chains > 8 else 64)
    groups.replicas.apply(_start, estimator, groups.spread(streams(key, log.runs), 1))

    def oracle(batch: PyTree, lengths: np.ndarray, sources: np.ndarray, main: np.ndarray) -> Any:
        each = np.minimum(np.maximum(lengths // chains, lengths > 0), 2**31 - 1).astype(np.int32)
        inputs = groups.spread((batch, each, sources, main), 1)
        return groups.gather(groups.replicas.apply(_estimate, estimator, inputs), 1)

    result = log.finish(
        "conjpomdp", env, policy, key, **_serve(log, oracle, key, steps, progress, **settings)
    )
    shared.announce(result.warnings)
    return result
