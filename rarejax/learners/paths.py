"""Run chains in lockstep under a policy, and keep what they saw, did and earned."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rarejax.core.pytree import PyTree
from rarejax.engine import lockstep
from rarejax.markov.env import ClosedLoop, pick_action
from rarejax.markov.model import strong


class Paths(NamedTuple):
    """Chains in lockstep."""

    states: PyTree
    stream: Array

    @staticmethod
    def start(env: Any, chains: int, stream: Array) -> "Paths":
        """Every chain in the initial state."""
        return Paths(lockstep.replicate(strong(env.init), chains), stream)


def draw_actions(
    loop: ClosedLoop, states: PyTree, uniforms: Array, params_axis: Any = None
) -> tuple[PyTree, Array]:
    """What each lane sees, and the action it takes."""
    seen = lockstep.join(lockstep.over_lanes(loop.env.observation)(states))
    chances = jax.vmap(loop.policy, (params_axis, -1), -1)(loop.params, seen)
    return seen, lockstep.over_lanes(pick_action)(lockstep.split_lanes(chances), uniforms)


def move(loop: ClosedLoop, states: PyTree, actions: Array, noise: PyTree) -> tuple[PyTree, Array]:
    """The next state and the reward of each lane."""
    return lockstep.over_lanes(loop.env.move)(states, actions, noise)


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
        write = lambda log, x: lax.dynamic_update_index_in_dim(log, x.astype(log.dtype), step, 0)
        return states, jax.tree.map(write, carry[1], Rollout(seen, actions, rewards))

    seen, actions = jax.eval_shape(lambda: draw_actions(loop, paths.states, jnp.zeros(chains)))
    one = Rollout(seen, actions, jnp.zeros(chains))
    empty = jax.tree.map(lambda x: jnp.zeros((steps, *x.shape), x.dtype), one)
    (states, rollout), stream = lockstep.run_steps(
        body, (paths.states, empty), paths.stream, loop.noise, lanes=chains, steps=steps
    )
    return Paths(states, stream), rollout
