"""A model together with what is asked of it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rarejax.core import checks
from rarejax.core.pytree import PyTree, function_field, replaced, shapes_of, static_field, struct
from rarejax.core.tracing.traced import Traced, trace
from rarejax.markov.model import Model, refuse_timed, shaped, strong

StateFunction = Callable[[Any], Any]
NEARLY = 0.99  # of what a state earns, which float32 and float64 do not quite agree on
MOST_COORDINATES = 8  # of a level. Each takes its share of the particles


class Routed:
    """A level of the library's own, with a coordinate for each route to the event.

    A state is near the event if any one of them is high. So each gets a row of bins, where the
    coordinates of a user's level get a bin for every combination.
    """

    def routes(self, state: PyTree) -> Array:
        """The coordinates."""
        raise NotImplementedError

    def coordinates(self, state: PyTree, in_event: Array) -> Array:
        """The same, for a level that needs to be told where the event is."""
        return self.routes(state)

    def __call__(self, state: PyTree) -> Array:
        return self.routes(state).max()


@struct
class Split:
    """Asks for one more sum, which is kept apart by the cell that a state's `mark` falls in."""

    mark: StateFunction = function_field()
    edges: Any
    """Rising, and padded with infinity to a power of two. A cell begins at each."""
    of_event: bool = static_field(default=False)
    """Whether that sum is the event's, and not the time."""
    whole: bool = static_field(default=False)
    """Whether the marks are integers, which is known once it is traced."""

    def traced(self, state: PyTree) -> "Split":
        """With the user's function as it is now."""
        if isinstance(self.mark, Traced):
            return replaced(self, mark=trace_number("quantity", self.mark, state))
        mark = trace_number("quantity", self.mark, state)
        whole = jax.eval_shape(lambda own: jnp.asarray(self.mark(own)), state).dtype.kind != "f"
        return Split(mark, self.edges, self.of_event, whole)


@struct
class Problem:
    """The stationary mean of `event` (the paper's η) under `model`, guided by `level`."""

    model: Model
    event: StateFunction = function_field()
    level: StateFunction | None = function_field(default=None)
    collect: bool = static_field(default=False)
    """Also keep a sample of states, drawn in proportion to what they add to the mean."""
    split: Split | None = None
    starts: PyTree = None
    """States in the last axis, which the particles take in turn in place of the initial one."""

    def start(self) -> PyTree:
        """The initial state, as strongly typed arrays."""
        return strong(self.model.init)

    def traced(self) -> "Problem":
        """This problem with the user's functions as they are now. Only this may be compiled."""
        state = shaped(self.model.init)
        model, seen = self.model.traced(state), self.model.visible(state)
        split = self.split and self.split.traced(state)
        event = trace_number("event", self.event, seen)
        level = self.level if self.routed else trace("level", self.level, seen, lifted=True)
        return Problem(model, event, level, self.collect, split, self.starts)

    @property
    def routed(self) -> bool:
        """Whether the coordinates of the level are routes."""
        return isinstance(self.level, Routed)

    def value(self, state: PyTree) -> Array:
        """η in one state."""
        own = scalar("event", self.event(self.model.visible(state))).astype(float)
        return self.model.paid(own, state)

    def coordinates(self, state: PyTree) -> Array:
        """The level of one state, as a vector of int32 or floats."""
        assert self.level is not None
        if isinstance(self.level, Routed):
            level = self.level.coordinates(self.model.visible(state), self.value(state) != 0)
        else:
            level = jnp.atleast_1d(jnp.asarray(self.level(self.model.visible(state))))
        if level.ndim != 1 or not 1 <= len(level) <= MOST_COORDINATES:
            raise ValueError(
                f"level must return a number or a vector of at most {MOST_COORDINATES}, "
                f"got shape {level.shape}"
            )
        return level.astype(float if level.dtype.kind == "f" else jnp.int32)

    def height(self, state: PyTree) -> Array:
        """The level as one float: the sum of its coordinates, or the highest of its routes."""
        level = self.coordinates(state).astype(float)
        return level.max() if self.routed else level.sum()


def level_shape(problem: Problem) -> tuple[int, bool]:
    """How many coordinates the level has, and whether they are integers."""
    if problem.level is None:
        return 0, True
    level = shapes_of(problem.coordinates, shaped(problem.model.init))
    return level.shape[0], level.dtype.kind != "f"


def scalar(name: str, value: Any) -> Array:
    """The one number that a user's function returned."""
    if value is None:
        raise TypeError(f"{name} must return a number, got None")
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(f"{name} must return one number for a state, got shape {value.shape}")
    return value.reshape(())


def trace_number(name: str, function: StateFunction | None, *args: PyTree) -> Any:
    """A function that gives one number, traced to give it as a float."""
    as_float = lambda own, *_: scalar(name, own).astype(float)
    return trace(name, function, *args, finish=as_float, lifted=True)


def check_model(model: Any) -> None:
    """Refuse what is not a model."""
    if not isinstance(model, Model):
        raise TypeError(
            "model must be a Chain, a JumpProcess, a FiniteChain, one of rj.models, "
            f"one from a file or an Env under a policy, got {type(model).__name__}"
        )


def pose(model: Model, event: StateFunction | None, level: StateFunction | None = None) -> Problem:
    """Fill in the model's own event and level. Its level belongs to its event, not to another."""
    check_model(model)
    refuse_timed(model)
    checks.function("event", event, optional=True)
    checks.function("level", level, optional=True)
    own = getattr(model, "event", None)
    if level is None and (event is None or own is None or event == own):
        level = getattr(model, "level", None)
    event = event or own
    if event is None:
        raise ValueError("this model has no event of its own: give event, a function of the state")
    return Problem(model, event, level)
