"""What the scripts share: the `--paper` flag, figures and tables."""

import pathlib
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

OUTPUT = pathlib.Path("figures")


def scale(quick: Any, paper: Any) -> Any:
    """The quick setting or, with `--paper` on the command line, the paper's."""
    return paper if "--paper" in sys.argv else quick


def panels(rows: int, columns: int, height: float = 3.6, **options: Any) -> tuple[Figure, Any]:
    """A figure and its axes, in a flat array."""
    figure = Figure(figsize=(4.8 * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options).ravel()


def legend_above(ax: Any) -> None:
    """The legend of `ax`, over its whole figure, where it hides no data."""
    ax.figure.legend(
        *ax.get_legend_handles_labels(), loc="outside upper center", ncols=4, fontsize="small"
    )


def with_bars(ax: Any, x: Any, runs: Any, **style: Any) -> None:
    """The mean of each row of `runs`, with a bar over the middle 80% of them."""
    (line,) = ax.plot(x, np.mean(runs, axis=1), marker=".", **style)
    ax.vlines(x, *np.quantile(runs, [0.1, 0.9], axis=1), color=line.get_color())


def save(figure: Figure, name: str) -> None:
    """Write `figures/NAME.png`."""
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / f"{name}.png", dpi=100)
    print(f"wrote {OUTPUT / name}.png", flush=True)


def row(cells: Iterable[Any], header: bool = False) -> None:
    """Print one row of a Markdown table."""
    cells = [f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells]
    print(f"| {' | '.join(cells)} |" + f"\n{'|---' * len(cells)}|" * header, flush=True)
