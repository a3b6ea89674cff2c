"""Tell from a sample of states whether a model has jumps too unlikely to wait for."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core.problem import Problem
from rarejax.core.pytree import PyTree
from rarejax.estimators.ensemble import UNSEEN_JUMP

MOST_BRANCHES = 64


@jax.jit
def _chances(problem: Problem, states: PyTree) -> tuple[Array, Array]:
    def one(state: PyTree) -> tuple[Array, Array]:
        children, chances, _ = problem.model.successors(state)
        if problem.level is None:
            return chances, jnp.ones(())
        rises = jax.vmap(problem.height)(children) > problem.height(state)
        return chances, jnp.where(rises, chances, 0).sum()

    return jax.vmap(one, -1)(states)


@jax.jit
def _initial_chances(problem: Problem) -> Array:
    return problem.model.successors(problem.start())[1]


def branch_count(problem: Problem) -> int:
    """How many successors a state has, or 0 if they cannot be listed."""
    return _initial_chances.eval_shape(problem).shape[0] if problem.model.enumerable else 0


def has_unlikely_jumps(problem: Problem, sample: PyTree) -> bool:
    """Whether branching is called for. `sample` has a row of states for each population."""
    if not 0 < branch_count(problem) <= MOST_BRANCHES:
        return False
    chances, rises = jax.device_get(_chances(problem, jax.tree.map(lambda x: x[0], sample)))
    rises = rises[rises > 0]
    steep = len(rises) > 0 and (rises.min() < 1e-3 or np.median(rises) < 0.02)
    return bool(steep or ((chances > 0) & (chances < UNSEEN_JUMP)).any())
