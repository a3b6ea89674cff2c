"""List the states of many small models at once.

The points of a sweep mostly have the same states, or some of one another's. So one model is
searched, and all are then asked in one call where those states lead. A model that leads elsewhere
waits for a later search. Its chart is the same whichever search it came from.
"""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from rarejax.core.precision import in_64_bits, widen
from rarejax.core.pytree import PyTree, as_function
from rarejax.core.rows import unflatten
from rarejax.core.tracing import recall
from rarejax.engine.serving import cpu
from rarejax.engine.serving.cores import Workers
from rarejax.engine.serving.kernels import Call
from rarejax.engine.serving.packing import Packed, pack, pack_rows
from rarejax.engine.serving.server import Together
from rarejax.exact import graph
from rarejax.exact.stationary import closed_classes
from rarejax.markov.finite import FiniteChain
from rarejax.markov.model import shaped
from rarejax.markov.problem import Problem, trace_number

_ROW = 16  # states in one row of a call, so that a small model is not padded much
_AS_LANES = 256  # what a row counts for in sizing a table, since its answer is long
_SHARED_SEARCHES = 3  # after which the models that are left are too unlike to ask together
_MOST_WORDS = 2**23  # of the answers that are held at once


class Links(NamedTuple):
    """Which states there are, and which lead to which. State 0 is the initial one."""

    states: PyTree
    sources: np.ndarray
    targets: np.ndarray
    classes: list[np.ndarray]


class Chart(NamedTuple):
    """A model's whole graph, in float64."""

    links: Links
    chances: np.ndarray
    """Of each link."""
    holding: np.ndarray
    values: np.ndarray
    """Of the event in each state."""


def as_matrix(chances: np.ndarray, sources: np.ndarray, targets: np.ndarray, size: int) -> Any:
    """Links as a sparse matrix."""
    from scipy import sparse

    return sparse.csr_array((chances, (sources, targets)), shape=(size, size))


@dataclasses.dataclass(frozen=True)
class Wide:
    """A problem traced in 64 bits, without its level."""

    problem: Problem
    packed: Packed
    start: PyTree

    @staticmethod
    def of(problem: Problem, is_wide: bool = False) -> "Wide | None":
        """None if the states cannot be enumerated. One that `is_wide` has been traced so."""
        if not problem.model.enumerable:
            return None
        try:
            with in_64_bits():
                model, event = problem.model, problem.event
                start = jax.tree.map(np.asarray, model.init)
                if not is_wide or any(x.dtype.itemsize == 4 for x in jax.tree.leaves(start)):
                    model, start = graph.traced_for_listing(model)
                    seen = model.visible(shaped(start))
                    event = trace_number("event", widen(as_function(event)), seen)
                return Wide(Problem(model, event), pack((model, event, start)), start)
        except ValueError:
            return None

    async def chart(self, most_states: int) -> Chart | None:
        """None if there are more states, or if one of them is invalid."""
        model = self.problem.model
        if isinstance(model, FiniteChain) and len(model._holding) > most_states:
            return _of_matrix(self.problem, most_states)
        return await Together(_charts, (self.packed.form, most_states), (self, most_states))


def _of_matrix(problem: Problem, most_states: int) -> Chart | None:
    """A matrix shows its whole graph at once, however large."""
    whole = graph.explore(problem.model, max_states=most_states, truncate=True)
    jumps = whole.chances.tocoo()
    links = Links(whole.states, jumps.row, jumps.col, closed_classes(whole.chances))
    try:
        return Chart(links, jumps.data, whole.holding, whole.evaluate("event", problem.event))
    except ValueError:  # in a state that no particle reached
        return None


class _Answers(NamedTuple):
    """What one model says of some states, which are in the first axis."""

    children: np.ndarray
    chances: np.ndarray
    holding: np.ndarray
    values: np.ndarray


def _answer(shared: tuple[Any, Any, PyTree], rows: Any) -> _Answers:
    model, event, like = shared
    one = lambda state: _Answers._make((*graph.expansion(model, state), event(state)))
    return jax.vmap(one)(unflatten(rows, like))


def _ask(models: list[Wide], rows: np.ndarray) -> list[_Answers]:
    """On the host's own cores, since an accelerator is slow in float64."""
    padded = np.resize(rows, (-(-len(rows) // _ROW), _ROW, rows.shape[1]))
    given = pack_rows(padded)
    calls = [Call(_answer, own.packed, given, _AS_LANES, _ROW) for own in models]
    apart = any(own.packed.apart for own in models)
    groups = [[own] for own in calls] if apart else [calls]
    results = [own for group in groups for own in cpu.start(group, Workers(1))()[0]]
    real = lambda x: x.reshape(-1, *x.shape[2:])[: len(rows)]
    return [_Answers._make(map(real, own.unpack())) for own in results]


class _Atlas:
    """The states that a search from one model's start found."""

    def __init__(self, model: Wide, most_states: int) -> None:
        expand = lambda rows: _ask([model], rows)[0][:3]
        self.rows = graph.search(expand, graph.as_row(model.start), most_states)[0]
        self.most_states, self.like = most_states, model.start
        self._index = {key: place for place, key in enumerate(graph.as_keys(self.rows))}
        self._known: dict[Any, Any] = {}
        self._at_once = 1

    def charts(self, models: list[Wide]) -> dict[int, Chart | None]:
        """By their places in the list, for the models that keep to these states or exceed them."""
        found, first = {}, 0
        while part := models[first : first + self._at_once]:
            answers = _ask(part, self.rows)
            for place, (model, own) in enumerate(zip(part, answers, strict=True), first):
                if (reach := self._reach(model, own)) is not None:
                    found[place] = self._chart(own, *reach)
            first += len(part)
            self._at_once = max(_MOST_WORDS // (2 * answers[0].children.size), 1)
        self._known.clear()
        return found

    def _reach(self, model: Wide, answers: _Answers) -> tuple[np.ndarray, Links | None] | None:
        """The states that a model reaches, with their links unless they are too many or invalid."""
        possible, invalid = answers.chances > 0, np.isnan(answers.holding)
        start, children = graph.as_row(model.start).tobytes(), answers.children[possible]
        pattern = start, possible.tobytes(), invalid.tobytes(), children.tobytes()
        if pattern not in self._known:
            targets = np.full(possible.shape, -1)
            targets[possible] = [self._index.get(key, -1) for key in graph.as_keys(children)]
            self._known[pattern] = self._walk(
                self._index.get(start, -1), targets, possible, invalid
            )
        return self._known[pattern]

    def _walk(
        self, start: int, targets: np.ndarray, possible: np.ndarray, invalid: np.ndarray
    ) -> tuple[np.ndarray, Links | None] | None:
        """Breadth first, as the model's own search would go. State -1 is any unknown one."""
        order, seen = [start], {start}
        for state in (own for own in order if own >= 0):
            for child in targets[state, possible[state]].tolist():
                if child not in seen:
                    seen.add(child)
                    order.append(child)
        reached = np.array(order)
        if len(order) > self.most_states or invalid[reached[reached >= 0]].any():
            return reached, None
        if -1 in seen:
            return None
        number = np.zeros(len(self.rows), int)
        number[reached] = np.arange(len(order))
        sources = np.nonzero(possible[reached])[0]
        ends = number[targets[reached][possible[reached]]]
        classes = closed_classes(as_matrix(np.ones(len(ends)), sources, ends, len(order)))
        return reached, Links(unflatten(self.rows[reached], self.like), sources, ends, classes)

    @staticmethod
    def _chart(answers: _Answers, reached: np.ndarray, links: Links | None) -> Chart | None:
        if links is None or not np.isfinite(values := answers.values[reached]).all():
            return None
        chances = answers.chances[reached].astype(float)
        return Chart(links, chances[chances > 0], answers.holding[reached].astype(float), values)


def _charts(items: list[tuple[Wide, int]]) -> list[Chart | None]:
    """A sweep's last atlas is tried first."""
    found: dict[int, Chart | None] = {}
    model, most_states = items[0]
    atlases, name = recall.memory(), (_Atlas, model.packed.form, most_states)
    with in_64_bits():
        for search in itertools.count(name not in atlases):
            # From the end, since a grid's values mostly rise, and the last has the others' states.
            if not (left := [place for place in reversed(range(len(items))) if place not in found]):
                break
            if search:
                atlases[name], found[left[0]] = _Atlas(*items[left[0]]), None
            asked = left if search <= _SHARED_SEARCHES else left[:1]
            charts = atlases[name].charts([items[place][0] for place in asked])
            found |= {asked[place]: own for place, own in charts.items()}
    return [found[place] for place in range(len(items))]
