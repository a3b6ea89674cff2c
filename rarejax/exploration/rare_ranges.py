"""Find the rare ranges of each draw, for the joint child of `engine/joint_draws.py`.

One draw at a time is moved toward an end of its range, until a comparison flips or the draw gives
another outcome. The draws are taken as normal scores, so a depth is in standard deviations.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from rarejax.core.pytree import PyTree
from rarejax.engine.job import Job
from rarejax.engine.joint_draws import FEWEST_AT_ONCE, RareRanges
from rarejax.exploration.trial_steps import POINTS, has_many_draws, trial_work, try_steps
from rarejax.markov import noise as noises
from rarejax.markov.problem import Problem

_SHALLOWEST = -ndtri(1 / 8)  # a range that is likelier than this is not rare
_DEEPEST = -ndtri(1e-14)  # which is what a uniform resolves
_BISECTIONS = 10  # which give the chance of a range to 5%
# A draw may matter only once others are rare, so the later rounds begin with those that are known.
_ROUNDS = 3
_MOST_TRIALS = _ROUNDS * (1 + 2 * (2 + _BISECTIONS))
# Thresholds whose chances lie within this factor share a range.
_ALIKE = 4


async def _thresholds(
    problem: Problem, states: PyTree, points: np.ndarray, job: Job, generator: np.random.Generator
) -> np.ndarray:
    """By end, point and entry, the depth just short of one of its flips, or NaN if it has none."""

    async def sides(scores: np.ndarray | float) -> np.ndarray:
        """By point and entry, how all comparisons come out once that entry has this score."""
        shifts = (scores - points)[..., None] * np.eye(points.shape[1])
        trial = await try_steps(problem, states, points, shifts, job)
        outcomes = np.diagonal(trial.outcomes[:, 1:], axis1=1, axis2=2)[..., None]
        return np.concatenate([np.sign(np.nan_to_num(trial.margins[:, 1:])), outcomes], axis=-1)

    at_the_median, found = await sides(0.0), np.full((2, *points.shape), np.nan)
    for end, sign in enumerate((-1, 1)):
        usual = await sides(sign * _SHALLOWEST)
        flips = (usual == at_the_median) & (usual != await sides(sign * _DEEPEST))
        if not flips.any():
            continue
        watched = (flips * generator.random(flips.shape, np.float32)).argmax(axis=-1)[..., None]
        short, beyond = np.full(points.shape, _SHALLOWEST), np.full(points.shape, _DEEPEST)
        for _ in range(_BISECTIONS):
            middle = (short + beyond) / 2
            flipped = np.take_along_axis(usual != await sides(sign * middle), watched, -1)[..., 0]
            short, beyond = np.where(flipped, short, middle), np.where(flipped, middle, beyond)
        found[end] = np.where(flips.any(axis=-1), short, np.nan)
    return found


def _ranges(depths: np.ndarray) -> RareRanges:
    """At each end of each entry, one range for its deepest threshold and one for all the others."""
    tails = np.nan_to_num(ndtr(-depths))
    least = np.where(tails > 0, tails, np.inf).min(axis=1, keepdims=True)
    inner, outer = np.where(tails <= _ALIKE * least, tails, 0).max(axis=1), tails.max(axis=1)
    by_range = lambda *edges: np.stack(edges, axis=1).reshape(4, -1).T.astype(np.float32)
    return RareRanges(by_range(0 * inner, inner), by_range(inner, outer))


async def find_rare_ranges(problem: Problem, states: PyTree, job: Job) -> RareRanges | None:
    """None if too few draws have one. `states` are visible ones."""
    if not has_many_draws(problem) or job.left < 2 * _MOST_TRIALS * trial_work(problem):
        return None
    generator, entries = np.random.default_rng(0), noises.entries(problem.model.innermost.noise)
    points = generator.standard_normal((POINTS, entries))
    depths, known = np.zeros((2, 0, entries)), 0
    for _ in range(_ROUNDS):
        found = await _thresholds(problem, states, points, job, generator)
        depths = np.concatenate([depths, found], axis=1)
        before, known = known, np.isfinite(depths).any(axis=(0, 1)).sum()
        if known in (before, entries):
            break
        for sign, at_this_end in zip((-1, 1), found, strict=True):
            is_moved = np.isfinite(at_this_end) & (generator.random(points.shape) < 3 / 4)
            points = np.where(is_moved, sign * (at_this_end + 1 / 4), points)
    return _ranges(depths) if known >= FEWEST_AT_ONCE else None
