"""Look up a number for a state's cell in traced code, in two reads whatever the count of cells.

A cell is known by a hash. Hashes are sorted into buckets, and each bucket has a seed under which
its hashes go to slots that no other has. A slot holds part of the hash, and 8 bits of value.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core import rows
from rarejax.core.pytree import PyTree, struct
from rarejax.engine.lockstep import take

MOST_CELLS = 2**17
"""A chart of so many takes a few seconds."""
_BUCKETS = (2**12, MOST_CELLS)  # few sizes, so that a chart that grows seldom compiles
_VALUES = 255  # steps of a level, which are far finer than its bins


def _mixed(word: Any) -> Any:
    word = word * np.uint32(0x9E3779B1)
    word = (word ^ (word >> 15)) * np.uint32(0x846CA68B)
    return word ^ (word >> 13)


def cell_of(state: PyTree, density: Array, seed: int = 0) -> Array:
    """A 32-bit hash of a state's cell. `density` is the cells in a unit of each number."""
    word = jnp.uint32(seed)
    for number, own in zip(rows.numbers(state), density, strict=True):
        place = jnp.where(own > 0, jnp.floor(number * own + 0.5) + 0.5, 0).astype(np.float32)
        word = _mixed(word ^ lax.bitcast_convert_type(place, np.uint32))
    return word


def _place(word: Any, size: int) -> Any:
    return (word & np.uint32(size - 1)).astype(np.int32)


@struct
class CellTable:
    """A number for each cell of a chart, and 0 elsewhere."""

    density: Any
    seeds: Any
    slots: Any
    unit: Any

    def __call__(self, state: PyTree) -> Array:
        own = cell_of(state, self.density)
        seed = take(jnp.asarray(self.seeds), _place(own, len(self.seeds)))
        found = take(jnp.asarray(self.slots), _place(_mixed(own ^ seed), len(self.slots))) ^ own
        return jnp.where(found <= _VALUES, found, 0).astype(np.int32) * self.unit


class CellIndex:
    """The slots of some hashes. Of two equal hashes, the first is kept."""

    def __init__(self, hashes: np.ndarray, density: np.ndarray) -> None:
        self._hashes, self._firsts = np.unique(hashes, return_index=True)
        size, self._density = next(own for own in _BUCKETS if own >= len(hashes)), density
        self._seeds, self._slots = np.zeros(size, np.uint32), np.zeros(len(self._hashes), np.int32)
        taken, waiting, seed = np.zeros(2 * size, int), np.arange(len(self._hashes)), np.uint32(0)
        while len(waiting):
            own, seed = self._hashes[waiting], seed + np.uint32(1)
            buckets, slots = _place(own, size), _place(_mixed(own ^ seed), len(taken))
            crowded = (taken + np.bincount(slots, minlength=len(taken)))[slots] > 1
            placed = ~np.isin(buckets, buckets[crowded])
            self._seeds[buckets], self._slots[waiting], taken[slots[placed]] = seed, slots, 1
            waiting = waiting[~placed]

    def table(self, values: np.ndarray) -> CellTable:
        """From a value for each hash, none of them negative."""
        unit, slots = (values.max() or 1) / _VALUES, np.zeros(2 * len(self._seeds), np.uint32)
        slots[self._slots] = self._hashes ^ np.round(values[self._firsts] / unit).astype(np.uint32)
        return CellTable(self._density, self._seeds, slots, np.float32(unit))
