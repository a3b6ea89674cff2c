"""What the scripts share: the `--paper` flag, figures and tables."""

import pathlib
import sys
from collections.abc import Iterable
from typing import Any

from matplotlib.figure import Figure

OUTPUT = pathlib.Path("figures")


def scale(quick: Any, paper: Any) -> Any:
    """The quick setting or, with `--paper` on the command line, the paper's."""
    return paper if "--paper" in sys.argv else quick


def panels(rows: int, columns: int, **options: Any) -> tuple[Figure, Any]:
    """A figure and its axes, in a flat array."""
    figure = Figure(figsize=(4.8 * columns, 3.6 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options).ravel()


def save(figure: Figure, name: str) -> None:
    """Write `figures/NAME.png`."""
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / f"{name}.png", dpi=100)
    print(f"wrote {OUTPUT / name}.png", flush=True)


def row(cells: Iterable[Any], header: bool = False) -> None:
    """Print one row of a Markdown table."""
    cells = [f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells]
    print(f"| {' | '.join(cells)} |" + f"\n{'|---' * len(cells)}|" * header, flush=True)
