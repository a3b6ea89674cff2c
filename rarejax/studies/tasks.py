"""How a sweep runs its points, for either kind of target."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from rarejax.core import checks
from rarejax.core.progress import is_interrupt
from rarejax.core.pytree import replaced
from rarejax.core.settings import ordinary_jax
from rarejax.core.stream import as_key
from rarejax.core.tracing.recall import recalling
from rarejax.engine.serving import hardware
from rarejax.engine.serving.cores import Workers
from rarejax.engine.serving.server import Seat, serve_all
from rarejax.estimators.choice import Request, read_request
from rarejax.estimators.questions.solving import Forms, solve_in_batch
from rarejax.markov.questions.question import Question
from rarejax.methods.options import ENOUGH, ROUGH, Options
from rarejax.studies import provenance
from rarejax.studies.dataset import Row, as_row

Point = dict[str, Any]
_PARTS = ("event", "level", "before")
_FURTHER_PARTS = Question._fields[4:]
"""Unlike those, these go to a target that takes any keyword."""
_ESTIMATE_OPTIONS = ("method", "rtol", "confidence", "max_steps")


class Points(NamedTuple):
    """A sweep's points by their numbers, and where their rows go."""

    values: Callable[[int], Point]
    key_words: Callable[[int], Any]
    deliver: Callable[[int, Row, str | None], None]
    """It is given a point's trace too, if the sweep is saved."""
    watch: Callable[[], contextlib.AbstractContextManager[None]] | None
    """If the sweep is saved, the block in which the target is called."""


def _failure(error: Exception) -> Row:
    if is_interrupt(error):
        raise KeyboardInterrupt from error
    return {"error": f"{type(error).__name__}: {error}"}


def _trace_of(forms: Forms) -> str:
    return provenance.trace_of(replaced(forms.wide, level=forms.level))


def takes(target: Callable[..., Any], name: str) -> bool:
    """Whether a target has a parameter of this name, or takes any."""
    parameters = inspect.signature(target).parameters
    return name in parameters or any(own.kind == own.VAR_KEYWORD for own in parameters.values())


def check_batch(batch: int | None) -> int:
    """The user's, or the device's."""
    return hardware.usual_batch() if batch is None else int(checks.count("batch", batch))


class Calls:
    """A target that takes `key`, and does all the work itself."""

    def __init__(
        self, target: Callable[..., Any], first: Point, options: Point, batch: int | None
    ) -> None:
        inspect.signature(target).bind(key=None, **first, **options)
        if batch is not None:
            raise TypeError(
                "batch is for a target that builds a model. One that takes key does its own work, "
                "on one core for each point"
            )
        self.target, self.options = target, options

    def run(self, chunks: Iterable[Sequence[int]], points: Points) -> None:
        """A point on each core or, on an accelerator, one after another."""

        finished: dict[int, Row] = {}

        def run_point(index: int) -> None:
            given = {"key": as_key(points.key_words(index))} | points.values(index) | self.options
            try:
                with (points.watch or contextlib.nullcontext)():
                    finished[index] = as_row(self.target(**given)) | {"error": ""}
            except Exception as error:
                finished[index] = _failure(error)

        def deliver() -> None:
            for index in list(finished):
                points.deliver(index, finished[index], None)
                del finished[index]

        for chunk in filter(None, chunks):
            try:
                with Workers(1 if hardware.accelerated() else len(chunk)) as workers:
                    for wait in [workers.submit(run_point, index) for index in chunk]:
                        wait()
                        deliver()
            except KeyboardInterrupt:
                deliver()
                raise


class Estimates:
    """A target that builds a model. Arguments that nothing would take are refused at once."""

    def __init__(
        self, target: Callable[..., Any], first: Point, options: Point, batch: int | None
    ) -> None:
        self.target, self.options, self.batch = target, options, check_batch(batch)
        signature = inspect.signature(target)
        reserved = lambda name: name in (*_ESTIMATE_OPTIONS, *_PARTS)
        self._for_model = {
            name
            for name in options | first
            if (name in signature.parameters if reserved(name) else takes(target, name))
        }
        signature.bind(**self._settle(first)[0])

    def _settle(self, point: Point) -> tuple[Point, dict[str, Any], Request]:
        """The model's parameters, the parts of the question, and the options of the estimate."""
        given = self.options | point
        rest = {name: own for name, own in given.items() if name not in self._for_model}
        parts = {name: rest.pop(name) for name in (*_PARTS, *_FURTHER_PARTS) if name in rest}
        if checks.real("rtol", rest.get("rtol", Options.rtol) or 0) >= ROUGH:
            rest.setdefault("populations", ENOUGH)  # the other points fill the cores
        parameters = {name: own for name, own in given.items() if name in self._for_model}
        return parameters, parts, read_request(**rest)

    def _pose(self, point: Point) -> tuple[Forms, Request]:
        parameters, parts, request = self._settle(point)
        problem = Question.of(self.target(**parameters)).asking(**parts).pose()
        return Forms.of(problem, request.precision), request

    @ordinary_jax()
    def trace_at(self, point: Point) -> str | None:
        """What a point's model traces to, as when it is run."""
        try:
            return _trace_of(self._pose(point)[0])
        except Exception:
            return None

    @ordinary_jax()
    def run(self, chunks: Iterable[Sequence[int]], points: Points) -> None:
        """In lockstep. A model is built only when there is a place for it."""

        async def question(index: int, seat: Seat) -> None:
            trace = None
            try:
                with (points.watch or contextlib.nullcontext)():
                    forms, request = self._pose(points.values(index))
                trace = _trace_of(forms) if points.watch else None
                result = await solve_in_batch(forms, points.key_words(index), request, seat)
                row = as_row(result) | {"error": ""}
            except Exception as error:
                row = _failure(error)
            points.deliver(index, row, trace)

        with recalling():
            serve_all([functools.partial(question, i) for own in chunks for i in own], self.batch)
