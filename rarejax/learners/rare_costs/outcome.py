"""Signs that a gradient cannot be trusted, or that a run has not got to the best parameters."""

import numpy as np

from rarejax.learners.score import Scores

_LEAST_RUNS, _LOPSIDED = 32, 0.6  # one of 32 normal runs has so much of the variance once in 1e5
_CLEAR, _DRIFT = 3.0, 0.02  # a change in burn-in: standard errors, and a share beyond those
_LAST = 4  # the last of so many parts of a run shows whether it still gains
_GAINS, _APART = 0.02, 0.05  # of the reward: in that part, and between two runs


def drifts(early: np.ndarray, late: np.ndarray) -> bool:
    """Whether two estimates of log E[s] by run and group clearly differ, if there are enough."""
    if len(late) < _LEAST_RUNS or not np.isfinite(top := np.maximum(early, late).max(axis=0)).all():
        return False
    early, late = np.exp(early - top), np.exp(late - top)
    noise = _CLEAR * (late - early).std(axis=0) / np.sqrt(len(late))
    return bool((abs((late - early).mean(axis=0)) > noise + _DRIFT * late.mean(axis=0)).any())


def lopsided(gradients: np.ndarray) -> list[str]:
    """For flat gradients by run."""
    scaled = gradients / max(np.abs(gradients).max(), 1e-300)
    squares = ((scaled - scaled.mean(axis=0)) ** 2).sum(axis=1)
    if len(squares) < _LEAST_RUNS or squares.max() <= _LOPSIDED * squares.sum():
        return []
    return [
        "one run has most of the variance, so a rare cost is too seldom seen for the standard "
        "error to be trusted: raise pairs and particles"
    ]


def unsettled(gradients: np.ndarray, path: np.ndarray, scores: Scores) -> list[str]:
    """The first two are by run, iteration and entry. The path has one more point."""
    found, runs, last = [], len(path), max(gradients.shape[1] // _LAST, 1)
    # Each step is judged by the gradient after it, whose noise it does not share.
    gains = (gradients[:, 1:] * np.diff(path[:, :-1], axis=1))[:, -last:].sum(axis=(1, 2))
    if (gaining := gains > _GAINS * np.abs(scores.reward)).any():
        found.append(
            f"{gaining.sum()} of {runs} runs were still improving at the end: raise iterations, or "
            "go on from these parameters"
        )
    best = np.nan_to_num(scores.interval[:, 0], nan=-np.inf).max()
    if (behind := scores.interval[:, 1] < best - _APART * abs(best)).any():
        found.append(
            f"the runs disagree: {behind.sum()} of {runs} ended well below the best reward, "
            f"{np.nanmax(scores.reward):.4g}. Keep the best run, or raise iterations"
        )
    return found
