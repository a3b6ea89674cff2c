"""What all plots share. Matplotlib is imported only when one is drawn."""

from typing import Any


def axes(ax: Any, **labels: Any) -> Any:
    """The given axes or new ones, labelled."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6, 4), layout="constrained")[1]
    ax.set(**labels)
    if "transitions" in ax.get_xlabel() and ax.get_xscale() == "linear":
        ax.ticklabel_format(axis="x", scilimits=(0, 4))
    ax.grid(alpha=0.25)
    return ax


def mark_exact(ax: Any, value: float | None, label: str = "exact") -> None:
    """A dashed line at a reference value, and the legend."""
    if value is not None:
        ax.axhline(value, color="black", linestyle="--", linewidth=1, label=label)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
