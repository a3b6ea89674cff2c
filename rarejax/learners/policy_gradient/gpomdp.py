"""Gradient ascent by batches of GPOMDP's estimate, with any optax optimiser."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core import checks
from rarejax.core.pytree import PyTree, static_field, struct
from rarejax.core.stream import streams
from rarejax.core.training import Training
from rarejax.engine import lockstep
from rarejax.engine.serving.replicas import Replicas, in_pieces
from rarejax.learners.arguments import check_decay, checked_loop, in_enough_bits
from rarejax.learners.log import Log
from rarejax.learners.paths import Paths, roll_out
from rarejax.learners.policy_gradient import traces
from rarejax.learners.policy_gradient.optimizing import Learner, train
from rarejax.learners.score import Scorer
from rarejax.markov.env import Controlled, Policy

_CHECKPOINTS = 50  # enough for a curve, and few enough to cost nothing
_RATE, _LAST_SHARE = 0.05, 0.05  # Adam's suits a softmax's weights, and falls to average out noise
_EPSILON = 1e-18  # Adam's, as small as float32 can square, so that small rewards count too
_BATCH = 6  # times 1/(1 - β): most of a trace then comes from the batch's own parameters


def _start(learner: Learner, _: None, inputs: Any) -> tuple[Any, tuple[()]]:
    params, stream = inputs
    trace = jax.tree.map(lambda own: jnp.zeros((learner.chains, *own.shape), own.dtype), params)
    paths = Paths.start(learner.loop.env, learner.chains, stream)
    return (params, learner.init(params), paths, trace), ()


@struct
class _Batches:
    learner: Learner
    baseline: Any
    steps: int = static_field()


def _ascend(batches: _Batches, state: Any, updates: Array) -> tuple[Any, Any]:
    def one(_: Array, carry: Any) -> Any:
        ((params, optimizer, paths, trace), total), learner = carry, batches.learner
        loop = learner.loop.at(params)
        paths, rollout = roll_out(loop, paths, batches.steps)
        mean = rollout.rewards.mean()
        baseline = batches.baseline * mean
        gradient, trace = traces.backward(loop, rollout, trace, learner.decay, baseline)
        return (*learner.ascend(gradient, optimizer, params, mean), paths, trace), total + mean

    state, total = lax.fori_loop(np.int32(0), updates, one, (state, jnp.zeros(())))
    return state, (state[0], total / updates)


@in_enough_bits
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
        optimizer: any optax optimiser, which is given minus the gradient, and minus the batch's
            mean reward as `value`. By default Adam, at a rate that falls from 0.05.
        chains: paths in lockstep, which go on from one batch to the next with their traces.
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
    import optax

    decay, chains = check_decay(trace_decay), checks.count("chains", chains)
    usual = lockstep.BLOCK * max(round(_BATCH / (1 - decay) / lockstep.BLOCK), 1)
    length = checks.count("batch_steps", usual if batch_steps is None else batch_steps)
    updates = checks.count("steps", steps, least=chains * length, most=2**62) // (chains * length)
    if optimizer is None:
        optimizer = optax.adam(
            optax.cosine_decay_schedule(_RATE, updates, _LAST_SHARE), eps=_EPSILON
        )
    log = Log(params, key, runs)
    learner = Learner.of(checked_loop(env, policy, log.first), optimizer, decay, chains)
    replicas, batches = Replicas(log.runs), _Batches(learner, 1.0 * baseline, length)
    replicas.apply(_start, learner, (log.params, streams(key, log.runs)))

    def advance(count: int) -> Any:
        counts = count * log.active
        return *replicas.apply(_ascend, batches, counts.astype(np.int32)), counts * chains * length

    marks = np.unique(np.linspace(0, updates, _CHECKPOINTS + 1).astype(int))
    train(log, advance, marks, lambda count: in_pieces(count, chains * length), progress)
    return log.finish("gpomdp", Scorer(env, policy, key))
