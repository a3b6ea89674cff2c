"""Pictures of sweeps and comparisons."""

import itertools
from typing import Any

import numpy as np

from rarejax.plots.axes import axes, mark_exact
from rarejax.studies.dataset import field


def sweep(result: Any, ax: Any = None, *, x: str | None = None) -> Any:
    """A sweep's values against one parameter, by default the one with the most values.

    Each combination of the others has a line, through the mean over seeds. The bars are the
    estimates' intervals.
    """
    named = lambda own: field(result, own)
    name = next((own for own in map(named, ("value", "reward")) if own in result.data_vars), None)
    names = [own for own in result[named("error")].dims if own != "seed"]
    if name is None or not names or (x is not None and x not in names):
        raise ValueError(f"this plot needs a value or a reward, and x among the parameters {names}")
    x = x or max(names, key=result.sizes.get)
    others = [own for own in names if own != x and result.sizes[own] > 1]
    positive = bool((result[name] > 0).any() and not (result[name] < 0).any())
    ax = axes(ax, xlabel=x, ylabel=name, yscale="log" if positive else "linear")
    combinations = list(itertools.product(*(result[own].values for own in others)))
    for values in combinations:
        line = result.sel(dict(zip(others, values, strict=True)))
        rows = lambda own, line=line: line[own].transpose(x, ...).values.reshape(line.sizes[x], -1)
        count = rows(name).shape[1]
        if named("high") in line.data_vars:
            bars = (rows(named("high")) - rows(name)).mean(axis=1)
        else:
            bars = 2 * rows(name).std(axis=1)
        bars = np.where(np.isfinite(bars), bars / count**0.5, np.nan)
        label = ", ".join(f"{own} {value}" for own, value in zip(others, values, strict=True))
        shown = label if len(combinations) <= 10 else None  # after which the colours repeat
        ax.errorbar(line[x], rows(name).mean(axis=1), bars, marker=".", label=shown)
    mark_exact(ax, None)
    return ax


def comparison(result: Any, ax: Any = None) -> Any:
    """Every run of each method over the reference, with their mean and two standard errors."""
    ax = axes(ax, ylabel="estimate / reference")
    for i, method in enumerate(result["method"].values):
        own = result.sel({"method": method})
        ratios = own["estimates"].values / result.attrs["reference"]
        ax.plot(i + np.linspace(-0.2, 0.2, len(ratios)), ratios, ".", alpha=0.7)
        bias, stderr = float(own["bias"]), float(own["bias_stderr"])
        ax.errorbar(i + 0.3, 1 + bias, 2 * stderr, color="black", marker="_")
    ax.set_xticks(range(result.sizes["method"]), result["method"].values)
    mark_exact(ax, 1, "reference")
    return ax
