"""Bins over a level: sorted edges for each coordinate, and every combination of their cells.

Routes are not combined. A particle goes to its cell on the route along which it has got deepest.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core.pytree import static_field, struct
from rarejax.engine import loops
from rarejax.engine.lockstep import take
from rarejax.engine.serving.hardware import accelerated

_GRID = 1024  # least cells of the table, which stays in the cache and leaves little to bisect
_LARGE = 2**20  # an integer level that leaves float32 too little room above it


class _Axis(NamedTuple):
    """One coordinate: a table over an even grid finds the cell, and bisection finishes the job."""

    base: Any
    """Where an integer level is measured from, since a large one would not fit in a float."""
    edges: Any
    origin: Any
    density: Any
    table: Any
    bisections: Any
    stride: Any

    @staticmethod
    def build(edges: np.ndarray, stride: int, capacity: int, whole: bool) -> "_Axis":
        large = whole and len(edges) and abs(edges[0]) > _LARGE
        base = int(np.clip(edges[0], -(2**31), 2**31 - 1)) if large else 0
        edges = edges - base
        low, high = (edges[0], edges[-1]) if len(edges) else (0.0, 0.0)
        cells = max(_GRID, capacity)
        exact = whole and high - low < cells - 3
        spacing = 1.0 if exact or high == low else (high - low) / (cells - 3)
        origin = np.ceil(low) - 1 if exact else low - spacing
        grid = origin + spacing * np.arange(cells + 1)
        slack = 0 if exact else spacing / 4  # for rounding in the position on the grid
        table = np.searchsorted(edges, grid[:-1] - slack, side="right")
        crowd = np.searchsorted(edges, grid[1:] + slack, side="right") - table
        bisections = 0 if exact else int(crowd.max()).bit_length()
        if bisections and accelerated():  # so that all edges share one compilation
            bisections = capacity.bit_length()
        padded = np.concatenate([edges, np.full(3 * capacity - len(edges), np.nan)])
        integers = table.astype(np.int32), loops.length(bisections), np.int32(stride)
        return _Axis(np.int32(base), padded, np.float64(origin), np.float64(1 / spacing), *integers)

    def cell(self, level: Array) -> Array:
        level = (level - self.base).astype(float)
        place = jnp.clip((level - self.origin) * self.density, 0, len(self.table) - 1).astype(
            np.int32
        )

        def bisect(i: Array, cell: Array) -> Array:
            span = 1 << (self.bisections - 1 - i).astype(np.int32)
            reached = take(jnp.asarray(self.edges), cell + span - 1) <= level
            return jnp.where(reached, cell + span, cell)

        start = take(jnp.asarray(self.table), place)
        return lax.fori_loop(0, self.bisections, bisect, start)


@struct
class Bins:
    """Edges padded to a fixed size, so that moving them compiles nothing.

    A level belongs to the cell numbered by how many edges it has reached.
    """

    axes: tuple[_Axis, ...]
    capacity: int = static_field()
    depths: Any = None
    """For routes, the depth of each bin. An axis's `stride` is then its first bin."""

    @staticmethod
    def build(
        edges: Sequence[np.ndarray],
        capacity: int,
        whole: bool,
        depths: Sequence[np.ndarray] | None = None,
    ) -> "Bins":
        """Pack the edges of each coordinate. `whole` says that the level is an integer.

        `depths` makes the coordinates routes, and has the depth of each of their edges.
        """
        cells = [len(own) + 1 for own in edges]
        assert count_bins(edges, depths is not None) <= capacity
        stride = lambda i: math.prod(cells[i + 1 :]) if depths is None else sum(cells[:i])
        axes = tuple(_Axis.build(own, stride(i), capacity, whole) for i, own in enumerate(edges))
        if depths is None:
            return Bins(axes, capacity)
        table = np.concatenate([np.append(0.0, own) for own in depths])
        return Bins(axes, capacity, np.pad(table, (0, capacity - len(table))))

    @property
    def count(self) -> int:
        """How many bins the edges make."""
        edges = [axis.edges[np.isfinite(axis.edges)] for axis in self.axes]
        return count_bins(edges, self.depths is not None)

    def locate(self, levels: Sequence[Array]) -> Array:
        """The bin of each lane, from each coordinate of its level."""
        pairs = list(zip(self.axes, levels, strict=True))
        if self.depths is None:
            parts = [axis.cell(x) * axis.stride for axis, x in pairs]
            return sum(parts[1:], parts[0])
        depth = lambda bins: take(jnp.asarray(self.depths), bins)
        deeper = lambda old, new: jnp.where(depth(new) > depth(old), new, old)
        return functools.reduce(deeper, [axis.cell(x) + axis.stride for axis, x in pairs])


def count_bins(edges: Sequence[np.ndarray], routed: bool) -> int:
    """How many bins these edges make."""
    cells = [len(own) + 1 for own in edges]
    return sum(cells) if routed else math.prod(cells)


def parse_edges(bins: Any, coordinates: int) -> list[np.ndarray]:
    """Check the user's edges: one rising sequence, or one for each coordinate of the level."""
    try:
        nested = np.ndim(bins[0]) == 1
        edges = [np.asarray(own, float) for own in (bins if nested else [bins])]
    except (TypeError, IndexError, ValueError):
        raise TypeError(f"bins must be a sequence of edges, got {bins!r}") from None
    if len(edges) != coordinates:
        raise ValueError(
            f"bins must give edges for each of the level's {coordinates} coordinates, "
            f"got {len(edges)}"
        )
    for own in edges:
        if not np.isfinite(own).all() or (np.diff(own) <= 0).any():
            raise ValueError(f"the edges in bins must be finite and rising, got {own.tolist()}")
    return edges
