"""A grid of parameters and seeds, run in chunks that can be saved and resumed."""

import contextlib
import functools
import inspect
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
from rarejax.core.progress import Progress
from rarejax.core.result import ConvergenceWarning, announce
from rarejax.core.stream import as_key, key_words
from rarejax.studies import dataset, export, provenance, sharing
from rarejax.studies.identity import describe, digest
from rarejax.studies.store import CHUNK, FORMAT, VERSION, Store
from rarejax.studies.tasks import Calls, Estimates, Point

_NOT_REACHED = [{"error": "interrupted"}] * CHUNK


def point_key(words: Any, point: Any) -> Array:
    """A key that depends on the seed and on the point's own values, and on nothing else."""
    whole = lambda x: int(x) if isinstance(x, float) and x.is_integer() else x
    own = digest([np.asarray(words).tolist(), {name: whole(x) for name, x in point.items()}])
    return as_key(np.array([int(own[:8], 16), int(own[8:16], 16)], np.uint32))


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
    and spares the rest. After Ctrl-C, the points not reached are marked the same way, and the
    attribute `interrupted` is 1.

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
    kind = Calls if "key" in inspect.signature(target).parameters else Estimates
    task = kind(target, point_at(0, parameters), options)
    x64 = bool(jax.config.read("jax_enable_x64"))
    settings = {"target": describe(target), "grid": list(labels.items())}
    settings |= {"options": describe(options), "key": words.tolist(), "x64": x64}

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
        witness = provenance.Witness(reads, trace_at if kind is Estimates else None)
        store = Store(pathlib.Path(out), settings, witness)
    with contextlib.ExitStack() as stack:
        chunks: dict[int, Any] = {}
        if store:
            saved = lambda: stack.enter_context(store.opened()) or list(store.chunks().items())
            chunks = dict(sharing.on_first(saved))
        done, numbers = sum(map(len, chunks.values())), range(-(-total // CHUNK))
        bar = Progress(progress, total=total, initial=done, unit=" points")
        with warnings.catch_warnings(), bar:
            warnings.simplefilter("ignore", ConvergenceWarning)  # each row keeps its own
            for number in [own for own in numbers if own not in chunks]:
                points = range(total)[number * CHUNK :][:CHUNK]
                rows, traces = map(list, zip(*sharing.share(run, points), strict=True))
                if store:
                    sharing.on_first(functools.partial(store.save, number, rows, traces))
                chunks[number] = rows
                bar.update(len(rows))
        rows = [row for number in numbers for row in chunks.get(number, _NOT_REACHED)][:total]
        stamp = dataset.attributes(settings, words) | {"format": FORMAT, "format_version": VERSION}
        result = dataset.assemble(rows, labels, stamp | {"interrupted": int(bar.interrupted)})
        if store and len(chunks) * CHUNK >= total:
            sharing.on_first(lambda: export.export(result, labels, rows, store.out))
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
