"""Aim the branching of normal noise at a cost to which several numbers of the state add."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import rows
from rarejax.core.pytree import PyTree
from rarejax.exploration.leaps import mirror_toward
from rarejax.learners.guidance.aimed import aims, from_scores
from rarejax.learners.guidance.letters import on_a_core
from rarejax.learners.guidance.sensitivity import likeliest
from rarejax.markov import noise as noises
from rarejax.markov.env import ClosedLoop

STATES = 64
"""Those that `mirror` looks at, which give a direction to a few degrees."""
_STRIDE = 2.0  # standard deviations of a trial step, which cross several cells of a chart
_ONE_WAY = 0.75  # of the squared slopes. With two routes at right angles, one way has half


def can_aim(loop: ClosedLoop) -> bool:
    """Whether the environment's noise has several entries, all normal, and is not aimed yet."""
    noise = loop.env.noise
    return noises.is_normal(noise) and noises.entries(noise) > 1 and not aims(loop.env)


def _slopes(loop: ClosedLoop, cost: Any, states: PyTree) -> Array:
    """Of the level after a step, by state and entry of the noise."""

    def after(state: PyTree, scores: Array) -> Array:
        noise = from_scores(loop.env.noise, scores, [])
        return cost(loop.env.move(state, likeliest(loop.chances(state)), noise)[0])

    by_entry = jax.vmap(jax.vmap(after, (None, 0)), (0, None))
    steps = _STRIDE * jnp.eye(noises.entries(loop.env.noise))
    return by_entry(states, steps) - by_entry(states, -steps)


def mirror(loop: ClosedLoop, cost: Any, states: PyTree) -> np.ndarray:
    """For `two_draws` on the loop's noise, from a level and states on the way up it.

    It is 0, which reflects nothing, unless the level rises the same way in nearly all of them.
    """
    own = rows.at(states, np.resize(np.arange(rows.count(states)), STATES))
    slopes = np.nan_to_num(on_a_core(_slopes, loop, cost, own).astype(float), posinf=0, neginf=0)
    sizes, ways = np.linalg.eigh(slopes.T @ slopes)
    agree = sizes[-1] > _ONE_WAY * sizes.sum()
    return np.append(agree * mirror_toward(ways[:, -1]), 0).astype(np.float32)  # the policy's draw
