"""Find the parts of a state that can ever affect the event.

A state may carry a counter that grows without end. It must not keep burn-in from ending.
"""

from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from rarejax.core import rows
from rarejax.core.pytree import PyTree, as_function, shapes_of
from rarejax.core.tracing.replay import FLAW
from rarejax.engine import lockstep
from rarejax.markov import noise
from rarejax.markov.model import Model, strong
from rarejax.markov.problem import Problem


def influential(problem: Problem) -> list[bool]:
    """One flag for each leaf of the state in the engine's form. It errs toward True."""
    bare = Problem(problem.model, problem.event)  # so that another level needs no new trace
    return [bool(flag.size) for flag in shapes_of(_flags, bare)]


def influential_numbers(problem: Problem) -> np.ndarray:
    """The same, with a flag for each visible number of the state. Those come first."""
    state = shapes_of(_split_start, problem)
    flags = np.repeat(influential(problem), [leaf.size for leaf in jax.tree.leaves(state)])
    return flags[: sum(leaf.size for leaf in jax.tree.leaves(problem.model.visible(state)))]


def influential_values(problem: Problem, states: PyTree) -> np.ndarray:
    """Those numbers of states in the first axis, as a matrix whose squares are finite."""
    own = rows.flatten(problem.model.visible(states)).astype(float)
    return np.nan_to_num(own[:, influential_numbers(problem)]).clip(-1e100, 1e100)


def _split_start(problem: Problem) -> PyTree:
    return lockstep.split(problem.start(), problem.model.sparse)


def _flags(problem: Problem) -> list[np.ndarray]:
    """The flags as sizes of arrays, so that they are found once for each form of problem."""

    def step(state: PyTree, given: PyTree) -> Any:
        moved, holding = problem.model.transition(state, given)
        return moved, problem.value(state) * holding

    state = _split_start(problem)
    given = noise.shapes(problem.model.noise)
    program = jax.make_jaxpr(lockstep.by_entry(step, state))(state, given).jaxpr
    inputs = program.invars[: len(jax.tree.leaves(state))]
    *outputs, gain = program.outvars

    needed: set[Any] = set()
    wanted = [gain]
    while fresh := {var for var in wanted if not isinstance(var, Literal)} - needed:
        needed = sources(program, needed | fresh)
        wanted = [new for old, new in zip(inputs, outputs, strict=True) if old in needed]
    return [np.zeros(int(var in needed)) for var in inputs]


def sources(program: Any, results: Any) -> set[Any]:
    """These variables of a jaxpr, and all that they depend on, apart from checks for overflow."""
    needed = {var for var in results if not isinstance(var, Literal)}
    for equation in reversed(program.eqns):
        if needed.intersection(equation.outvars) and equation.params.get("name") != FLAW:
            needed.update(var for var in equation.invars if not isinstance(var, Literal))
    return needed


def reads_only_outputs(model: Model, function: Any) -> bool:
    """Whether a function reads only numbers that each step sets from the other numbers alone.

    The customers who were turned away in the last step are such a number. It tells nothing of how
    near the next step is to turning some away.
    """
    return bool(shapes_of(_only_outputs, model, as_function(function)).size)


def _only_outputs(model: Model, function: Any) -> np.ndarray:
    """The answer as the size of an array, as in `_flags`."""
    state, given = lockstep.split(strong(model.init), model.sparse), noise.shapes(model.noise)
    both = lambda state, given: (model.transition(state, given)[0], function(state))
    program = jax.make_jaxpr(lockstep.by_entry(both, state))(state, given).jaxpr
    count = len(jax.tree.leaves(state))
    reads = lambda results: sources(program, results).intersection(program.invars[:count])
    read = reads(program.outvars[count:])
    setters = [
        new
        for old, new in zip(program.invars, program.outvars[:count], strict=False)
        if old in read
    ]
    return np.zeros(int(bool(reads(setters)) and not read & reads(program.outvars[:count])))
