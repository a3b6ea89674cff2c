"""The bins of the search.

Each quantity is cut into bands, and a cell is one band at one height of the level. So a particle
lies in one cell for each quantity, and its bin is the lightest of them. The count of bins then
grows with the count of quantities, and not exponentially in it. One more row of cells is for
particles that are unusual in several respects at once, such as three parts that are all down.

A cell is known by its heaviest particle, whose weight also stands for the cell's. Any rule for the
bins leaves the ensemble unbiased, so all this is a matter of variance alone.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core.precision import float_dtype
from rarejax.engine import prefix
from rarejax.engine.lockstep import take
from rarejax.engine.serving.hardware import accelerated
from rarejax.exploration.quantities import HEIGHT

# The most heights, and the most bands of a quantity at each.
BANDS = 48
MOST_BANDS = 8 * BANDS  # those of a quantity that is taken alone
# Bands are even within this many standard deviations of the median, and grow wider beyond.
_EVEN_WITHIN = 16
# A cell that is this much lighter than its height, in natural logarithms, counts as unusual.
_UNUSUAL = 4.0
NO_WEIGHT = -1e4  # stands for the logarithm of zero


class Bands(NamedTuple):
    """The bands of each quantity. Every field is an array with an entry for each."""

    centre: Any
    """The median, which has a band of its own, so that any change of a constant shows."""
    scale: Any
    lowest: Any
    """Where the first band begins, on the scale of `compress`."""
    density: Any
    """Bands in a unit of that scale."""
    count: Any

    @staticmethod
    def fit(
        values: np.ndarray, log_weights: np.ndarray, floor: float, count: int, spare: float
    ) -> "Bands":
        """So many bands over the particles above `floor`, and a share `spare` of that beyond."""
        weights = np.exp(log_weights - np.logaddexp.reduce(log_weights))
        # The bulk is drawn by weight, so that no light particle far out sets the scale.
        points = (np.arange(BANDS) + 0.5) / BANDS
        bulk = np.sort(values[:, np.searchsorted(np.cumsum(weights), points)], axis=1)
        centre = bulk[:, BANDS // 2]
        away = values[:, log_weights >= min(floor, log_weights.max())] - centre[:, None]
        nearest = np.where(away != 0, np.abs(away), np.inf).min(axis=1)
        unit = np.maximum(bulk.std(axis=1), np.where(np.isfinite(nearest), nearest, 1))
        scale = _EVEN_WITHIN * unit
        low, high = (compress(ends / scale, np) for ends in (away.min(axis=1), away.max(axis=1)))
        room = spare * np.maximum(high - low, 2 * unit / scale)
        low, high = low - room * (low < 0) - room / 4, high + room * (high > 0) + room / 4
        density = (count - 3) / np.maximum(high - low, unit / scale)
        fields = centre, scale, low - 0.5 / density, density, np.full(len(centre), count)
        # The median must stay one of the values, so it keeps their precision.
        return Bands._make(np.asarray(x, float_dtype()) for x in fields)

    @property
    def unit(self) -> Any:
        """The standard deviation of the bulk or, if that is larger, the least step from it."""
        return self.scale / _EVEN_WITHIN

    def edges(self) -> np.ndarray:
        """Those between the bands of one quantity."""
        return self.value_at(np.arange(1, self.count - 2))

    def position(self, values: Any, xp: Any = jnp) -> Any:
        """In bands from the first one's edge. The fields must broadcast with the values."""
        return (compress((values - self.centre) / self.scale, xp) - self.lowest) * self.density

    def value_at(self, positions: np.ndarray) -> np.ndarray:
        """The inverse of `position`, on the host."""
        compressed = self.lowest + positions / self.density
        return self.centre + self.scale * np.sign(compressed) * np.expm1(np.abs(compressed))

    def locate(self, values: Any, xp: Any = jnp) -> Any:
        """The band of each value."""
        place = xp.clip(xp.floor(self.position(values, xp)), 0, self.count - 3)
        band = place + 1 + xp.sign(values - self.centre)
        return xp.where(band >= 0, band, 0).astype(np.int32)  # NaN has the first


def compress(away: Any, xp: Any) -> Any:
    """Nearly the same below 1, and the logarithm far above, as a heavy tail needs."""
    return xp.sign(away) * xp.log1p(xp.abs(away))


class Cells(NamedTuple):
    """All that decides the bins. It is data, so changing it compiles nothing."""

    bands: Bands
    heights: Bands
    """Those of the level, with one number in each field."""
    height_count: Any
    """1 if the quantities are taken alone."""
    order: Any
    """The rows of the quantities, those in use first."""
    in_use: Any
    floor: Any
    """Particles whose log weight is below this share the cells of the lowest height."""
    deepest: Any
    """Those below this share one bin."""


def least_log_weight(lanes: int) -> float:
    """The least that a key of `pack_keys` has room for, beside the bits of so many lanes."""
    return max(NO_WEIGHT, -(2 ** (31 - (lanes - 1).bit_length())) / 4)


def pack_keys(log_weights: Array) -> Array:
    """Integers that order the lanes by weight, and hold each one's lane in their last bits."""
    lanes = len(log_weights)
    rounded = jnp.floor(4 * jnp.maximum(log_weights, least_log_weight(lanes))).astype(np.int32)
    return (rounded << (lanes - 1).bit_length()) | jnp.arange(lanes, dtype=np.int32)


def log_weight_of(keys: Array) -> Array:
    """The one that a key of `pack_keys` holds, to a quarter."""
    return (keys >> (len(keys) - 1).bit_length()).astype(np.float32) / 4


def heaviest(keys: Array, cells: Array, count: int) -> Array:
    """For each lane, the largest key in its cell."""
    empty = jnp.full(count, np.iinfo(np.int32).min, np.int32)
    return take(prefix.scatter("max", empty, cells, keys), cells)


def assign_bins(cells: Cells, values: Array, log_weights: Array, capacity: int) -> Array:
    """The bin of each lane, which is below `capacity`.

    A particle's surprise is the sum over the quantities of how much lighter its cell is than its
    height. Where it has several terms it gives one more cell, which tells one set of failed parts
    from another.

    Bins beyond the capacity are merged. Those of the unlikely children, which are in the first
    lanes, give way before the established ones.
    """
    lanes, keys = len(log_weights), pack_keys(log_weights)
    height = jnp.where(log_weights < cells.floor, 0, cells.heights.locate(values[HEIGHT]))
    of_height = heaviest(keys, height, BANDS)

    # With no heights there are few cells, so these can be finer.
    unusual = jnp.where(cells.height_count > 1, _UNUSUAL, _UNUSUAL / 3).astype(np.float32)

    def visit(turn: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        lightest, surprise, most_surprise = carry
        row = jnp.asarray(cells.order)[turn]
        band = Bands._make(jnp.asarray(x)[row] for x in cells.bands).locate(values[row])
        key = heaviest(keys, band * cells.height_count + height, BANDS**2)
        gap = log_weight_of(of_height) - log_weight_of(key)
        gap = jnp.where((gap > unusual) & (turn < cells.in_use), gap, 0)
        return jnp.minimum(key, lightest), surprise + gap, jnp.maximum(gap, most_surprise)

    # An accelerator needs a loop of fixed length. Past those in use, `order` repeats itself.
    turns = len(cells.order) if accelerated() else cells.in_use
    zeros = jnp.zeros(lanes, np.float32)
    first = of_height, zeros, zeros
    lightest, surprise, most_surprise = lax.fori_loop(0, turns, visit, first)
    band = jnp.where(surprise > most_surprise, surprise, 0) / unusual
    band = jnp.minimum(band, BANDS - 1).astype(np.int32)
    lightest = jnp.minimum(lightest, heaviest(keys, band * BANDS + height, BANDS**2))

    leader = lanes - 1 - (lightest & ((1 << (lanes - 1).bit_length()) - 1))
    leader = jnp.where(log_weight_of(lightest) < cells.deepest, lanes, leader)
    leads = prefix.scatter("max", jnp.zeros(lanes + 1, np.int32), leader, jnp.ones_like(leader))
    return jnp.minimum(take(prefix.running_count(leads), leader), capacity) - 1


def step_moments(bands: Bands, before: Array, after: Array, log_shares: Array) -> Array:
    """The sums of some steps of a quantity and of their squares, by where they start.

    The steps are in bands. Each counts by its share of its parent's weight, and not by that weight,
    so that a drift is measured as well far out as near the median.
    """
    start = bands.position(before)
    step = jnp.nan_to_num(bands.position(after) - start, posinf=0, neginf=0)
    place = jnp.nan_to_num(start).clip(0, MOST_BANDS - 1).astype(np.int32)
    terms = (jnp.nan_to_num(jnp.exp(log_shares) * x).astype(np.float32) for x in (step, step**2))
    return jnp.stack([prefix.scatter("add", jnp.zeros(MOST_BANDS, "f4"), place, x) for x in terms])
