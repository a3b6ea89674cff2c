"""How commands print and plot."""

import functools
import itertools
import json
import math
import os
import pathlib
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rarejax.core.files import write_atomically


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(own) for key, own in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(own) for own in value]
    if hasattr(value, "dtype"):
        return _plain(np.asarray(value).tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def fields(result: Any, *names: str) -> dict[str, Any]:
    """Some attributes of a result, for `report`."""
    return {name: getattr(result, name) for name in names}


def diagnostics(figures: Any) -> dict[str, Any]:
    """Those of an estimate, with each finding as the name of its kind."""
    return vars(figures) | {"findings": [finding.kind.name.lower() for finding in figures.findings]}


def report(as_json: bool, fields: dict[str, Any], text: str, warnings: Sequence[str] = ()) -> int:
    """Print a result, and return the exit code. In JSON a number that is not finite is null."""
    print(json.dumps(_plain(fields)) if as_json else text, flush=True)
    for message in warnings:
        print(f"warning: {message}", file=sys.stderr)
    return 1 if warnings else 0


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Aligned columns."""
    cells = [
        [f"{x:.4g}" if isinstance(x, float) else str(x) for x in row] for row in (header, *rows)
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def wants_progress() -> bool:
    """Whether someone is watching stderr."""
    return sys.stderr.isatty()


def check_plot(path: str | None) -> None:
    """Refuse a picture that could not be saved, before any work is done."""
    if path is None:
        return
    file = pathlib.Path(path)
    if file.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps"):
        raise ValueError(f"--plot must end in .png, .pdf, .svg, .jpg or .eps, got {path}")
    check_writable("--plot", path)


def check_writable(flag: str, path: str | None) -> None:
    """Refuse a file that could not be written, before any work is done."""
    if path is not None and (
        os.path.isdir(path) or not os.access(pathlib.Path(path).parent, os.W_OK)
    ):
        raise ValueError(f"{flag} cannot write {path}: choose a file in a folder that exists")


def place_for(path: str, interrupted: bool) -> pathlib.Path:
    """Where to write. Unfinished work goes beside a file that is there already."""
    wanted = free = pathlib.Path(path)
    numbers = itertools.count(1)
    while interrupted and free.exists():
        free = wanted.with_stem(f"{wanted.stem}-unfinished-{next(numbers)}")
    if free != wanted:
        print(f"warning: {wanted} is left as it is, and {free} is written", file=sys.stderr)
    return free


def save_plot(path: str | None, *panels: Callable[[Any], Any], interrupted: bool = False) -> None:
    """Draw each panel on axes of its own, side by side."""
    if path is not None:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(5.5 * len(panels), 4), layout="constrained")
        for place, panel in enumerate(panels, 1):
            panel(figure.add_subplot(1, len(panels), place))
        save = functools.partial(figure.savefig, dpi=120, format=pathlib.Path(path).suffix[1:])
        write_atomically(place_for(path, interrupted), save)
