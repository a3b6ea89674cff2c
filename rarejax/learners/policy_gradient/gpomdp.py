"""Gradient ascent with optax: in batches of GPOMDP, or at every step (OLPOMDP)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core import checks
from rarejax.core.pytree import PyTree, function_field, static_field, struct
from rarejax.core.settings import ordinary_jax
from rarejax.core.stream import streams
from rarejax.core.training import Training
from rarejax.engine import lockstep
from rarejax.engine.replicas import Replicas
from rarejax.learners import runs as shared
from rarejax.learners.policy_gradient import traces
from rarejax.learners.policy_gradient.gradient import check_decay
from rarejax.markov.env import ClosedLoop, Controlled, Policy

_CHECKPOINTS = 50
_DIVERGED = "the parameters were not finite"


@struct
class _Learner:
    env: Controlled
    policy: Policy = function_field()
    init: Any = function_field()
    update: Any = function_field()
    decay: Any
    baseline: Any
    chains: int = static_field()
    batch_steps: int = static_field(default=1)

    def ascend(self, gradient: PyTree, state: Any, params: PyTree) -> tuple[PyTree, Any]:
        updates, state = self.update(jax.tree.map(jnp.negative, gradient), state, params)
        return jax.tree.map(lambda old, step: old + step.astype(old.dtype), params, updates), state


def _adam(rate: float, updates: int) -> Any:
    import optax

    return optax.adam(optax.cosine_decay_schedule(rate, updates, 0.05))


def _start_batches(learner: _Learner, _: None, inputs: Any) -> tuple[Any, tuple[()]]:
    params, stream = inputs
    return (
        params,
        learner.init(params),
        traces.Paths.start(learner.env, learner.chains, stream),
    ), ()


def _batches(learner: _Learner, state: Any, updates: Array) -> tuple[Any, Any]:
    def one(_: Array, carry: Any) -> Any:
        (params, optimizer, paths), total = carry
        loop = ClosedLoop(learner.env, learner.policy, params)
        paths, rollout = traces.roll_out(loop, paths, learner.batch_steps)
        mean = rollout.rewards.mean()
        gradient = traces.backward(loop, rollout, learner.decay, learner.baseline * mean)
        return (*learner.ascend(gradient, optimizer, params), paths), total + mean

    state, total = lax.fori_loop(np.int32(0), updates, one, (state, jnp.zeros(())))
    return state, (state[0], total / updates)


@ordinary_jax()
def gpomdp(
    env: Controlled,
    policy: Policy,
    params: PyTree,
    *,
    key: Array,
    runs: int = 1,
    steps: float = 1e7,
    trace_decay: float = 0.95,
    optimizer: Any = None,
    chains: int = 128,
    batch_steps: int | None = None,
    baseline: bool = True,
    progress: bool = False,
) -> Training:
    """Ascend the average reward by GPOMDP's gradient over batches of chains. Try this one first.

    Args:
        env: an `Env`, or a controlled model of `rj.models`.
        policy: `policy(params, observation)` returns the probability of each action.
        params: where to start, or a function that draws that from a key.
        key: a JAX key.
        runs: independent runs, trained side by side.
        steps: the most transitions of each run, over all its chains.
        trace_decay: β in [0, 1). 1/(1 - β) should cover the delay from an action to its reward.
        optimizer: any optax optimiser, which is given minus the gradient. By default Adam, at a
            rate that falls from 0.05.
        chains: paths in lockstep, which go on from one batch to the next.
        batch_steps: the steps of each chain for one update; by default 6/(1 - β), and at least 16.
        baseline: take the batch's mean reward off each reward.
        progress: show a progress bar on stderr.

    Example:
        >>> import jax, rarejax as rj
        >>> world = rj.models.ThreeState()
        >>> result = rj.learners.gpomdp(
        ...     world, world.policy, world.initial_params, key=jax.random.key(0), trace_decay=0.5
        ... )
        >>> print(result.reward.round(2))
        [0.8]
    """
    decay, chains = check_decay(trace_decay), checks.count("chains", chains)
    length = 16 * max(round(6 / (1 - decay) / 16), 1) if batch_steps is None else batch_steps
    length = checks.count("batch_steps", length)
    updates = checks.count("steps", steps, least=chains * length, most=2**62) // (chains * length)
    optimizer = _adam(0.05, updates) if optimizer is None else optimizer
    log = shared.Log(shared.initial_params(params, key, runs))
    loop = shared.checked_loop(env, policy, shared.row(log.params, 0))
    init, update = shared.traced_optimizer(optimizer, loop.params)
    learner = _Learner(loop.env, loop.policy, init, update, decay, 1.0 * baseline, chains, length)
    replicas = Replicas(log.runs)
    replicas.apply(_start_batches, learner, (log.params, streams(key, log.runs)))
    with log.running(updates, progress) as tick:
        for count in np.diff(np.unique(np.linspace(0, updates, _CHECKPOINTS + 1).astype(int))):
            new, reward = replicas.apply(_batches, learner, (count * log.active).astype(np.int32))
            log.steps += count * chains * length * log.active
            log.stop(~shared.finite_rows(new), _DIVERGED)
            log.record(shared.keep_rows(log.active, new, log.params), reward)
            tick(count)
    result = log.finish("gpomdp", env, policy, key)
    shared.announce(result.warnings)
    return result


def _start_online(learner: _Learner, _: None, inputs: Any) -> tuple[Any, tuple[()]]:
    params, stream = inputs
    paths = traces.Paths.start(learner.env, learner.chains, stream)
    optimizer = jax.vmap(learner.init, -1, -1)(params)
    return (params, optimizer, jax.tree.map(jnp.zeros_like, params), paths), ()


def _online(learner: _Learner, state: Any, steps: Array) -> tuple[Any, Any]:
    """Algorithm 4. Each lane is a run, with parameters of its own."""

    def body(carry: Any, noise: PyTree, step: Array) -> Any:
        params, optimizer, trace, states, mean = carry
        loop = ClosedLoop(learner.env, learner.policy, params)
        seen, actions = traces.draw_actions(loop, states, noise[1], -1)
        states, rewards = traces.move(loop, states, actions, noise[0])
        decay = lambda trace, score: learner.decay * trace + score
        trace = jax.tree.map(decay, trace, traces.scores(loop, seen, actions, -1))
        gradient = jax.tree.map(lambda own: rewards * own, trace)
        params, optimizer = jax.vmap(learner.ascend, -1, -1)(gradient, optimizer, params)
        return params, optimizer, trace, states, mean + (rewards - mean) / (step + 1)

    *own, paths = state
    noise = ClosedLoop(learner.env, learner.policy, None).noise
    start = (*own, paths.states, jnp.zeros(learner.chains))
    (*own, states, mean), stream = lockstep.run_steps(
        body, start, paths.stream, noise, lanes=learner.chains, steps=steps
    )
    return (*own, traces.Paths(states, stream)), (own[0], mean)


@ordinary_jax()
def olpomdp(
    env: Controlled,
    policy: Policy,
    params: PyTree,
    *,
    key: Array,
    optimizer: Any,
    runs: int = 1,
    steps: float = 1e5,
    trace_decay: float = 0.95,
    progress: bool = False,
) -> Training:
    """Ascend the average reward on one path, by reward × trace at every step.

    `optax.sgd(rate)` gives the paper's algorithm. The arguments are those of `gpomdp`.
    """
    decay, steps = check_decay(trace_decay), checks.count("steps", steps)
    log = shared.Log(shared.initial_params(params, key, runs))
    loop = shared.checked_loop(env, policy, shared.row(log.params, 0))
    init, update = shared.traced_optimizer(optimizer, loop.params)
    groups = shared.Groups(log.runs)
    learner = _Learner(loop.env, loop.policy, init, update, decay, 0.0, groups.lanes)
    groups.replicas.apply(
        _start_online, learner, (groups.spread(log.params), streams(key, groups.count))
    )
    with log.running(steps, progress) as tick:
        for count in np.diff(shared.checkpoints(steps)):
            outputs = groups.replicas.apply(
                _online, learner, np.full(groups.count, count, np.int32)
            )
            new, reward = groups.gather(outputs)
            log.steps += count
            log.stop(~shared.finite_rows(new), _DIVERGED)
            log.record(shared.keep_rows(log.active, new, log.params), reward)
            tick(count)
    result = log.finish("olpomdp", env, policy, key)
    shared.announce(result.warnings)
    return result
