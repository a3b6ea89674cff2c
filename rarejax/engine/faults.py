"""Turn a kernel's status code into a message that names the state at fault."""

import jax
import jax.numpy as jnp
from jax import Array

from rarejax.core.pytree import PyTree
from rarejax.core.status import Status
from rarejax.markov import noise
from rarejax.markov.model import show
from rarejax.markov.problem import Problem


def explain(status: int, problem: Problem, states: PyTree) -> str:
    """The message for a status that ends a run. `states` has the lanes in its last axis."""
    if status == Status.EVENT_ON_ABSORBED:
        return (
            "the event must be zero on the absorption set, but it is not: make `absorbed` smaller, "
            "or leave it out and give `level`"
        )

    def wrong(state: PyTree) -> Array:
        if status == Status.INVALID_MODEL:
            return jnp.isnan(problem.model.transition(state, noise.example(problem.model.noise))[1])
        level = [] if problem.level is None else [problem.coordinates(state)]
        broken = [jnp.isnan(x).any() for x in jax.tree.leaves(state) + level]
        return jnp.stack([~jnp.isfinite(problem.value(state)), *broken]).any()

    flags = jax.vmap(wrong, -1)(states)
    state = jax.tree.map(lambda x: x[..., int(flags.argmax())], states)
    if status == Status.INVALID_MODEL and flags.any():
        return problem.model.fault(state)
    if status == Status.INVALID_MODEL:
        return problem.model.vague_fault()
    where = f"in state {show(state)}" if flags.any() else "in some state"
    return f"the event is NaN or infinite, or the state or its level is NaN, {where}"
