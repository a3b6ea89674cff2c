"""The hint that a level toward a rare cost is learned from: where scouts met it, seen from home."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import rows
from rarejax.core.pytree import PyTree, struct
from rarejax.learners.guidance.scouts import Report
from rarejax.markov.problem import MOST_COORDINATES, Routed

ASTRAY = 0.1
"""The share of the costly states that a level may miss. Loaded dice put some anywhere."""
_TRIES, _PASSES = 8, 16  # of k-means, which settles in about ten passes but not always at its best
_ALIKE = 0.8  # the cosine above which two directions are one route


@struct
class Directions(Routed):
    """A linear route for each way to the cost. Its states are those of `learned._Paying`."""

    slopes: Any
    """By route and number of the state."""
    offsets: Any
    top: Any
    """Above every costly state, for one that has just paid."""

    def routes(self, state: PyTree) -> Array:
        return (rows.numbers(state[0]) * self.slopes).sum(axis=1) - self.offsets

    def coordinates(self, state: PyTree, in_event: Array) -> Array:
        routes = self.routes(state)
        return jnp.where(in_event & (routes >= routes.max()), self.top, routes)

    def misses(self, report: Report) -> bool:
        """Whether many of the costly states look as common as the highest of the common ones."""
        common, costly = (own @ self.slopes.T for own in (report.common, report.costly))
        low = (costly < np.quantile(common, 1 - ASTRAY, axis=0)).all(axis=1)
        return bool((low & report.uncommon).mean() > ASTRAY)


def hints(report: Report) -> Iterator[Directions]:
    """One direction, unless that clearly misses, and then one for each cluster of costly states."""
    if not (single := _toward([report.costly], report)).misses(report):
        yield single
    labels = _clusters(_unit(report.offsets(report.costly)))
    yield _toward([report.costly[labels == own] for own in np.unique(labels)], report)


def _toward(groups: list[np.ndarray], report: Report) -> Directions:
    """Fisher's direction to each group, scaled so that a usual step moves a route by 1 at most."""
    home, slopes = np.median(report.common, axis=0), []
    for own in groups:
        spread = report.common.var(axis=0) + own.var(axis=0) + report.strides**2 / 4
        slope = (np.median(own, axis=0) - home) / np.where(spread > 0, spread, np.inf)
        slopes.append((slope := np.nan_to_num(slope)) / (np.abs(slope * report.strides).max() or 1))
    matrix = np.array(slopes, np.float32)
    top = ((report.costly - home) @ matrix.T).max() + 1
    return Directions(matrix, (matrix @ home).astype(np.float32), np.float32(top))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30)


def _clusters(points: np.ndarray) -> np.ndarray:
    """A label for each unit vector, by k-means on the sphere."""

    def settled(first: int) -> np.ndarray:
        centres = points[first : first + 1]
        while len(centres) < MOST_COORDINATES:
            centres = np.vstack([centres, points[(points @ centres.T).max(axis=1).argmin()]])
        for _ in range(_PASSES):
            labels = (points @ centres.T).argmax(axis=1)
            centres = _unit(np.eye(MOST_COORDINATES)[labels].T @ points)
        return centres

    tries = map(settled, range(min(_TRIES, len(points))))
    centres = max(tries, key=lambda own: (points @ own.T).max(axis=1).sum())
    repeats = np.triu(centres @ centres.T > _ALIKE, 1).any(axis=0)
    return (points @ centres[~repeats].T).argmax(axis=1)
