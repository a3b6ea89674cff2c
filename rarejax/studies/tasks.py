"""What a sweep does at one point, for either kind of target."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from rarejax.core import checks
from rarejax.core.settings import ordinary_jax
from rarejax.estimators.choice import Request, read_request
from rarejax.estimators.estimate import solve
from rarejax.markov.question import Question
from rarejax.methods.options import ENOUGH, ROUGH, USUAL, Options
from rarejax.studies import provenance

Point = dict[str, Any]
_PARTS = ("event", "level", "before")
_ESTIMATE_OPTIONS = ("method", "rtol", "confidence", "max_steps")


class Calls:
    """A target that takes `key`, and does all the work itself."""

    def __init__(self, target: Callable[..., Any], first: Point, options: dict[str, Any]) -> None:
        inspect.signature(target).bind(key=None, **first, **options)
        self.target, self.options = target, options

    def prepare(self, point: Point) -> tuple[Callable[[Array], Any], str | None]:
        """The work of a point, as a function of its key. It has no trace."""
        return lambda key: self.target(key=key, **point, **self.options), None


class Estimates:
    """A target that builds a model. Arguments that nothing would take are refused at once."""

    def __init__(self, target: Callable[..., Any], first: Point, options: dict[str, Any]) -> None:
        self.target, self.options, self.signature = target, options, inspect.signature(target)
        self.signature.bind(**self._settle(first)[0])

    def _for_model(self, name: str) -> bool:
        parameters = self.signature.parameters
        open_ended = any(own.kind == own.VAR_KEYWORD for own in parameters.values())
        return name in parameters or (open_ended and name not in (*_ESTIMATE_OPTIONS, *_PARTS))

    def _settle(self, point: Point) -> tuple[Point, dict[str, Any], Request]:
        """The model's parameters, the parts of the question, and the options of the estimate."""
        given = self.options | point
        rest = {name: own for name, own in given.items() if not self._for_model(name)}
        parts = {name: rest.pop(name) for name in _PARTS if name in rest}
        if jax.default_backend() == "cpu":  # the points fill the cores, however many there are
            rough = checks.real("rtol", rest.get("rtol", Options.rtol) or 0) >= ROUGH
            rest.setdefault("populations", ENOUGH if rough else USUAL)
        parameters = {name: own for name, own in given.items() if self._for_model(name)}
        return parameters, parts, read_request(**rest)

    def prepare(self, point: Point) -> tuple[Callable[[Array], Any], str | None]:
        """The work of a point, as a function of its key, and what its model traces to."""
        parameters, parts, settings = self._settle(point)
        question = Question.of(self.target(**parameters))
        changes = ({"level": None, "before": None} if "event" in parts else {}) | parts
        with ordinary_jax():
            problem = question._replace(**changes).pose().traced()
        return lambda key: solve(problem, key, settings), provenance.trace_of(problem)
