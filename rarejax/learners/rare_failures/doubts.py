"""Signs that the values which were learned are not yet the true ones."""

from typing import Any

import numpy as np

_SCATTER = 0.1  # of the value: a standard deviation over runs at which one run says little
_DRIFT, _CLEAR = 0.005, 3.0  # of the value in the second half, and in standard errors
_FEW_VISITS = 10  # which leave much of the first value, 0, in a state's entry
_FEW_RARE = 100  # steps, which give the rare part of a value to 10%
_SHOWN = 5  # states that a message lists


def _drift(marks: np.ndarray, values: np.ndarray) -> float:
    """The mean change over the second half, if the runs or the checkpoints agree on it; else 0."""
    changes = np.diff(values[:, marks >= marks[-1] / 2], axis=1)
    each, in_turn = changes.sum(axis=1), changes.mean(axis=0)
    errors = [np.sqrt((in_turn**2).sum())]
    if len(each) > _FEW_VISITS:
        errors.append(each.std(ddof=1) / np.sqrt(len(each)))
    return float(each.mean()) * bool(abs(each.mean()) > _CLEAR * min(errors))


def doubts(
    method: str, marks: np.ndarray, values: np.ndarray, visits: Any, rare_steps: Any
) -> list[str]:
    """`values` are by run and checkpoint. The counts are those of a `Readout`, by run."""
    found, value = [], values[:, -1].mean()
    if len(values) > 1 and (spread := values[:, -1].std(ddof=1)) > _SCATTER * abs(value):
        found.append(
            f"the runs disagree: their values have a mean of {value:.4g} and a standard deviation "
            f"of {spread:.2g}. Raise steps, and use the mean of the runs"
        )
    if abs(drift := _drift(marks, values)) > _DRIFT * abs(value):
        found.append(
            f"the value still drifts, by {drift:.2g} over the second half of the steps: raise "
            "steps, or let the step size fall more slowly"
        )
    if visits is not None and len(states := np.flatnonzero(visits.min(axis=0) < _FEW_VISITS)):
        found.append(
            f"{len(states)} of {visits.shape[1]} states were unvisited or nearly so in some run "
            f"(first {states[:_SHOWN].tolist()}), so their values are not learned: raise steps, or "
            "lower num_states if they cannot be reached"
        )
    if rare_steps is not None and rare_steps[:, 1].any():
        seen = np.median(rare_steps[:, 0])
        remedy = "use reasa, or raise steps" if method == "td" else "raise steps"
        few = f"a run saw about {seen:.0f} rare steps, too few to give their part of the value"
        found += [f"{few}: {remedy}"] * bool(seen < _FEW_RARE)
    return found
