"""The host loop that the learners share, and its record of each run."""

import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jax import Array

from rarejax.core import rows
from rarejax.core.progress import Progress
from rarejax.core.pytree import PyTree
from rarejax.core.result import announce
from rarejax.core.training import History, Training
from rarejax.learners.arguments import initial_params
from rarejax.learners.score import Scorer, Scores

_EVEN, _EARLY = 41, 30  # checkpoints: enough for a curve, and few enough to cost nothing
INTERRUPTED = "training was interrupted, and this is what it had so far"
_WORSE = 0.05  # of the reward at the start. Less may be the jitter of a run that began at its best

Doubts = Callable[[Scores], list[str]]
"""A learner's own warnings, given its final scores."""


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

    def path(self) -> np.ndarray:
        """The parameters by run, checkpoint and entry."""
        return np.stack([rows.flatten(own.params) for own in self._points], axis=1)

    def finish(
        self, method: str, scorer: Scorer | None, doubts: Doubts = lambda _: [], **details: Any
    ) -> Training:
        """Score the final parameters, if there is a scorer, and issue the warnings."""
        history, worse = rows.stack(self._points, axis=1), []
        scores = Scores(history.reward[:, -1], np.full((self.runs, 2), np.nan), [])
        with Progress(False) as scoring:  # so that Ctrl-C does not lose the parameters
            for latest in scorer.scores(self.params) if scorer else ():
                scores = latest
                if self.interrupted:
                    break
            if scorer and not self.interrupted:
                worse = self._losses(scorer, scores)
        interrupted = self.interrupted or scoring.interrupted
        notes = [INTERRUPTED] * interrupted + doubts(scores) + scores.doubts + worse
        if failed := [f"run {run}: {reason}" for run, reason in enumerate(self.stopped) if reason]:
            notes.append(
                f"{len(failed)} of {self.runs} runs were stopped ({'; '.join(failed[:3])}). "
                "Use smaller steps, or check the rewards for overflow"
            )
        announce(notes := list(dict.fromkeys(notes)))  # the learner and its score may agree on one
        outcome = self.params, scores.reward, int(self.steps.sum()), method, self.stopped, notes
        seconds = time.perf_counter() - self._began
        return Training(*outcome, seconds, history, details, interrupted, scores.interval)

    def _losses(self, scorer: Scorer, ends: Scores) -> list[str]:
        """The warning for runs that ended clearly worse than they began."""
        first, places = rows.distinct(self._points[0].params)
        for scores in scorer.scores(first):
            starts = rows.at(scores[:2], places)
            worse = ends.interval[:, 1] < starts[1][:, 0] - _WORSE * np.abs(starts[0])
            if not worse.any():  # a rare cost that is still unseen would make the start worse yet
                return []
        run = worse.argmax()
        return [
            f"{worse.sum()} of {self.runs} runs ended worse than they began: run {run} went from a "
            f"reward of {starts[0][run]:.4g} to {ends.reward[run]:.4g}. Its steps were too long, "
            "or its gradient was noisy or biased"
        ]
