"""Differences of Q between actions, from copies of a state that run on common noise.

Each copy takes its own first action and then follows the policy. Once they have met, their
futures are the same, so the rewards up to then give the difference of two infinite sums exactly.
"""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core.pytree import PyTree
from rarejax.engine import lockstep
from rarejax.markov.env import ClosedLoop

_BLOCK = 32  # steps between looks at whether all copies have met, which then cost little


class Coupled(NamedTuple):
    """What the copies found."""

    advantages: Array
    """Q(x, a) - Q(x, 0), by action and lane. Copies that never met count up to the horizon."""
    unmet: Array
    """The number of lanes whose copies never met."""
    steps: Any
    """The steps that each copy took."""


def couple(loop: ClosedLoop, starts: PyTree, stream: Array, horizon: Any) -> Coupled:
    """Run one copy of each lane for each action, until all have met or for `horizon` steps."""
    chex.assert_shape([stream, horizon], [(3,), ()])
    lanes, count = lockstep.lane_count(starts), loop.env.num_actions

    def advance(copies: Any, noise: PyTree, first: Array) -> Any:
        def one(state: PyTree, noise: PyTree, forced: int) -> Any:
            action = jnp.where(first, np.int32(forced), loop.act(state, noise[1]))
            return loop.env.move(state, action, noise[0])

        step = lambda i: lockstep.over_lanes(lambda x, z: one(x, z, i))(copies[i], noise)
        return tuple(zip(*map(step, range(count)), strict=True))

    def block(carry: Any) -> Any:
        copies, sums, _, stream, done = carry

        def body(carry: Any, noise: PyTree, step: Array) -> Any:
            copies, rewards = advance(carry[0], noise, done + step == 0)
            return copies, tuple(carry[1][i] + (rewards[i] - rewards[0]) for i in range(count))

        steps = jnp.minimum(_BLOCK, horizon - done)
        (copies, sums), stream = lockstep.run_steps(
            body, (copies, sums), stream, loop.noise, lanes=lanes, steps=steps
        )
        return copies, sums, _apart(copies).sum(dtype=np.int32), stream, done + steps

    start = ((starts,) * count, (jnp.zeros(lanes),) * count, np.int32(1), stream, np.int32(0))
    going = lambda carry: (carry[2] > 0) & (carry[4] < horizon)
    _, sums, unmet, _, done = lax.while_loop(going, block, start)
    return Coupled(jnp.stack(sums), jnp.where(done > 0, unmet, 0), done)


def _apart(copies: tuple[PyTree, ...]) -> Array:
    differs = lambda *x: (jnp.stack(x) != x[0]).reshape(-1, x[0].shape[-1]).any(axis=0)
    return jnp.stack(jax.tree.leaves(jax.tree.map(differs, *copies))).any(axis=0)
