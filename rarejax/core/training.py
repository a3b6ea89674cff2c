"""What the learners return."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from rarejax.core.pytree import PyTree


class History(NamedTuple):
    """Training as it went on. Every array has the runs first and the checkpoints second.

    Attributes:
        steps: the transitions that each run had computed.
        params: its parameters.
        reward: the mean reward that it saw since the last checkpoint; NaN where it measured none.
    """

    steps: np.ndarray
    params: PyTree
    reward: np.ndarray


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Training:
    """Independent runs of a learner. Arrays have one row for each run.

    Attributes:
        params: the final parameters.
        reward: their average reward: exact where the model allows, else from a fresh simulation.
        steps: the transitions computed by all runs together, in training.
        method: the learner.
        stopped: for each run, why it was stopped early, or None.
        warnings: what should be known before the result is used.
        seconds: the time taken, compilation included.
        history: see `History`.
        details: the learner's own arrays.
    """

    params: PyTree
    reward: np.ndarray
    steps: int
    method: str
    stopped: list[str | None]
    warnings: list[str]
    seconds: float
    history: History
    details: dict[str, Any]

    def __repr__(self) -> str:
        return (
            f"Training({self.method}, {len(self.reward)} runs, median reward "
            f"{np.median(np.nan_to_num(self.reward, nan=-np.inf)):.4g}, {self.steps:.3g} steps)"
        )


class Gradient(NamedTuple):
    """An estimate of the gradient of a reward.

    Attributes:
        value: a pytree like the parameters.
        stderr: the standard error of each entry.
        reward: the mean reward seen; NaN where it was not measured.
        steps: the transitions computed.
    """

    value: PyTree
    stderr: PyTree
    reward: Any
    steps: Any
