"""GPOMDP (Baxter, Bartlett and Weaver 2001, algorithm 1), in its two forms.

With ψ = ∇ log π(a | y) and the trace z ← βz + ψ, the mean of reward × z estimates the gradient of
the average reward. The decay β trades bias for variance. Forward, the traces take constant memory.
Backward, the same sum is the gradient of Σ log π(aₜ) × (β-discounted later reward), which needs the
path but only one pass of reverse differentiation for all chains together.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core.pytree import PyTree
from rarejax.core.scaled import Sum
from rarejax.engine import lockstep
from rarejax.markov.env import ClosedLoop, pick_action
from rarejax.markov.problem import Problem


class Paths(NamedTuple):
    """Chains in lockstep."""

    states: PyTree
    stream: Array

    @staticmethod
    def start(env: Any, chains: int, stream: Array) -> "Paths":
        """Every chain in the initial state."""
        return Paths(lockstep.replicate(Problem(env, abs).start(), chains), stream)


def log_chance(chances: Array, action: Array) -> Array:
    """log π(action). The others may be 0, as in a saturated softmax, and give no NaN."""
    return jnp.log(jnp.where(np.arange(len(chances)) == action, chances, 0).sum())


def draw_actions(
    loop: ClosedLoop, states: PyTree, uniforms: Array, params_axis: Any = None
) -> tuple[PyTree, Array]:
    """What each lane sees, and the action it takes."""
    seen = lockstep.join(lockstep.over_lanes(loop.env.observation)(states))
    chances = jax.vmap(loop.policy, (params_axis, -1), -1)(loop.params, seen)
    return seen, lockstep.over_lanes(pick_action)(lockstep.split_lanes(chances), uniforms)


def scores(loop: ClosedLoop, seen: PyTree, actions: Array, params_axis: Any = None) -> PyTree:
    """ψ of each lane, with the lanes last."""
    one = lambda params, seen, action: log_chance(loop.policy(params, seen), action)
    return jax.vmap(jax.grad(one), (params_axis, -1, -1), -1)(loop.params, seen, actions)


def move(loop: ClosedLoop, states: PyTree, actions: Array, noise: PyTree) -> tuple[PyTree, Array]:
    """The next state and the reward of each lane."""
    return lockstep.over_lanes(loop.env.move)(states, actions, noise)


class Forward(NamedTuple):
    """What goes on from one stretch of the forward form to the next."""

    paths: Paths
    traces: PyTree
    """Indexed by β, the parameter's own axes and the chain."""
    earned: Array
    """The sum over steps of the chains' mean reward, and the number of steps."""

    @staticmethod
    def start(loop: ClosedLoop, paths: Paths, decays: int) -> "Forward":
        """No trace yet."""
        chains = lockstep.lane_count(paths.states)
        zeros = lambda x: jnp.zeros((decays, *jnp.shape(x), chains))
        return Forward(paths, jax.tree.map(zeros, loop.params), jnp.zeros(2))


def forward(
    loop: ClosedLoop, start: Forward, decays: Array, baseline: Any, steps: Any
) -> tuple[Forward, PyTree, Array]:
    """Go on for `steps` steps. Also returns each chain's Σ reward × z, and the mean Σ reward.

    With `baseline` 1 rather than 0, the mean reward so far is taken off each reward.
    """
    chains = lockstep.lane_count(start.paths.states)

    def body(carry: Any, noise: PyTree, _: Array) -> Any:
        states, traces, sums, earned = carry
        seen, actions = draw_actions(loop, states, noise[1])
        states, rewards = move(loop, states, actions, noise[0])
        decay = lambda trace, score: decays.reshape(-1, *[1] * score.ndim) * trace + score
        traces = jax.tree.map(decay, traces, scores(loop, seen, actions))
        excess = rewards - baseline * earned[0] / jnp.maximum(earned[1], 1)
        sums = jax.tree.map(lambda total, trace: total + excess * trace, sums, traces)
        return states, traces, sums, earned + jnp.stack([rewards.mean(), 1])

    def block(carry: Any, length: Array) -> Any:
        (paths, traces, earned), totals, lost, rewards = carry
        own = (paths.states, traces, jax.tree.map(jnp.zeros_like, traces), earned)
        (states, traces, sums, later), stream = lockstep.run_steps(
            body, own, paths.stream, loop.noise, lanes=chains, steps=length
        )
        sums = jax.tree.map(jnp.add, sums, lost)  # a compensated sum, which does not drift
        new = jax.tree.map(jnp.add, totals, sums)
        lost = jax.tree.map(lambda term, new, old: term - (new - old), sums, new, totals)
        # The baseline forgets all but the last few thousand steps, so its sum keeps its digits.
        kept = later * jnp.where(later[1] > 4096, 0.5, 1)
        return (
            Forward(Paths(states, stream), traces, kept),
            new,
            lost,
            rewards.add_plain(later[0] - earned[0]),
        )

    zeros = jax.tree.map(jnp.zeros_like, start.traces)
    end, totals, _, rewards = lockstep.in_blocks(block, (start, zeros, zeros, Sum.zero()), steps)
    return end, totals, rewards.high


class Rollout(NamedTuple):
    """Indexed by step first and by chain last."""

    observations: PyTree
    actions: Array
    rewards: Array


def roll_out(loop: ClosedLoop, paths: Paths, steps: int) -> tuple[Paths, Rollout]:
    """Run every chain for `steps` steps, and keep what happened."""
    chains = lockstep.lane_count(paths.states)

    def body(carry: Any, noise: PyTree, step: Array) -> Any:
        seen, actions = draw_actions(loop, carry[0], noise[1])
        states, rewards = move(loop, carry[0], actions, noise[0])
        write = lambda rows, row: lax.dynamic_update_index_in_dim(
            rows, row.astype(rows.dtype), step, 0
        )
        return states, jax.tree.map(write, carry[1], Rollout(seen, actions, rewards))

    seen, actions = jax.eval_shape(lambda: draw_actions(loop, paths.states, jnp.zeros(chains)))
    empty = jax.tree.map(
        lambda x: jnp.zeros((steps, *x.shape), x.dtype), Rollout(seen, actions, jnp.zeros(chains))
    )
    (states, rollout), stream = lockstep.run_steps(
        body, (paths.states, empty), paths.stream, loop.noise, lanes=chains, steps=steps
    )
    return Paths(states, stream), rollout


def later_rewards(rewards: Array, decay: Any) -> Array:
    """For each step, the discounted sum of its own reward and the later ones."""
    add = lambda later, reward: (reward + decay * later,) * 2
    return lax.scan(add, jnp.zeros_like(rewards[0]), rewards, reverse=True)[1]


def backward(loop: ClosedLoop, rollout: Rollout, decay: Any, baseline: Any) -> PyTree:
    """GPOMDP's mean of reward × z over a rollout, with `baseline` taken off each reward."""
    weights = later_rewards(rollout.rewards - baseline, decay) / rollout.rewards.size

    def add(total: PyTree, own: Any) -> tuple[PyTree, None]:
        def objective(params: PyTree) -> Array:
            one = lambda seen, action: log_chance(loop.policy(params, seen), action)
            return (jax.vmap(one, -1)(*own[:2]) * own[2]).sum()

        return jax.tree.map(jnp.add, total, jax.grad(objective)(loop.params)), None

    # A few thousand decisions at a time stay in the cache.
    steps, chains = rollout.rewards.shape
    together = max(
        n for n in range(1, steps + 1) if steps % n == 0 and (n == 1 or n * chains <= 2048)
    )
    group = lambda x: jnp.moveaxis(x.reshape(-1, together, *x.shape[1:]), 1, -2).reshape(
        -1, *x.shape[1:-1], together * chains
    )
    zeros = jax.tree.map(jnp.zeros_like, loop.params)
    return lax.scan(add, zeros, jax.tree.map(group, (*rollout[:2], weights)))[0]
