"""The host loop that the learners share, and its record of each run."""

import time
from collections.abc import Iterable
from typing import Any

import numpy as np
from jax import Array

from rarejax.core import rows
from rarejax.core.progress import Progress
from rarejax.core.pytree import PyTree
from rarejax.core.result import announce
from rarejax.core.stream import streams
from rarejax.core.training import History, Training
from rarejax.learners.arguments import initial_params
from rarejax.learners.score import scores

_SCORE = 1002  # tags the streams for the final score, apart from those of training
_EVEN, _EARLY = 41, 30  # checkpoints: enough for a curve, and few enough to cost nothing
INTERRUPTED = "training was interrupted, and this is what it had so far"
_DRIFTS = "the final reward still drifts: the chain is not stable under this policy, or is slow"


def checkpoints(steps: int) -> np.ndarray:
    """Steps from 0 to `steps` that are well spread on both a linear and a logarithmic axis."""
    marks = np.r_[np.linspace(0, steps, _EVEN), np.geomspace(1, steps, _EARLY)]
    return np.unique(marks.round().astype(np.int64))


def follow(rounds: Iterable[int], total: int, progress: bool) -> bool:
    """Run a learner that yields how far each round got. Returns whether Ctrl-C ended it."""
    with Progress(progress, total=total) as bar:
        for count in rounds:
            bar.update(count)
    return bar.interrupted


class Log:
    """Independent runs as they train, from `params` or from draws of it."""

    def __init__(self, params: Any, key: Array, runs: int) -> None:
        self.key, self._began = key, time.perf_counter()
        self.params = initial_params(params, key, runs)
        self.runs, self.first = rows.count(self.params), rows.at(self.params, 0)
        self.steps, self.interrupted = np.zeros(self.runs, np.int64), False
        self.stopped: list[str | None] = [None] * self.runs
        self._points: list[History] = []
        self.record(self.params)

    @property
    def active(self) -> np.ndarray:
        """For each run, whether it goes on."""
        return np.array([reason is None for reason in self.stopped])

    def stop(self, failed: np.ndarray, reason: str) -> None:
        """End the flagged runs, which keep their last finite parameters."""
        for run in np.flatnonzero(failed & self.active):
            self.stopped[run] = f"{reason} after {self.steps[run]:,} steps"

    def record(self, params: PyTree, reward: Any = np.nan) -> None:
        """Add a checkpoint."""
        self.params = params
        self._points.append(History(self.steps.copy(), params, reward + np.zeros(self.runs)))

    def finish(
        self, method: str, env: Any, policy: Any, doubts: Iterable[str] = (), **details: Any
    ) -> Training:
        """Score the final parameters, unless there is no environment, and issue the warnings."""
        history, drifts = rows.stack(self._points, axis=1), False
        reward, sources = history.reward[:, -1], streams(self.key, self.runs, _SCORE)
        with Progress(False) as scoring:  # so that Ctrl-C does not lose the parameters
            for latest in () if env is None else scores(env, policy, self.params, sources):
                reward, drifts = latest
                if self.interrupted or not drifts:
                    break
        interrupted = self.interrupted or scoring.interrupted
        notes = [INTERRUPTED] * interrupted + list(doubts) + [_DRIFTS] * bool(drifts)
        if failed := [f"run {run}: {reason}" for run, reason in enumerate(self.stopped) if reason]:
            notes.append(
                f"{len(failed)} of {self.runs} runs were stopped ({'; '.join(failed[:3])}). "
                "Use smaller steps, or check the rewards for overflow"
            )
        announce(notes)
        outcome = self.params, reward, int(self.steps.sum()), method, self.stopped, notes
        seconds = time.perf_counter() - self._began
        return Training(*outcome, seconds, history, details, interrupted)
