"""Read a level off the comparisons in an event.

`x >= 40` misses by `x - 40`, its margin. Conditions that must all hold add up what each lacks.
Conditions of which one is enough stay apart, as routes, so that none can crowd another out.

The event's trace is run with a record of where each value came from, and read from the end.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core.pytree import PyTree, shapes_of, struct
from rarejax.core.tracing import jaxprs
from rarejax.core.tracing.integers import Number
from rarejax.core.tracing.replay import Replay
from rarejax.core.tracing.traced import Traced, trace
from rarejax.engine.influence import reads_only_outputs
from rarejax.exploration.quantities import EventSides, median_noise
from rarejax.markov.model import shaped
from rarejax.markov.problem import MOST_COORDINATES, Problem, Routed
from rarejax.markov.questions.hitting import Attempts

_SAME = {"convert_element_type", "copy", "neg", "abs", "sign", "sqrt", "square", "integer_pow"}
"""These are zero where their operand is."""
_MOVES = {"broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "rev"}
_OPPOSITE = {"ge": "lt", "gt": "le", "le": "gt", "lt": "ge", "eq": "ne", "ne": "eq"}
_NEVER = 2**20  # what an entry lacks if it cannot hold: much, and yet a thousand such fit in int32


class _Route(NamedTuple):
    """One way for a condition to hold. It does where `margin` is not negative."""

    margin: Any
    shows: bool = True
    """Whether the margin says more than yes or no."""


Routes = list[_Route]
"""Empty for a condition that never holds."""


def _signed(value: Any) -> Array:
    """A value that can be negated and subtracted from."""
    value = jnp.asarray(value)
    return value.astype(float if value.dtype.kind in "fV" else int)


def _at_most_few(routes: Routes) -> Routes:
    """Routes that are too many for bins of their own share them."""
    groups = [routes[i::MOST_COORDINATES] for i in range(min(len(routes), MOST_COORDINATES))]
    best = lambda group: functools.reduce(jnp.maximum, (own.margin for own in group))
    return [_Route(best(group), any(own.shows for own in group)) for group in groups]


def _both(first: Routes, second: Routes) -> Routes:
    def joined(a: _Route, b: _Route) -> _Route:
        if always := [own for own in (a, b) if isinstance(own.margin, int)]:
            return b if always[0] is a else a
        return _Route(jnp.minimum(a.margin, 0) + jnp.minimum(b.margin, 0))

    return _at_most_few([joined(a, b) for a, b in itertools.product(first, second)])


def _entries(array: Any, shape: Sequence[int], axes: Sequence[int]) -> Array:
    """What a reduction runs over, in the first axis."""
    front = jnp.moveaxis(jnp.broadcast_to(array, shape), axes, range(len(axes)))
    return front.reshape(-1, *front.shape[len(axes) :])


def _few(entries: Array) -> list[Array]:
    """Arrays whose maximum is that of the entries."""
    count = min(len(entries), MOST_COORDINATES)
    return [entries[i::count].max(axis=0) for i in range(count)]


class _Reader(Replay):
    """Runs an event, and then tells how near each of its values is to being zero, or not."""

    def __init__(self) -> None:
        super().__init__()
        self._origins: dict[int, tuple[Number, Any, list[Number]]] = {}
        self.output = Number(0)

    def apply(self, eqn: Any, inputs: list[Number]) -> list[Number]:
        outputs = super().apply(eqn, inputs)
        for place, own in enumerate(outputs):
            self._origins.setdefault(id(own), (own, eqn, inputs))
            if eqn.primitive.name == "cond" and not eqn.params.get("branches_platforms"):
                cases = [self._call(branch, inputs[1:]) for branch in eqn.params["branches"]]
                self._origins[id(own)] = own, eqn, [inputs[0], *(case[place] for case in cases)]
        return outputs

    def result(self, number: Number) -> Any:
        self.output = number
        return number.value

    def _origin(self, number: Number) -> tuple[str, Any, list[Number]]:
        _, eqn, inputs = self._origins.get(id(number), (None, None, []))
        return eqn.primitive.name if eqn else "", eqn, inputs

    def _constant(self, number: Number) -> np.ndarray | None:
        """The value, up to its shape, if the code alone gives it."""
        name, _, inputs = self._origin(number)
        if name in ("convert_element_type", "broadcast_in_dim"):
            inner = self._constant(inputs[0])
            return inner if inner is not None and inner.size == 1 else None
        return None if isinstance(number.value, jax.core.Tracer) else np.asarray(number.value)

    def _is_zero(self, number: Number) -> bool:
        return (known := self._constant(number)) is not None and not known.any()

    def holds(self, number: Number, truth: bool = True) -> Routes:
        """The ways for a value to be other than zero or, if not `truth`, to be zero."""
        name, eqn, inputs = self._origin(number)
        if (known := self._constant(number)) is not None:
            met = (known != 0) == truth
            mixed = _Route(jnp.where(met, 0, -_NEVER), False)
            return [_Route(0, False)] if met.all() else [mixed] * bool(met.any())
        if name in _OPPOSITE:
            return self._compared(name if truth else _OPPOSITE[name], *inputs)
        if name in _SAME or name == "div":
            return self.holds(inputs[0], truth)
        if name == "not" and number.dtype == bool:
            return self.holds(inputs[0], not truth)
        if name in ("max", "min") and (floors := list(map(self._is_zero, inputs))) != [False] * 2:
            test = "gt" if name == "max" else "lt"
            pair = inputs[::-1] if floors[0] else inputs
            return self._compared(test if truth else _OPPOSITE[test], *pair)
        if name in ("and", "mul", "or", "add", "max") and (routes := self._pair(number, truth)):
            return routes
        if name in ("reduce_and", "reduce_prod", "reduce_or", "reduce_sum", "reduce_max"):
            every = (name in ("reduce_and", "reduce_prod")) == truth
            return self._reduced(inputs[0], eqn.params["axes"], truth, every)
        if name == "dot_general" and all(jnp.ndim(own.value) == 1 for own in inputs):
            terms = _both(*(self._if_shown(own, True) for own in inputs)) if truth else []
            if terms := [own for own in terms if jnp.ndim(own.margin) == 1]:
                return _at_most_few(
                    [_Route(x, own.shows) for own in terms for x in _few(own.margin)]
                )
        if name in ("select_n", "cond") and len(inputs) == 3:
            ways = [
                _both(self.holds(inputs[0], chosen), self._if_shown(case, truth))
                for chosen, case in zip((False, True), inputs[1:], strict=True)
            ]
            return _at_most_few(ways[0] + ways[1])
        if name in _MOVES or name in ("concatenate", "stack"):
            return self._moved(eqn, inputs, truth)
        return [_Route(((number.saturated() != 0) == truth).astype(int) - 1, False)]

    def _if_shown(self, number: Number, truth: bool) -> Routes:
        """`holds`, but the size of a cost is no condition: only its factor that can vanish is."""
        routes = self.holds(number, truth)
        plain = routes and not any(own.shows for own in routes) and not self._is_flag(number)
        return [_Route(0, False)] if plain and truth else routes

    def _is_flag(self, number: Number) -> bool:
        name, _, inputs = self._origin(number)
        return number.dtype == bool or (name in _SAME | _MOVES and self._is_flag(inputs[0]))

    def _pair(self, number: Number, truth: bool) -> Routes:
        name, _, inputs = self._origin(number)
        if name in ("and", "or") and number.dtype != bool:
            return []
        if (name in ("and", "mul")) == truth:
            return _both(*(self._if_shown(own, truth) for own in inputs))
        return _at_most_few([route for own in inputs for route in self.holds(own, truth)])

    def _reduced(self, operand: Number, axes: Sequence[int], truth: bool, every: bool) -> Routes:
        routes, shape = self.holds(operand, truth), jnp.shape(operand.value)
        stacks = [_entries(own.margin, shape, axes) for own in routes]
        if every and stacks:
            lacks = jnp.minimum(functools.reduce(jnp.maximum, stacks), 0)
            return [_Route(lacks.sum(axis=0), len(lacks) > 1 or routes[0].shows)]
        pairs = zip(routes, stacks, strict=True)
        return _at_most_few([_Route(x, own.shows) for own, stack in pairs for x in _few(stack)])

    def _moved(self, eqn: Any, inputs: list[Number], truth: bool) -> Routes:
        parts = [self.holds(own, truth) or [_Route(-_NEVER, False)] for own in inputs]
        moved = []
        for i in range(max(map(len, parts))):
            routes = [own[i % len(own)] for own in parts]
            dtype = jnp.result_type(*(own.margin for own in routes))
            margins = [
                jnp.broadcast_to(own.margin, jnp.shape(operand.value)).astype(dtype)
                for own, operand in zip(routes, inputs, strict=True)
            ]
            moved.append(_Route(jaxprs.bind(eqn, margins)[0], any(own.shows for own in routes)))
        return moved

    def _compared(self, test: str, left: Number, right: Number) -> Routes:
        if test in ("le", "lt"):
            return self._compared("ge" if test == "le" else "gt", right, left)
        for own, other in ((left, right), (right, left)):
            # A count of conditions that is above zero, or is not, is their `any`.
            nonzero = test == "ne" or (test == "gt" and own is left)
            zero = test == "eq" or (test == "ge" and own is right)
            if (nonzero or zero) and self._is_zero(other) and self._counts(own):
                return self.holds(own, nonzero)
        gap = _signed(left.saturated()) - _signed(right.saturated())
        shows = not (self._is_flag(left) or self._is_flag(right))
        least = int(test in ("gt", "ne") and gap.dtype.kind != "f")
        if test == "eq":
            return [_Route(-jnp.abs(gap), shows)]
        if test == "ne":
            return [_Route(jnp.abs(gap) - 1 if least else (gap != 0).astype(int) - 1, False)]
        pairs = itertools.product(self._tops(left, 1), self._tops(right, -1))
        return _at_most_few([_Route(high + low - least, shows) for high, low in pairs])

    def _counts(self, number: Number) -> bool:
        name, _, inputs = self._origin(number)
        sums = name in ("reduce_sum", "add", "convert_element_type")
        return self._is_flag(number) or (sums and all(map(self._counts, inputs)))

    def _tops(self, number: Number, sign: int) -> list[Array]:
        """Arrays whose maximum is `sign * number`."""
        name, eqn, inputs = self._origin(number)
        best = "max" if sign > 0 else "min"
        if name == best and all(self._constant(own) is None for own in inputs):
            return [top for own in inputs for top in self._tops(own, sign)]
        if name == f"reduce_{best}":
            shape, axes = jnp.shape(inputs[0].value), eqn.params["axes"]
            tops = self._tops(inputs[0], sign)
            return [own for top in tops for own in _few(_entries(top, shape, axes))]
        if name == "abs" and sign > 0:
            return self._tops(inputs[0], 1) + self._tops(inputs[0], -1)
        if name == "convert_element_type" and number.dtype.kind == "f":
            return [own.astype(float) for own in self._tops(inputs[0], sign)]
        return [sign * _signed(number.saturated())]


@struct
class Margins(Routed):
    """The margin of each route to an event."""

    margins: Traced

    def routes(self, state: PyTree) -> Array:
        return self.margins(state)


def read_margins(problem: Problem) -> Margins | None:
    """The margins of a traced problem's event, or None if it shows none.

    An event that is a flag or an amount which the step sets shows nothing by itself. Its margins
    are then those of the event after one step, with each draw of the noise at its median.
    """
    model: Any = problem.model
    event: Any = model.ends.target if isinstance(model, Attempts) else problem.event
    inner, state = model.innermost, model.visible(shaped(model.init))
    margins = _margins_of(event, state)
    if inner.knows_its_jumps or margins and not reads_only_outputs(inner, margins.routes):
        return margins
    after_a_step = trace("event", _AfterAStep(inner, event), state, lifted=True)
    compares = shapes_of(EventSides(after_a_step), state).size
    return compares and _margins_of(after_a_step, state) or margins


@struct
class _AfterAStep:
    model: Any
    event: Any

    def __call__(self, state: PyTree) -> Array:
        return self.event(self.model.transition(state, median_noise(self.model.noise))[0])


def _margins_of(event: Traced, state: PyTree) -> Margins | None:
    def margins(state: PyTree) -> Array | None:
        reader = _Reader()
        event.program.run(event.constants, (event.bound, state), reader)
        shown = [jnp.reshape(own.margin, ()) for own in reader.holds(reader.output) if own.shows]
        return jnp.stack(shown) if shown else None

    traced = trace("level", margins, state, lifted=True)
    return Margins(traced) if traced.program.structure.num_leaves else None
