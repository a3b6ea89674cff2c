"""A grid of parameters and seeds, run in chunks that can be saved and resumed."""

import contextlib
import inspect
import itertools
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
from rarejax.core.question import Question
from rarejax.core.result import ConvergenceWarning
from rarejax.core.stream import as_key, key_words
from rarejax.estimators.estimate import make_options, solve
from rarejax.studies import dataset, sharing
from rarejax.studies.identity import describe, digest
from rarejax.studies.store import FORMAT, VERSION, Store

_CHUNK = 32  # part of the stored format
_ESTIMATE_OPTIONS = {"method": "auto", "rtol": 0.05, "confidence": 0.95, "max_steps": None}


def point_key(words: Any, point: Any) -> Array:
    """A key that depends on the seed and on the point's own values, and on nothing else."""
    whole = lambda x: int(x) if isinstance(x, float) and x.is_integer() else x
    own = digest([np.asarray(words).tolist(), {name: whole(x) for name, x in point.items()}])
    return as_key(np.array([int(own[:8], 16), int(own[8:16], 16)], np.uint32))


def _task(
    target: Callable[..., Any], names: list[str], options: dict[str, Any]
) -> Callable[..., Any]:
    """`task(key, **point)`. Arguments that nothing would take are refused here."""
    signature = inspect.signature(target)
    if "key" in signature.parameters:
        signature.bind(key=None, **dict.fromkeys(names), **options)
        return lambda key, **point: target(key=key, **point, **options)
    open_ended = any(own.kind == own.VAR_KEYWORD for own in signature.parameters.values())
    is_option = lambda name: name in (*_ESTIMATE_OPTIONS, "event", "level", "before")
    for_model = lambda name: name in signature.parameters or (open_ended and not is_option(name))

    def settle(given: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any], Any]:
        rest = {name: own for name, own in given.items() if not for_model(name)}
        parts: dict[str, Any] = {
            name: rest.pop(name) for name in ("event", "level", "before") if name in rest
        }
        shared = {name: rest.pop(name, own) for name, own in _ESTIMATE_OPTIONS.items()}
        if jax.default_backend() == "cpu":  # the points fill the cores, however many there are
            rough = checks.positive("rtol", shared["rtol"] or 0.01) >= 0.1
            rest.setdefault("populations", 16 if rough else 32)
        return (
            {name: own for name, own in given.items() if for_model(name)},
            parts,
            make_options(**shared, settings=rest),
        )

    def task(key: Array, **point: Any) -> Any:
        parameters, parts, settings = settle(options | point)
        question = Question.of(target(**parameters))
        question = question._replace(
            **({"level": None, "before": None} if "event" in parts else {}) | parts
        )
        return solve(question.pose(), key, settings)

    vars(task)["check"] = lambda point: signature.bind(**settle(options | point)[0])
    return task


def _axes(grid: Mapping[str, Any], seeds: int, options: dict[str, Any]) -> dict[str, list[Any]]:
    if not isinstance(grid, Mapping):
        raise TypeError(f"grid must map each parameter's name to its values, got {grid!r}")
    axes = {}
    for name, values in grid.items():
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
    task, labels = _task(target, list(grid), options), describe(axes)
    if hasattr(task, "check"):
        task.check({name: own[0] for name, own in axes.items() if name != "seed"})
    x64 = bool(jax.config.read("jax_enable_x64"))
    settings = {
        "target": describe(target),
        "grid": list(labels.items()),
        "options": describe(options),
        "key": words.tolist(),
        "x64": x64,
    }
    shape = [len(own) for own in axes.values()]
    total = int(np.prod(shape))

    def run(index: int) -> dataset.Row:
        places = dict(zip(axes, np.unravel_index(index, shape), strict=True))
        point = {name: axes[name][place] for name, place in places.items() if name != "seed"}
        own = point_key(words, {name: labels[name][place] for name, place in places.items()})
        try:
            return dataset.as_row(task(own, **point)) | {"error": ""}
        except Exception as error:
            return {"error": f"{type(error).__name__}: {error}"}

    store = None if out is None else Store(pathlib.Path(out), settings)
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
        missing = [{"error": "interrupted"}] * _CHUNK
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
        if store and len(chunks) * _CHUNK >= total:
            sharing.on_first(lambda: dataset.export(result, store.out))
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
        for number in sorted(set(range(-(-total // _CHUNK))) - set(chunks)):
            rows = sharing.share(run, range(number * _CHUNK, min((number + 1) * _CHUNK, total)))
            if any("was interrupted" in str(row.get("warnings")) for row in rows):
                break  # a point caught Ctrl-C, and its result must not be kept
            if store:
                sharing.on_first(lambda: store.save(number, rows))  # noqa: B023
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
