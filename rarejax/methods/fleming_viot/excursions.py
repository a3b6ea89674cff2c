"""What a Fleming-Viot run shows of the excursions from its absorption set."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.engine.segment import Record
from rarejax.methods.fleming_viot.sampler import TwoPhases
from rarejax.methods.fleming_viot.slots import CELLS, LATE, Sums


class Excursions(NamedTuple):
    """The parts of a Fleming-Viot estimate. An age counts the steps since an exit from A.

    Attributes:
        ages: the first age of each slot.
        survival: P(T_K > age), the chance that an excursion is still out.
        phi: φ_t(η), the mean of the event among the excursions that are out during each slot.
        levels: the lowest level of each cell outside A. The last cell takes all above it.
        phi_by_level: φ_t, the law of the level among those excursions, a row for each slot.
        stationary: the stationary probability of each cell.
        cycle_time: E[T_A], the mean time from one exit to the next.
        excursion_time: E[T_K], the mean time from an exit back to A.
    """

    ages: Any
    survival: Any
    phi: Any
    levels: Any
    phi_by_level: Any
    stationary: Any
    cycle_time: Any
    excursion_time: Any

    @staticmethod
    def of(sums: Sums, time: Any, sampler: TwoPhases) -> "Excursions":
        """From the sums of all populations, on the host or in traced code."""
        slots = sums.slots
        survival = sums.reached if sampler.excursions else slots.survival
        rescale = ratio(survival, slots.survival)
        return Excursions(
            ages=sampler.edges[:-1],
            survival=ratio(survival, survival[0]),
            phi=ratio(slots.gain, slots.time),
            levels=sampler.cells[0] + sampler.cells[1] * np.arange(CELLS),
            phi_by_level=ratio(slots.by_level, slots.by_level.sum(axis=1, keepdims=True)),
            stationary=ratio(rescale @ slots.by_level, time),
            cycle_time=time / sums.exits,
            excursion_time=ratio(rescale @ slots.time, sums.exits),
        )

    @staticmethod
    def trimmed(total: Record, sampler: TwoPhases) -> "Excursions":
        """For the host: without the slots and the cells that were never used."""
        with np.errstate(divide="ignore"):
            full = Excursions.of(summed(total.sums), total.time.sum(), sampler)
        used = np.diff(sampler.edges) > 0
        cells = slice(np.flatnonzero(full.phi_by_level.any(axis=0)).max(initial=-1) + 1)
        by_level = full.levels[cells], full.phi_by_level[used, cells], full.stationary[cells]
        return Excursions._make([*(x[used] for x in full[:3]), *by_level, *map(float, full[-2:])])


def ratio(top: Any, bottom: Any) -> Any:
    """A quotient that is 0 where nothing was counted."""
    xp: Any = jnp if isinstance(bottom, jax.Array) else np
    return top / xp.where(bottom == 0, np.inf, bottom)


def summed(sums: Sums) -> Sums:
    """The sums of all populations together."""
    return jax.tree.map(lambda rows: rows.sum(axis=0), sums)


def late_share(sums: Sums) -> float:
    """The share of the event, or of the time, that falls just before the horizon."""
    slots = sums.slots
    if not slots.gain.any():  # so a horizon is too short while any excursion outlasts it
        return 1e6 * float(ratio(slots.survival[-1], sums.exits))
    shares = (ratio(np.abs(x[LATE]).sum(), np.abs(x).sum()) for x in (slots.gain, slots.time))
    return float(max(shares))
