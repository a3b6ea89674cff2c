"""A grid of parameters and seeds, run in chunks that can be saved and resumed."""

import contextlib
import functools
import importlib
import inspect
import math
import os
import pathlib
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jax import Array

from rarejax.core import checks
from rarejax.core.precision import is_64_bits
from rarejax.core.progress import Progress
from rarejax.core.result import ConvergenceWarning, announce
from rarejax.core.stream import key_words
from rarejax.core.tracing.recall import recalling
from rarejax.engine.serving import hardware
from rarejax.engine.serving.cores import meanwhile
from rarejax.studies import dataset, export, provenance, sharing
from rarejax.studies.chunks import Chunks
from rarejax.studies.identity import describe, digest
from rarejax.studies.inputs import Inputs
from rarejax.studies.store import FORMAT, VERSION, Saved, Store
from rarejax.studies.tasks import Calls, Estimates, Point, Points, takes


class _Unset:
    """Tells `batch=None` from no `batch`, since a target may have a parameter of that name."""

    def __repr__(self) -> str:
        return "None"


_UNSET: Any = _Unset()


def point_key(words: Any, point: Any) -> np.ndarray:
    """A raw key that depends on the seed and on the point's own values, and on nothing else."""
    whole = lambda x: int(x) if isinstance(x, float) and x.is_integer() else x
    own = digest([np.asarray(words).tolist(), {name: whole(x) for name, x in point.items()}])
    return np.array([int(own[:8], 16), int(own[8:16], 16)], np.uint32)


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
    batch: int | None = _UNSET,
    **options: Any,
) -> Any:
    """Run every combination of the grid's values and the seeds. Returns an `xarray.Dataset`.

    Points of the same structure share their compiled code and advance in lockstep. One that fails
    has its message in `error` and spares the rest. After Ctrl-C, the points not reached are marked
    the same way, and the attribute `interrupted` is 1.

    Args:
        target: a model's class or a function that builds one, whose estimate is wanted at each
            point; it may also return (model, event, level). Or any function with a parameter `key`,
            such as one that calls a learner, which returns a result, a dict or a number.
        grid: the values of each parameter. For a model, these may be options of `estimate` too.
        key: a JAX key. A point's randomness depends on this and on the point alone.
        seeds: independent repeats of each point.
        out: a file ending in .nc or .csv. Finished points are kept in the folder `OUT.parts`. The
            same call resumes from them, and tries the failed ones again. Other settings, code or
            data are refused.
        progress: show a progress bar on stderr.
        batch: how many estimates are under way at once; by default 128 on a CPU and 256 on an
            accelerator. It changes no result. A `target` that takes `batch` itself is given it.
        **options: fixed arguments of `target` and, for a model, of `estimate`. Those of another
            function ask its question: `before` or `within`, `cost`, or `up_to` with `quantity`. So
            does its name, as in `question="hitting_time"`. A curve is kept in `points`, `curve`,
            `curve_low` and `curve_high`, and `value` is its last point.

    Example:
        >>> import jax, rarejax as rj
        >>> grid = {"capacity": [20, 40]}
        >>> found = rj.sweep(rj.models.MM1K, grid, key=jax.random.key(0), rtol=0.1)
        >>> print(found.log10.sel(seed=0).values.round().tolist())
        [-4.0, -7.0]
    """
    checks.function("target", target)
    if batch is not _UNSET and takes(target, "batch") and "batch" not in grid:
        options, batch = options | {"batch": batch}, None
    return run_sweep(
        target, grid, options, key, seeds, out, progress, None if batch is _UNSET else batch
    )


def run_sweep(
    target: Callable[..., Any],
    grid: Mapping[str, Any],
    options: dict[str, Any],
    key: Array,
    seeds: int,
    out: str | os.PathLike[str] | None,
    progress: bool,
    batch: int | None,
) -> Any:
    """`sweep`, with the target's options apart from its own."""
    axes, words = _axes(grid, seeds, options), np.asarray(key_words(key))
    shape, labels = [len(own) for own in axes.values()], describe(axes)
    total = math.prod(shape)

    def point_at(index: int, values: dict[str, list[Any]]) -> Point:
        places = zip(values.items(), np.unravel_index(index, shape), strict=False)
        return {name: own[place] for (name, own), place in places}

    parameters = {name: own for name, own in axes.items() if name != "seed"}
    kind = Calls if "key" in inspect.signature(target).parameters else Estimates
    values_at = functools.partial(point_at, values=parameters)
    task: Calls | Estimates = kind(target, values_at(0), options, batch)
    settings = {"target": describe(target), "grid": list(labels.items())}
    settings |= {"options": describe(options), "key": words.tolist(), "x64": is_64_bits()}

    # Its import takes half a second, which can pass while the first points compile.
    meanwhile(functools.partial(importlib.import_module, "xarray"))
    store = None
    if out is not None:
        export.check_saveable(labels, pathlib.Path(out))
        reads, texts = provenance.reads(target, axes, options)
        trace_at = (lambda i: task.trace_at(values_at(i))) if isinstance(task, Estimates) else None
        store = Store(
            pathlib.Path(out), settings, provenance.Witness(reads, trace_at), Inputs(texts)
        )
    with contextlib.ExitStack() as stack:
        saved: dict[int, Saved] = {}
        if store:
            read = lambda: stack.enter_context(store.opened()) or list(store.points().items())
            with recalling():
                saved = {index: Saved._make(point) for index, point in sharing.on_first(read)}
            for note in store.notes:
                warnings.warn(f"the saved points of {store.out} {note}", stacklevel=3)
        sharing.connect()
        chunks = Chunks(total, saved, store)
        bar = Progress(progress, total=total, initial=len(saved), unit=" points")
        key_at = lambda index: point_key(words, point_at(index, labels))
        watch = store.inputs.of_a_point if store else None
        points = Points(values_at, key_at, functools.partial(chunks.add, bar=bar), watch)
        due = chunks.due()
        # A first chunk by itself shows early whether the results can be saved.
        first = int(bool(store) and batch is None and not hardware.accelerated())
        try:
            with warnings.catch_warnings(), bar:
                warnings.simplefilter("ignore", ConvergenceWarning)  # each row keeps its own
                task.run(due[:first], points)
                task.run(due[first:], points)
                chunks.close_in_order()
        finally:
            chunks.save_the_rest()
        rows = chunks.rows()
        stamp = dataset.attributes(settings, words) | {"format": FORMAT, "format_version": VERSION}
        result = dataset.assemble(rows, labels, stamp | {"interrupted": int(bar.interrupted)})
        if store and chunks.complete:
            write = functools.partial(export.export, result, labels, rows)
            for note in sharing.on_first(lambda: store.export(write, anything_ran=bool(due))):
                warnings.warn(note, stacklevel=3)
    announce(complaints(rows))
    return result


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
