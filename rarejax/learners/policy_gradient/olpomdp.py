"""OLPOMDP (Baxter, Bartlett and Weaver 2001, algorithm 4): a step of θ after every reward."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rarejax.core import checks
from rarejax.core.pytree import PyTree
from rarejax.core.stream import streams
from rarejax.core.training import Training
from rarejax.engine import lockstep
from rarejax.engine.serving.replicas import Groups, in_pieces
from rarejax.learners.arguments import check_baseline, check_decay, checked_loop, in_enough_bits
from rarejax.learners.log import Log, checkpoints
from rarejax.learners.paths import Paths, draw_actions, move
from rarejax.learners.policy_gradient import traces
from rarejax.learners.policy_gradient.baseline import Baseline
from rarejax.learners.policy_gradient.optimizing import Learner, train
from rarejax.learners.score import Scorer
from rarejax.markov.env import Controlled, Policy


def _start(learner: Learner, _: None, inputs: Any) -> tuple[Any, tuple[()]]:
    params, stream = inputs
    paths = Paths.start(learner.loop.env, learner.chains, stream)
    optimizer = jax.vmap(learner.init, -1, -1)(params)
    guess = Baseline.start(1, learner.chains, shared=False)
    return (params, optimizer, jax.tree.map(jnp.zeros_like, params), guess, paths), ()


def _online(shared: tuple[Learner, Any], state: Any, steps: Array) -> tuple[Any, Any]:
    """z ← βz + ψ and θ ← θ + γrz. Each lane is a run, with parameters of its own."""
    learner, baseline = shared

    def body(carry: Any, noise: PyTree, step: Array) -> Any:
        params, optimizer, z, guess, states, mean = carry
        loop = learner.loop.at(params)
        seen, actions = draw_actions(loop, states, noise[1], -1)
        states, rewards = move(loop, states, actions, noise[0])
        z = traces.next_trace(z, traces.scores(loop, seen, actions, -1), learner.decay)
        guess, excess = guess.update(rewards, jnp.reshape(learner.decay, 1), baseline)
        gradient = jax.tree.map(lambda own: excess[0] * own, z)
        params, optimizer = jax.vmap(learner.ascend, -1, -1)(gradient, optimizer, params, rewards)
        return params, optimizer, z, guess, states, mean + (rewards - mean) / (step + 1)

    *own, paths = state
    start = (*own, paths.states, jnp.zeros(learner.chains))
    (*own, states, mean), stream = lockstep.run_steps(
        body, start, paths.stream, learner.loop.noise, lanes=learner.chains, steps=steps
    )
    return (*own, Paths(states, stream)), (own[0], mean)


@in_enough_bits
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
    baseline: bool = False,
    progress: bool = False,
) -> Training:
    """Ascend the average reward on one path, by reward × trace at every step.

    `optax.sgd(rate)` gives the paper's algorithm. `baseline` takes off each reward what the earlier
    ones foretold, which allows a far higher rate. The other arguments are those of `gpomdp`.
    """
    decay, steps = check_decay(trace_decay), checks.count("steps", steps)
    log = Log(params, key, runs)
    groups = Groups(log.runs)
    learner = Learner.of(checked_loop(env, policy, log.first), optimizer, decay, groups.lanes)
    groups.replicas.apply(_start, learner, (groups.spread(log.params), streams(key, groups.count)))
    shared = learner, check_baseline(baseline)
    advance = lambda count: (*groups.advance(_online, shared, count), count)
    pieces = lambda count: in_pieces(count, groups.lanes, lockstep.BLOCK)
    train(log, advance, checkpoints(steps), pieces, progress)
    return log.finish("olpomdp", Scorer(env, policy, key))
