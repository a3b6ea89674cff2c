"""Find the rare ranges of each draw, for the joint child of `engine/joint_draws.py`.

One draw at a time is moved toward an end of its range, until a comparison flips or the draw gives
another outcome. The draws are taken as normal scores, so a depth is in standard deviations.

A draw may matter only once others are rare, as in `lifetimes.max() < 1e-3`. So this is repeated
from values of the noise that have just enough draws far out for one more to decide.

The rare ranges that lie at neither end come from `scans.py`.
"""

import itertools
import math
from statistics import NormalDist

import numpy as np

from rarejax.core import rows
from rarejax.core.pytree import PyTree
from rarejax.engine.job import Job
from rarejax.engine.joint_draws import RareRanges, chances_of_sizes
from rarejax.exploration.scans import scan_for_windows
from rarejax.exploration.trial_steps import DEEPEST_SCORE, POINTS, Trial, trial_work, try_steps
from rarejax.markov import noise as noises
from rarejax.markov.problem import Problem

_SHALLOWEST = -NormalDist().inv_cdf(1 / 8)  # a range that is likelier than this is not rare
# This many bisections give the chance of a range to 5%.
_BISECTIONS = 10
# A bound on the calls of `try_steps` that are made here, for checking that the budget has room.
_MOST_TRIALS = 128
# Thresholds whose chances lie within this factor share a range.
_ALIKE = 2
# The most ranges at one end of a draw, since each makes the others less often picked. Where there
# would be more, thresholds that lie further apart are merged too.
_MOST_RANGES = 4
_ENDS = (-1, 1)


def _signs(trial: Trial) -> np.ndarray:
    """How each comparison comes out, by point and shift. The unshifted step comes first."""
    return np.sign(np.nan_to_num(trial.margins))


class _Prober:
    """Tries steps from some visible states. Arrays of scores are by point and entry."""

    def __init__(self, problem: Problem, states: PyTree, job: Job) -> None:
        self._problem, self._states, self._job = problem, states, job
        self._generator = np.random.default_rng(0)
        self._shape = POINTS, noises.entries(problem.model.innermost.noise)
        self.usual_points = self._generator.standard_normal(self._shape)

    async def _try(self, points: np.ndarray, shifts: np.ndarray) -> Trial:
        return await try_steps(self._problem, self._states, points, shifts, self._job)

    async def _results(self, points: np.ndarray, scores: np.ndarray | float) -> np.ndarray:
        """By point and entry, the `_signs` and the entry's outcome, once it alone has its score."""
        trial = await self._try(points, (scores - points)[..., None] * np.eye(points.shape[1]))
        outcomes = np.diagonal(trial.outcomes[:, 1:], axis1=1, axis2=2)[..., None]
        return np.concatenate([_signs(trial)[:, 1:], outcomes], axis=-1)

    async def thresholds(self, points: np.ndarray, start: np.ndarray | float) -> np.ndarray:
        """By end, point and entry, the depth just short of a change beyond `start`, or NaN."""
        at_the_median, found = await self._results(points, 0.0), np.full((2, *points.shape), np.nan)
        for end, sign in enumerate(_ENDS):
            short, beyond = np.full(points.shape, start), np.full(points.shape, DEEPEST_SCORE)
            # What changes on the way to the rare part, such as a random integer, is not watched.
            before = await self._results(points, sign * _SHALLOWEST)
            is_steady = at_the_median == before
            if (short > _SHALLOWEST).any():
                before = await self._results(points, sign * short)
            changes = is_steady & (before != await self._results(points, sign * beyond))
            if not changes.any():
                continue
            watched = rows.any_of(changes, self._generator)
            for _ in range(_BISECTIONS):
                middle = (short + beyond) / 2
                differs = before != await self._results(points, sign * middle)
                changed = np.take_along_axis(differs, watched, -1)[..., 0]
                short, beyond = np.where(changed, short, middle), np.where(changed, middle, beyond)
            found[end] = np.where(changes.any(axis=-1), short, np.nan)
        return found

    async def brinks(self, depths: np.ndarray) -> np.ndarray | None:
        """Points at which one more draw flips a comparison that none flips alone, or None.

        The draws are sent far out one after another in a random order, until such a comparison
        flips. A draw goes to the end at which `depths` has its thresholds, if that is just one.
        """
        points, generator = self.usual_points, self._generator
        ends = generator.choice(_ENDS, self._shape)
        ends[::3], ends[1::3] = _ENDS
        at_the_lower, at_the_upper = np.isfinite(depths).any(axis=1)
        ends = np.where(at_the_lower == at_the_upper, ends, np.where(at_the_lower, -1, 1))
        shifts, turns = ends * DEEPEST_SCORE - points, generator.random(self._shape).argsort(axis=1)

        async def flips(is_sent: np.ndarray) -> np.ndarray:
            signs = _signs(await self._try(points, shifts[:, None] * is_sent))
            return signs[:, 1:] != signs[:, :1]

        alone = (await flips(np.eye(points.shape[1]))).any(axis=1, keepdims=True)
        together = await flips(turns[:, None] <= np.arange(points.shape[1])[:, None]) & ~alone
        if not together.any():
            return None
        watched = rows.any_of(together.any(axis=1), generator)
        last_turn = np.take_along_axis(together, watched[:, None], -1).argmax(axis=1)
        # With the last draw sent, each that was sent decides. Without it, each of the others may.
        return points + shifts * (turns < last_turn + generator.integers(2, size=(POINTS, 1)))


def _beyond(depth: float) -> float:
    """The chance of a higher normal score."""
    return math.erfc(depth / math.sqrt(2)) / 2


def _edges(depths: np.ndarray, alike: float = _ALIKE) -> list[float]:
    """Of the thresholds at one end of one draw, those that begin a range, in rising order."""
    edges: list[float] = []
    for depth in np.unique(depths[np.isfinite(depths)]):
        if not edges or alike * _beyond(depth) < _beyond(edges[-1]):
            edges.append(depth)
    return edges if len(edges) <= _MOST_RANGES else _edges(depths, alike**2)


def _ranges_of_one_draw(depths: np.ndarray, windows: np.ndarray) -> list[tuple[float, ...]]:
    """The sign and the two edges of each range, from the lowest scores to the highest.

    `depths` has the thresholds by end and point. Intervals that overlap are cut at every edge.
    """
    rare = [(-math.inf, -depth) for depth in _edges(depths[0])]
    rare += [(depth, math.inf) for depth in _edges(depths[1])]
    rare += [(NormalDist().inv_cdf(low), NormalDist().inv_cdf(high)) for low, high in windows]
    ranges: list[tuple[float, ...]] = []
    for low, high in itertools.pairwise(np.unique(rare)):
        if any(start <= low and high <= end for start, end in rare):
            sign, far, near = (-1, -low, -high) if low < -high else (1, high, low)
            ranges.append((sign, _beyond(far), _beyond(near)))
    return ranges


async def _thresholds_at_the_ends(problem: Problem, states: PyTree, job: Job) -> np.ndarray:
    """By end, point and entry. A lone draw gets none, since the unlikely child covers its ends."""
    entries = noises.entries(problem.model.innermost.noise)
    if entries == 1 or job.left < 2 * _MOST_TRIALS * trial_work(problem):
        return np.empty((2, 0, entries))
    prober = _Prober(problem, states, job)
    depths = await prober.thresholds(prober.usual_points, _SHALLOWEST)
    if np.isfinite(depths).any():  # The first change of an outcome hides the later ones.
        starts = np.geomspace(_SHALLOWEST, DEEPEST_SCORE, POINTS + 2)[1:-1, None]
        depths = np.hstack([depths, await prober.thresholds(prober.usual_points, starts)])
    for _ in range(2):
        if (points := await prober.brinks(depths)) is not None:
            depths = np.hstack([depths, await prober.thresholds(points, _SHALLOWEST)])
    return depths


async def find_rare_ranges(problem: Problem, states: PyTree, job: Job) -> RareRanges | None:
    """None if the unlikely child covers them all. `states` are visible ones."""
    model = problem.model.innermost
    if model.knows_its_jumps or not noises.entries(model.noise):
        return None
    depths = await _thresholds_at_the_ends(problem, states, job)
    windows = await scan_for_windows(problem, states, job)
    by_entry = list(map(_ranges_of_one_draw, np.moveaxis(depths, -1, 0), windows))
    candidates, has_a_window = sum(map(bool, by_entry)), any(map(len, windows))
    if candidates < 2 and not has_a_window:
        return None
    table = np.zeros((len(by_entry), max(map(len, by_entry)), 3), np.float32)
    for row, ranges in zip(table, by_entry, strict=True):
        row[: len(ranges)] = np.reshape(ranges, (-1, 3))
    sizes = chances_of_sizes(len(by_entry), candidates, has_a_window)
    return RareRanges._make([*np.moveaxis(table, -1, 0).copy(), sizes])
