"""Tell from a sample of states whether a model has steps too unlikely to wait for.

A sample has a row of states for each population.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core.pytree import PyTree
from rarejax.engine import lockstep
from rarejax.engine.branching import UNSEEN_JUMP, lists_jumps, two_draws
from rarejax.engine.run import Job
from rarejax.markov.problem import Problem
from rarejax.methods.ensemble.tails import Survey

_REPEATS = 32
_RARE_SHARE = 0.013  # that of a draw whose uniform is 1e-3


@jax.jit
def _chances(problem: Problem, states: PyTree) -> tuple[Array, Array]:
    def one(state: PyTree) -> tuple[Array, Array]:
        children, chances, _ = problem.model.successors(state)
        if problem.level is None:
            return chances, jnp.ones(())
        rises = jax.vmap(problem.height)(children) > problem.height(state)
        return chances, jnp.where(rises, chances, 0).sum()

    def with_children(state: PyTree) -> tuple[Array, Array]:
        # A periodic chain may be sampled in one phase only, so look one jump further too.
        children, chances, _ = problem.model.successors(state)
        child = jax.tree.map(lambda x: x[chances.argmax()], children)
        return jax.vmap(one)(jax.tree.map(lambda *both: jnp.stack(both), state, child))

    return jax.vmap(with_children, -1)(states)


def has_unlikely_jumps(problem: Problem, sample: PyTree) -> bool:
    """Whether a model that lists its jumps has some that call for branching."""
    if not lists_jumps(problem.model):
        return False
    chances, rises = jax.device_get(_chances(problem, jax.tree.map(lambda x: x[0], sample)))
    rises = rises[rises > 0]
    steep = len(rises) > 0 and (rises.min() < 1e-3 or np.median(rises) < 0.02)
    return bool(steep or ((chances > 0) & (chances < UNSEEN_JUMP)).any())


@jax.jit
def _far_steps(problem: Problem, states: PyTree, stream: Array, one: Any) -> Any:
    states = lockstep.split_lanes(states)
    states = jax.tree.map(lambda x: jnp.repeat(x, _REPEATS, axis=-1), states)
    children, shares, _, _ = two_draws(problem.model, states, stream, one)
    levels = lambda x: lockstep.join(lockstep.over_lanes(problem.coordinates)(x))
    lanes = lockstep.lane_count(states)
    return levels(states), levels(children)[:, :lanes], shares[:lanes]


def tail_noise(problem: Problem, sample: PyTree, survey: Survey, job: Job) -> float:
    """The relative variance that one-in-a-thousand draws of the noise add at each step."""
    if job.left < 128 * _REPEATS:
        return 0.0
    states = jax.tree.map(lambda x: x[0], sample)
    before, after, shares = jax.device_get(
        _far_steps(problem, states, job.streams(1)[0], np.int32(1))
    )
    job.spend(2 * len(shares))
    triples = zip(survey.tails, before, after, strict=True)
    climb = np.max([tail.depth(new) - tail.depth(old) for tail, old, new in triples], axis=0)
    return float((shares * np.expm1(np.clip(climb, 0, 100)) ** 2 * (shares < _RARE_SHARE)).mean())
