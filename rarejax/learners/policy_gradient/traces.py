"""GPOMDP (Baxter, Bartlett and Weaver 2001, algorithm 1), in its two forms.

With ψ = ∇ log π(a | y) and the trace z ← βz + ψ, the mean of reward × z estimates the gradient of
the average reward. The decay β trades bias for variance. Forward, the traces take constant memory.
Backward, the same sum is the gradient of Σ log π(aₜ) × (β-discounted later reward), which needs the
path but differentiates a whole stretch of it at once. Both carry z from one stretch to the next.
"""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core.pytree import PyTree
from rarejax.core.scaled import Sum
from rarejax.engine import lockstep
from rarejax.engine.serving import hardware
from rarejax.learners.paths import Paths, Rollout, draw_actions, move
from rarejax.learners.policy_gradient.baseline import Baseline
from rarejax.markov.env import ClosedLoop

_IN_CACHE = 2048  # decisions that the backward pass takes at a time


def log_chance(chances: Array, action: Array) -> Array:
    """log π(action). The others may be 0, as in a saturated softmax, and give no NaN."""
    return jnp.log(jnp.where(np.arange(len(chances)) == action, chances, 0).sum())


def scores(loop: ClosedLoop, seen: PyTree, actions: Array, params_axis: Any = None) -> PyTree:
    """ψ of each lane, with the lanes last."""
    one = lambda params, seen, action: log_chance(loop.policy(params, seen), action)
    return jax.vmap(jax.grad(one), (params_axis, -1, -1), -1)(loop.params, seen, actions)


def next_trace(trace: PyTree, score: PyTree, decay: Any) -> PyTree:
    """z ← βz + ψ (algorithm 1). A vector of β goes with a first axis of z."""
    beta = lambda own: jnp.reshape(decay, jnp.shape(decay) + (1,) * own.ndim)
    return jax.tree.map(lambda z, psi: beta(psi) * z + psi, trace, score)


class Forward(NamedTuple):
    """What goes on from one stretch of the forward form to the next."""

    paths: Paths
    traces: PyTree
    """Indexed by β, the parameter's own axes and the chain."""
    baseline: Baseline

    @staticmethod
    def start(loop: ClosedLoop, paths: Paths, decays: int) -> "Forward":
        """No trace yet."""
        chains = lockstep.lane_count(paths.states)
        zeros = lambda x: jnp.zeros((decays, *jnp.shape(x), chains))
        baseline = Baseline.start(decays, chains, shared=True)
        return Forward(paths, jax.tree.map(zeros, loop.params), baseline)


def forward(
    loop: ClosedLoop, start: Forward, decays: Array, baseline: Any, steps: Any
) -> tuple[Forward, PyTree, Array]:
    """Go on for `steps` steps. Also returns each chain's Σ reward × z, and the mean Σ reward.

    `baseline` says whether what the earlier rewards foretold is taken off each.
    """
    chains = lockstep.lane_count(start.paths.states)

    def body(carry: Any, noise: PyTree, _: Array) -> Any:
        states, traces, guess, sums, earned = carry
        seen, actions = draw_actions(loop, states, noise[1])
        states, rewards = move(loop, states, actions, noise[0])
        traces = next_trace(traces, scores(loop, seen, actions), decays)
        guess, excess = guess.update(rewards, decays, baseline)
        credit = lambda z: jnp.expand_dims(excess, range(1, z.ndim - 1)) * z
        sums = jax.tree.map(lambda total, z: total + credit(z), sums, traces)
        return states, traces, guess, sums, earned + rewards.mean()

    def block(carry: Any, length: Array) -> Any:
        (paths, traces, guess), totals, lost, rewards = carry
        own = (paths.states, traces, guess, jax.tree.map(jnp.zeros_like, traces), jnp.zeros(()))
        (states, traces, guess, sums, earned), stream = lockstep.run_steps(
            body, own, paths.stream, loop.noise, lanes=chains, steps=length
        )
        sums = jax.tree.map(jnp.add, sums, lost)  # a compensated sum, which does not drift
        new = jax.tree.map(jnp.add, totals, sums)
        lost = jax.tree.map(lambda term, new, old: term - (new - old), sums, new, totals)
        return Forward(Paths(states, stream), traces, guess), new, lost, rewards.add_plain(earned)

    zeros = jax.tree.map(jnp.zeros_like, start.traces)
    end, totals, _, rewards = lockstep.in_blocks(block, (start, zeros, zeros, Sum.zero()), steps)
    return end, totals, rewards.high


def later_rewards(rewards: Array, decay: Any) -> Array:
    """For each step, the discounted sum of its own reward and the later ones."""
    add = lambda later, reward: (reward + decay * later,) * 2
    return lax.scan(add, jnp.zeros_like(rewards[0]), rewards, reverse=True)[1]


def backward(
    loop: ClosedLoop, rollout: Rollout, trace: PyTree, decay: Any, baseline: Any
) -> tuple[PyTree, PyTree]:
    """GPOMDP's mean of reward × z over a rollout, with `baseline` taken off each reward.

    `trace` is z before the rollout, with a row for each chain. Also returns it as it is after.
    """
    chex.assert_equal_shape([rollout.actions, rollout.rewards])
    steps, chains = rollout.rewards.shape
    later = later_rewards(rollout.rewards - baseline, decay) / rollout.rewards.size
    faded = decay ** jnp.arange(steps - 1, -1, -1.0)

    def one(own: Any) -> tuple[PyTree, PyTree]:
        (seen, actions, later), trace = own
        each = lambda params: jax.vmap(
            lambda seen, action: log_chance(loop.policy(params, seen), action), -1
        )(seen, actions)
        pull = jax.vjp(each, loop.params)[1]
        gradient = jax.tree.map(lambda z, new: decay * later[0] * z + new, trace, *pull(later))
        return gradient, jax.tree.map(lambda z, new: decay**steps * z + new, trace, *pull(faded))

    lanes = hardware.FULL if hardware.accelerated() else _IN_CACHE
    together = max(n for n in range(1, max(lanes // steps, 1) + 1) if chains % n == 0)
    paths = jax.tree.map(lambda x: jnp.swapaxes(x, 0, -1), (*rollout[:2], later))
    gradients, trace = lax.map(one, (paths, trace), batch_size=together)
    return jax.tree.map(lambda own: own.sum(axis=0), gradients), trace
