"""Find the parts of a state that can ever affect the event.

A state may carry a counter that grows without end. It must not keep burn-in from ending.
"""

from typing import Any

import jax
from jax.extend.core import Literal

from rarejax.core.pytree import PyTree
from rarejax.core.tracing.traced import FLAW
from rarejax.engine import lockstep
from rarejax.engine.scalarize import scalarize
from rarejax.markov import noise
from rarejax.markov.problem import Problem


def influential(problem: Problem) -> list[bool]:
    """One flag for each leaf of the state in the engine's form. It errs toward True."""

    def step(state: PyTree, given: PyTree) -> Any:
        state = lockstep.join(state)
        moved, holding = problem.model.transition(state, given)
        return lockstep.split(moved), problem.value(state) * holding

    state = lockstep.split(problem.start())
    given = noise.shapes(problem.model.noise)
    program = jax.make_jaxpr(scalarize(step))(state, given).jaxpr
    inputs = program.invars[: len(jax.tree.leaves(state))]
    *outputs, gain = program.outvars

    needed: set[Any] = set()
    wanted = [gain]
    while fresh := {var for var in wanted if not isinstance(var, Literal)} - needed:
        needed |= fresh
        for equation in reversed(program.eqns):
            if needed.intersection(equation.outvars) and equation.params.get("name") != FLAW:
                needed.update(var for var in equation.invars if not isinstance(var, Literal))
        wanted = [new for old, new in zip(inputs, outputs, strict=True) if old in needed]
    return [var in needed for var in inputs]
