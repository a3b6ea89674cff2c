"""A grid of parameters and seeds, run in chunks that can be saved and resumed."""

import contextlib
import inspect
import itertools
import math
import os
import pathlib
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from rarejax.core import checks
from rarejax.core.progress import progress_bar
from rarejax.core.result import ConvergenceWarning
from rarejax.core.settings import ordinary_jax
from rarejax.core.stream import as_key, key_words
from rarejax.estimators.estimate import make_options, solve
from rarejax.markov.question import Question
from rarejax.methods.options import Options
from rarejax.studies import dataset, export, provenance, sharing
from rarejax.studies.identity import describe, digest
from rarejax.studies.store import CHUNK, FORMAT, VERSION, Store

Point = dict[str, Any]
_PARTS = ("event", "level", "before")
_ESTIMATE_OPTIONS = {"method": "auto", "rtol": 0.05, "confidence": 0.95, "max_steps": None}


def point_key(words: Any, point: Any) -> Array:
    """A key that depends on the seed and on the point's own values, and on nothing else."""
    whole = lambda x: int(x) if isinstance(x, float) and x.is_integer() else x
    own = digest([np.asarray(words).tolist(), {name: whole(x) for name, x in point.items()}])
    return as_key(np.array([int(own[:8], 16), int(own[8:16], 16)], np.uint32))


class _Calls:
    """A target that takes `key`, and does all the work itself."""

    def __init__(self, target: Callable[..., Any], first: Point, options: dict[str, Any]) -> None:
        inspect.signature(target).bind(key=None, **first, **options)
        self.target, self.options = target, options

    def prepare(self, point: Point) -> tuple[Callable[[Array], Any], str | None]:
        """The work of a point, as a function of its key. It has no trace."""
        return lambda key: self.target(key=key, **point, **self.options), None


class _Estimates:
    """A target that builds a model. Arguments that nothing would take are refused at once."""

    def __init__(self, target: Callable[..., Any], first: Point, options: dict[str, Any]) -> None:
        self.target, self.options, self.signature = target, options, inspect.signature(target)
        self.signature.bind(**self._settle(first)[0])

    def _for_model(self, name: str) -> bool:
        parameters = self.signature.parameters
        open_ended = any(own.kind == own.VAR_KEYWORD for own in parameters.values())
        return name in parameters or (open_ended and name not in (*_ESTIMATE_OPTIONS, *_PARTS))

    def _settle(self, point: Point) -> tuple[Point, dict[str, Any], Options]:
        """The model's parameters, the parts of the question, and the options of the estimate."""
        given = self.options | point
        rest = {name: own for name, own in given.items() if not self._for_model(name)}
        parts = {name: rest.pop(name) for name in _PARTS if name in rest}
        shared = {name: rest.pop(name, own) for name, own in _ESTIMATE_OPTIONS.items()}
        if jax.default_backend() == "cpu":  # the points fill the cores, however many there are
            rough = checks.positive("rtol", shared["rtol"] or 0.01) >= 0.1
            rest.setdefault("populations", 16 if rough else 32)
        parameters = {name: own for name, own in given.items() if self._for_model(name)}
        return parameters, parts, make_options(**shared, settings=rest)

    def prepare(self, point: Point) -> tuple[Callable[[Array], Any], str | None]:
        """The work of a point, as a function of its key, and what its model traces to."""
        parameters, parts, settings = self._settle(point)
        question = Question.of(self.target(**parameters))
        changes = ({"level": None, "before": None} if "event" in parts else {}) | parts
        with ordinary_jax():
            problem = question._replace(**changes).pose().traced()
        return lambda key: solve(problem, key, settings), provenance.trace_of(problem)


def _axes(grid: Mapping[str, Any], seeds: int, options: dict[str, Any]) -> dict[str, list[Any]]:
    if not isinstance(grid, Mapping):
        raise TypeError(f"grid must map each parameter's name to its values, got {grid!r}")
    axes = {}
    for name, values in grid.items():
        if not isinstance(name, str):
            raise TypeError(f"the grid's keys must be the names of parameters, got {name!r}")
        if name in ("seed", "key") or name in options:
            raise ValueError(f"{name} cannot be in the grid: it is given another way")
        single = isinstance(values, str) or not np.iterable(values)
        own = [values] if single else values.tolist() if hasattr(values, "tolist") else list(values)
        if not own or len({digest(describe(x)) for x in own}) < len(own):
            raise ValueError(
                f"the grid must hold one or more different values of {name}, got {values}"
            )
        axes[name] = own
    return axes | {"seed": list(range(checks.count("seeds", seeds)))}


def sweep(
    target: Callable[..., Any],
    grid: Mapping[str, Any],
    *,
    key: Array,
    seeds: int = 1,
    out: str | os.PathLike[str] | None = None,
    progress: bool = False,
    **options: Any,
) -> Any:
    """Run every combination of the grid's values and the seeds. Returns an `xarray.Dataset`.

    Points run side by side and share their compiled code. One that fails has its message in `error`
    and spares the rest. After Ctrl-C, the points not reached are marked the same way.

    Args:
        target: a model's class or a function that builds one, whose estimate is wanted at each
            point; it may also return (model, event, level). Or any function with a parameter `key`,
            such as one that calls a learner, which returns a result, a dict or a number.
        grid: the values of each parameter. For a model, these may be options of `estimate` too.
        key: a JAX key. A point's randomness depends on this and on the point alone.
        seeds: independent repeats of each point.
        out: a file ending in .nc or .csv. Finished chunks are kept in the folder `OUT.parts`, and
            the same call resumes from them. Other settings are refused.
        progress: show a progress bar on stderr.
        **options: fixed arguments of `target` and, for a model, of `estimate`.

    Example:
        >>> import jax, rarejax as rj
        >>> grid = {"capacity": [20, 40]}
        >>> found = rj.sweep(rj.models.MM1K, grid, key=jax.random.key(0), rtol=0.1)
        >>> print(found.log10.sel(seed=0).values.round().tolist())
        [-4.0, -7.0]
    """
    checks.function("target", target)
    axes, words = _axes(grid, seeds, options), np.asarray(key_words(key))
    shape, labels = [len(own) for own in axes.values()], describe(axes)
    total = math.prod(shape)

    def point_at(index: int, values: dict[str, list[Any]]) -> Point:
        places = zip(values.items(), np.unravel_index(index, shape), strict=False)
        return {name: own[place] for (name, own), place in places}

    parameters = {name: own for name, own in axes.items() if name != "seed"}
    kind = _Calls if "key" in inspect.signature(target).parameters else _Estimates
    task = kind(target, point_at(0, parameters), options)
    x64 = bool(jax.config.read("jax_enable_x64"))
    settings = {
        "target": describe(target),
        "grid": list(labels.items()),
        "options": describe(options),
        "key": words.tolist(),
        "x64": x64,
    }

    def run(index: int) -> tuple[dataset.Row, str | None]:
        trace = None
        try:
            work, trace = task.prepare(point_at(index, parameters))
            result = work(point_key(words, point_at(index, labels)))
            return dataset.as_row(result) | {"error": ""}, trace
        except Exception as error:
            return {"error": f"{type(error).__name__}: {error}"}, trace

    def trace_at(index: int) -> str | None:
        try:
            return task.prepare(point_at(index, parameters))[1]
        except Exception:  # as it did when the point was run
            return None

    store = None
    if out is not None:
        export.check_saveable(labels, pathlib.Path(out))
        reads = provenance.reads(target, axes, options)
        witness = provenance.Witness(reads, trace_at if kind is _Estimates else None)
        store = Store(pathlib.Path(out), settings, witness)
    with contextlib.ExitStack() as stack:
        chunks: dict[int, Any] = {}
        if store:
            chunks = dict(
                sharing.on_first(
                    lambda: stack.enter_context(store.opened()) or list(store.chunks().items())
                )
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # each row keeps its own
            _fill(chunks, total, run, store, progress)
        missing = [{"error": "interrupted"}] * CHUNK
        rows = list(
            itertools.islice(
                itertools.chain.from_iterable(chunks.get(n, missing) for n in itertools.count()),
                total,
            )
        )
        result = dataset.assemble(
            rows,
            labels,
            dataset.attributes(settings, words) | {"format": FORMAT, "format_version": VERSION},
        )
        if store and len(chunks) * CHUNK >= total:
            sharing.on_first(lambda: export.export(result, labels, rows, store.out))
    for message in complaints(rows):
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def _fill(
    chunks: dict[int, Any],
    total: int,
    run: Callable[[int], Any],
    store: Store | None,
    progress: bool,
) -> None:
    """Run and save the chunks that are missing, until Ctrl-C."""
    bar = progress_bar(
        progress, total=total, initial=sum(map(len, chunks.values())), unit=" points"
    )
    try:
        for number in sorted(set(range(-(-total // CHUNK))) - set(chunks)):
            points = range(number * CHUNK, min((number + 1) * CHUNK, total))
            rows, traces = map(list, zip(*sharing.share(run, points), strict=True))
            if any("was interrupted" in str(row.get("warnings")) for row in rows):
                break  # a point caught Ctrl-C, and its result must not be kept
            if store:
                sharing.on_first(lambda: store.save(number, rows, traces))  # noqa: B023
            chunks[number] = rows
            bar.update(len(rows))
    except KeyboardInterrupt:
        pass
    finally:
        bar.close()


def complaints(rows: list[dataset.Row]) -> list[str]:
    """A summary of the points that failed, and of those that came with warnings."""
    found = []
    for name, verb in (("error", "failed"), ("warnings", "cannot be trusted")):
        if messages := [row[name] for row in rows if row.get(name)]:
            found.append(
                f"{len(messages)} of {len(rows)} points {verb} (see `{name}`). "
                f"The first: {messages[0]}"
            )
    return found
