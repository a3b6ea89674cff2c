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
        interrupted: whether Ctrl-C ended the training.
        reward_interval: the two ends of a 95% interval for each `reward`. They are equal where it
            is exact, and NaN where there is no environment to simulate.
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
    interrupted: bool = False
    reward_interval: Any = None

    def __repr__(self) -> str:
        return (
            f"Training({self.method}, {len(self.reward)} runs, median reward "
            f"{np.median(np.nan_to_num(self.reward, nan=-np.inf)):.4g}, {self.steps:.3g} steps)"
        )


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Evaluation:
    """Independent runs of a learner of values. Arrays have one row for each run.

    Attributes:
        value: the value of the initial state; NaN for a run that diverged.
        weights: the value of each state of a table, or the weight of each feature.
        proposal: ε̂, the chance at which rare steps are sampled from the initial state.
        proposals: for a table, ε̂ in each state as it was last used; else None.
        steps: the transitions computed by all runs together.
        method: "td", "asa" or "reasa".
        warnings: what should be known before the result is used.
        seconds: the time taken, without compilation.
        checkpoints: the steps that each run had taken at each checkpoint.
        value_history: `value` at each checkpoint.
        proposal_history: `proposal` at each checkpoint.
        interrupted: whether Ctrl-C ended the training.
    """

    value: np.ndarray
    weights: np.ndarray
    proposal: np.ndarray
    proposals: np.ndarray | None
    steps: int
    method: str
    warnings: list[str]
    seconds: float
    checkpoints: np.ndarray
    value_history: np.ndarray
    proposal_history: np.ndarray
    interrupted: bool = False

    def __repr__(self) -> str:
        return (
            f"Evaluation({self.method}, {len(self.value)} runs, "
            f"mean value {self.value.mean():.6g}, {self.steps:.3g} steps)"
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
