"""Read off a trail how rare its states are.

For a chain that steps by one, π(x + 1)/π(x) is the chance of a step up from x over that of a step
down from x + 1. The same ratio of mean rises and falls, per typical step, gives the slope of
-log π along any height. It is exact for one number that steps by one, and rough otherwise.
"""

import numpy as np

from rarejax.estimators.scouting.walk import Trail

_CROWD = 24  # samples in a cell, enough to tell the sign of a drift from two draws each
_STEEPEST = 40.0  # the depth of one step that is never seen to be taken back
_ENDLESS = 1e300  # the depth past a height that overflowed
_FAR_DRAW = 0.01  # the share of a draw that ordinary steps say nothing about


def _cells(heights: np.ndarray) -> np.ndarray:
    """The cell of each height: its own if heights are whole and recur, or else that of a crowd."""
    whole, low = (heights == np.floor(heights)).all(), heights.min()
    if whole and heights.max() - low < len(heights) // 2:  # which needs no sorting
        places = (heights - low).astype(int)
        return np.cumsum(np.bincount(places) > 0)[places] - 1
    _, places, counts = np.unique(heights, return_inverse=True, return_counts=True)
    if whole and len(counts) <= len(heights) // 2:
        return places
    crowds = (np.cumsum(counts) - counts) // _CROWD
    return np.cumsum(np.diff(crowds, prepend=0) > 0)[places]


def _slopes(heights: np.ndarray, moments: np.ndarray, drawn: bool) -> tuple[np.ndarray, np.ndarray]:
    """Cells of height, and the depth of each."""
    counts = np.bincount(cells := _cells(heights))
    centres, up, down, square = (np.bincount(cells, x) / counts for x in (heights, *moments))
    with np.errstate(all="ignore"):
        sizes = np.where(up + down > 0, square / (up + down), np.inf)
        step = np.minimum(sizes[:-1], sizes[1:])
        ratio = np.clip(np.nan_to_num(np.log(down[1:] / up[:-1])), -_STEEPEST, _STEEPEST)
        slopes = ratio / step
        if drawn:
            # Under a strong pull the fall is no measure of a step up, but the noise's spread is.
            pull = np.nan_to_num((down - up) / (square - (down - up) ** 2), posinf=0, neginf=0)
            slopes = np.where(
                slopes > 0, np.maximum(slopes, np.minimum(pull[:-1], pull[1:])), slopes
            )
        return centres, np.append(0, np.cumsum(slopes * np.diff(centres)))


def depths(trail: Trail, groups: np.ndarray, drawn: bool) -> np.ndarray:
    """-log of each state's probability over that of the state that its scout started from.

    Scouts of one group share a heading. `drawn` says that their steps came from two draws.
    """
    seen = np.array([own.T for own in (trail.heights, trail.up, trail.down, trail.square)])
    seen = (seen if np.isfinite(seen).all() else np.nan_to_num(seen)).astype(float)
    found = np.zeros(trail.heights.shape)
    for group in np.unique(groups):
        own = seen[:, groups == group]
        cells = _slopes(own[0].ravel(), own[1:].reshape(3, -1), drawn)
        found[:, groups == group] = np.interp(own[0], *cells).T
    found = np.where(np.isnan(found), _ENDLESS, found).clip(-_ENDLESS, _ENDLESS)
    # One leap, as from a heavy tail, is no rarer than its own draw.
    with np.errstate(divide="ignore"):
        surprise = -np.log(trail.share[:-1].astype(float))
    leap = (trail.share[:-1] < _FAR_DRAW) | (not drawn)
    steps = np.minimum(np.diff(found, axis=0), np.where(leap, 4 / 3 * surprise + 2, np.inf))
    return np.concatenate([np.zeros_like(found[:1]), np.cumsum(steps, axis=0)])
