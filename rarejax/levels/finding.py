"""Which level a question starts with."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from rarejax.engine.influence import influential_numbers
from rarejax.levels.enumerated import NEEDS_LEVEL, NoLevel, level_from_graph
from rarejax.levels.margins import Margins
from rarejax.markov.finite import FiniteChain
from rarejax.markov.problem import Problem, level_shape

SOURCES = ("given", "graph", "event", "learned")


class Level(NamedTuple):
    """A level, and which of the `SOURCES` it has."""

    function: Any
    source: str


def find_level(
    problem: Problem,
    wide: Problem,
    read_margins: Callable[[], Margins | None],
    bars: tuple[float, ...] = (0.0,),
    source: str | None = None,
) -> Level:
    """The given level, or else the best that is found at once. `source` insists on one.

    `wide` is the problem to enumerate. `bars` are as for `level_from_graph`.
    """
    if problem.level is not None and source in (None, "given"):
        return Level(problem.level, "given")
    if source == "given":
        raise ValueError('level_from="given" needs a level, and there is none')
    model: Any = getattr(problem.model, "inner", problem.model)
    listed = model.enumerable and source != "event"
    # The states of a matrix have numbers that mean nothing, and margins know no sizes of costs.
    only_listed = listed and (isinstance(model, FiniteChain) or any(bars))
    margins = None if only_listed or source == "graph" else read_margins()
    routes = level_shape(dataclasses.replace(problem, level=margins))[0]
    killing = getattr(problem.model, "killing", 0.0)
    idle = listed and not influential_numbers(problem).all()
    if listed and (table := level_from_graph(wide, bars, routes, killing, idle)):
        return Level(table, "graph")
    if margins is None:
        asked = f'level_from="{source}" finds no level' if source else "this method needs a level"
        raise NoLevel(f"{asked}: {NEEDS_LEVEL}")
    return Level(margins, "event")
