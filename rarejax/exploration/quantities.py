"""The quantities of a state that the search spreads its particles along."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core.pytree import PyTree, function_field, shapes_of, struct
from rarejax.engine import lockstep
from rarejax.engine.branching import with_scores
from rarejax.engine.influence import influential_numbers
from rarejax.exploration.comparisons import comparisons
from rarejax.exploration.conditions import conjunctions
from rarejax.markov import noise as noises
from rarejax.markov.model import shaped
from rarejax.markov.problem import Problem, StateFunction

# Of an event or a model with more comparisons than this, the search takes an even sample.
_MOST_MARGINS = 128
# Of the conjunctions in the event, it takes the last so many. In `a & b & c` the last is the whole.
_MOST_CONJUNCTIONS = 4


class Quantities(NamedTuple):
    """Each field is a list of arrays of floats. Stacked in this order, they make one vector."""

    height: Any
    """The level as one number, or 0 if there is none."""
    mark: Any
    """The quantity of a tail, or else the event's value."""
    numbers: Any
    """Those of the state that influence the event. An integer is measured from its start."""
    gaps: Any
    """Those between neighbouring numbers, which show a slip between two that move in step."""
    derived: Any
    """The logarithm of the holding time, and the level's coordinates."""
    conjunctions: Any
    """How far those in the event are from holding."""
    event_margins: Any
    model_margins: Any


HEIGHT, MARK, FIRST_NUMBER = range(3)  # rows of the stacked vector


def median_noise(noise: PyTree) -> PyTree:
    """One lane's noise with every draw at its median, and with a fixed key."""
    blocks = [np.zeros((1, 2), np.uint32)] * len(noises.flatten(noise)[0])
    blocks = with_scores(noise, blocks, jnp.zeros((noises.entries(noise), 1), np.float32))
    return jax.tree.map(lambda x: x[..., 0], noises.read(noise, blocks, 0, 1))


def _by_leaf(problem: Problem, flags: np.ndarray) -> list[np.ndarray]:
    """A flag for each visible number, as an array for each leaf."""
    leaves = jax.tree.leaves(problem.model.visible(shaped(problem.model.init)))
    parts = np.split(flags, np.cumsum([leaf.size for leaf in leaves])[:-1])
    return [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]


def _margins_of(function: Callable[..., PyTree], *args: PyTree) -> list[Array]:
    found = [each.margin.ravel() for each in comparisons(function, *args)]
    stride = -(-sum(map(len, found)) // _MOST_MARGINS)
    return [jnp.concatenate(found)[::stride]] if stride > 1 else found


def margins(problem: Problem, state: PyTree, noise: PyTree) -> list[Array]:
    """Those of the event and of the model's rules, for a visible state and the user's noise."""
    rules = problem.model.innermost.rules
    return _margins_of(problem.event, state) + _margins_of(rules, state, noise)


def gap_count(problem: Problem) -> int:
    """In continuous time, no two numbers keep in step by themselves."""
    numbers = int(influential_numbers(problem).sum())
    return 0 if problem.model.innermost.continuous else max(numbers - 1, 0)


def quantities(problem: Problem, state: PyTree) -> tuple[Quantities, tuple[Array, ...]]:
    """Those of one state, in traced code, and the level's coordinates as they are."""
    model, inner = problem.model, problem.model.innermost
    leaves, structure = jax.tree.flatten(model.visible(state))
    firsts = jax.tree.leaves(model.visible(problem.start()))
    numbers, without_idle = [], []
    matter = _by_leaf(problem, influential_numbers(problem))
    for now, first, flags in zip(leaves, firsts, matter, strict=True):
        moved = jnp.ravel(now - first if now.dtype in (np.int32, np.int64) else now).astype(float)
        numbers += [moved] if flags.all() else [moved[i] for i in np.flatnonzero(flags)]
        without_idle.append(now if flags.all() else jnp.where(flags, now, first))
    visible = jax.tree.unflatten(structure, without_idle)

    derived = [jnp.log(inner.odds(visible)[1])] if inner.sparse and inner.continuous else []
    height, level = jnp.zeros(()), ()
    if problem.level is not None:
        coordinates = problem.coordinates(state)
        level = tuple(coordinates)
        if coordinates.dtype.kind != "f":
            coordinates = (coordinates - problem.coordinates(problem.start())).astype(float)
        height = coordinates.max() if problem.routed else coordinates.sum()
        derived += [coordinates] * (len(coordinates) > 1)
    conditions = (
        conjunctions(problem.event, visible)[-_MOST_CONJUNCTIONS:],
        _margins_of(problem.event, visible),
        _margins_of(inner.rules, visible, median_noise(inner.noise)),
    )
    of_tail = problem.split and not problem.split.of_event
    mark = problem.split.mark(state) if problem.split and of_tail else problem.event(visible)
    gaps = [jnp.abs(jnp.diff(jnp.hstack(numbers)))] if gap_count(problem) else []
    marks = [jnp.asarray(mark, float)]
    return Quantities([height], marks, numbers, gaps, derived, *conditions), level


@struct
class EventSides:
    """Of a visible state: the two sides of each comparison in an event, in two rows."""

    event: StateFunction = function_field()

    def __call__(self, state: PyTree) -> Array:
        found = comparisons(self.event, state)
        sides = [jnp.stack(each).reshape(2, -1).astype(float) for each in found]
        return jnp.concatenate([jnp.zeros((2, 0)), *sides], axis=1)


def stacked(problem: Problem, states: PyTree) -> tuple[Array, tuple[Array, ...]]:
    """The same for states in the engine's form, with a row for each quantity."""
    parts, level = lockstep.join(
        lockstep.over_lanes(functools.partial(quantities, problem))(states)
    )
    lanes = lockstep.lane_count(states)
    return jnp.concatenate([x.reshape(-1, lanes) for x in itertools.chain(*parts)]), level


def quantity_count(problem: Problem) -> int:
    """The rows of `stacked`."""
    parts, _ = shapes_of(quantities, problem, shaped(problem.model.init))
    return sum(x.size for x in itertools.chain(*parts))


def first_rows(problem: Problem) -> Quantities:
    """In each field, the row of `stacked` at which it begins."""
    parts, _ = shapes_of(quantities, problem, shaped(problem.model.init))
    sizes = [sum(x.size for x in part) for part in parts]
    return Quantities._make(itertools.accumulate(sizes[:-1], initial=0))


def number_names(problem: Problem) -> list[str]:
    """Those of the numbers that influence the event, as the user would index a state `x`."""
    names = []
    visible = problem.model.visible(shaped(problem.model.init))
    for path, leaf in jax.tree.leaves_with_path(visible):
        stem = "x" + jax.tree_util.keystr(path)
        names += [stem + (str(list(index)) if index else "") for index in np.ndindex(leaf.shape)]
    return list(itertools.compress(names, influential_numbers(problem)))


def name_of(problem: Problem, row: int) -> str | None:
    """That of a row of `stacked`, if it is a number of the state."""
    names = number_names(problem)
    return names[row - FIRST_NUMBER] if 0 <= row - FIRST_NUMBER < len(names) else None
