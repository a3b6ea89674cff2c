"""Sums over the excursions of a run, kept in a fixed number of slots of age."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rarejax.core.scaled import Scaled

SLOTS = 32  # of age: enough to draw the survival curve, and to see the horizon cut it
CELLS = 128  # of level, in the histogram of each slot
COLUMNS = 5 + CELLS
LATE = slice(-3, None)  # the slots that make up the last sixth of a horizon of 64 or more
_LOST = 0.05  # of the visits. Populations that die out more seldom only add variance


def slot_edges(horizon: Any) -> Any:
    """The ages that cut an excursion into slots: single steps at first, then ever longer."""
    xp: Any = jnp if isinstance(horizon, jax.Array) else np
    index = np.arange(SLOTS + 1)
    edges = xp.maximum(index, xp.round(horizon * (index / SLOTS) ** 2))
    return xp.minimum(edges, horizon).astype(np.int32)


class Slot(NamedTuple):
    """Sums over one slot of ages, each weighted by exits × survival."""

    survival: Any
    gain: Any
    time: Any
    visits: Any
    """How often particles earned η."""
    lost: Any
    """The weight of one particle, when all of them were absorbed at once."""
    by_level: Any

    @staticmethod
    def unpack(table: Any) -> "Slot":
        """From one array with the fields in its last axis, which compiles faster than six."""
        return Slot._make([*(table[..., i] for i in range(5)), table[..., 5:]])

    def died_out(self) -> Any:
        """Whether populations died out often enough to matter. The slots are in the last axis."""
        return self.lost.sum(axis=-1) > _LOST * self.visits.sum(axis=-1)


class Sums(NamedTuple):
    """What a segment reports besides its tally."""

    exits: Any
    table: Any
    """A packed `Slot` in each row."""
    hits: Any
    """For each slot, the unweighted number of visits."""
    reached: Any
    """For each slot, how many of the chains' own excursions lasted into it."""

    def add(self, slot: Any, row: Scaled, hits: Any) -> "Sums":
        """Add to one slot, in traced code."""
        read = lambda x: lax.dynamic_index_in_dim(x, slot, 0, False, allow_negative_indices=False)
        write = lambda x, own: lax.dynamic_update_index_in_dim(
            x, own, slot, 0, allow_negative_indices=False
        )
        table = jax.tree.map(write, self.table, jax.tree.map(read, self.table).add(row))
        return self._replace(table=table, hits=self.hits + hits * (np.arange(SLOTS) == slot))

    @property
    def slots(self) -> Slot:
        """The table's columns, once it is unscaled."""
        return Slot.unpack(self.table)
