"""Find a region that the chain is slow to leave, such as a second mode or a trap, and weigh it.

In a stationary ensemble no weight flows across the edge of a band. Where some still does, a birth
and death chain on the bands says roughly how heavy the far side will become, and how long the way
back is. That is only a suspicion. A second search, which starts in the region, then measures how
fast the weight comes home and what the chain earns meanwhile.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from rarejax.core import rows
from rarejax.core.pytree import PyTree
from rarejax.exploration.cells import Bands, compress
from rarejax.exploration.quantities import MARK
from rarejax.exploration.stages import Cloud, Stages, started

# A band with fewer particles than this may show no step back by chance alone.
_FEWEST_PARTICLES = 32
# With this share of its weight home, a region's stay is known well enough.
_HOME = 0.1
_HUGE = 200.0  # a logarithm that stands for infinity


class Suspect(NamedTuple):
    """A band that may be slow to leave."""

    share: float
    """Roughly, that of the long-run time or gain which such bands on its side would have."""
    row: int
    side: int
    """1 if it lies above the quantity's median, and -1 if below."""
    value: float
    """The quantity's there."""
    weight: float
    """That of those bands now."""
    unsampled: float = 0.0
    """The share of it that came by ways which the inspected run does not sample."""


class SlowRegion(NamedTuple):
    """What a search from a suspect has shown."""

    state: PyTree
    row: int
    stay: float
    """The mean steps to come home; infinite if no way was found."""
    weight: float
    """What its weight will be in the end, beside a weight of 1 for the rest."""
    gain: float
    """In a step there."""
    time: float
    drifts_home: bool
    """Whether the way back is merely long, with no barrier on it."""
    closed: bool
    """Whether no particle got any nearer to home."""
    absorbing: bool
    entered: bool
    """Whether the inspected run can expect enough visits to it."""


def _suspect(
    earlier: Cloud, now: Cloud, bands: Bands, row: int, side: int, steps: int, brief: float
) -> Suspect:
    """The worst band on one side of one quantity. The clouds lie `steps` steps apart."""
    outward = lambda values: side * (bands.locate(values, np) - bands.locate(bands.centre, np))
    source, target = outward(now.parent_values[row]), outward(now.values[row])
    occupied, counts = np.unique(source[source > 0], return_counts=True)
    occupied = occupied[counts >= _FEWEST_PARTICLES]
    if not len(occupied):
        return Suspect(0.0, row, side, 0.0, 0.0)
    # From here on, band 0 is all up to the median, and a sparse band joins the one inside it.
    place = lambda bands: np.searchsorted(occupied, bands, side="right")
    source, target, weights = place(source), place(target), np.exp(now.log_weights)
    total = lambda places, values: np.bincount(places, values, len(occupied) + 1)
    beyond = lambda values: np.cumsum(values[::-1])[::-1]
    weight = total(source, weights)
    before = total(place(outward(earlier.parent_values[row])), np.exp(earlier.log_weights))
    inflow = (beyond(weight) - beyond(before)) / steps

    # A step that is short beside a band counts by its square, as in a diffusion.
    positions = compress(
        (np.stack([now.parent_values[row], now.values[row]]) - bands.centre) / bands.scale, np
    )
    back = np.clip(side * (positions[0] - positions[1]) * bands.density, 0, 1)
    conductance = total(source, weights * back**2)
    for edge in range(1, len(occupied)):
        conductance[edge] += weights[(target < edge) & (source > edge)].sum()
    with np.errstate(all="ignore"):
        steps_across = np.nan_to_num(total(source, weights * back) / conductance, nan=1).clip(1)
        imbalance = np.nan_to_num(inflow / conductance / steps_across).clip(-1 / 2)
        log_growth = np.cumsum(np.append(0, (steps_across * np.log1p(imbalance))[1:])).clip(
            max=_HUGE
        )
        growth = np.exp(log_growth)
        way_back = np.cumsum((beyond(weight * growth) / (conductance * growth))[1:])
        # The run's stationarity test sees a band that it visits, unless that is far from full or
        # far slower than the run.
        way_back = np.append(0, way_back) / max(steps, brief)
        unsampled = np.nan_to_num(total(source, weights * now.unsampled) / weight)
        slow = (way_back > 1) & (growth > np.where(unsampled > 1 / 2, 2, 8)) | ~(way_back < 16)
        gain = total(source, weights * now.gain)
        shares = slow * np.nan_to_num([x * growth / (x @ growth) for x in (weight, gain)]).sum(0)
    inside = source == shares.argmax()
    slow &= growth > growth[shares.argmax()] / 8  # without the near side of a barrier
    value = now.parent_values[row, inside][weights[inside].argmax()] if shares.any() else 0.0
    return Suspect(
        shares.sum(), row, side, float(value), weight[slow].sum(), unsampled[shares.argmax()]
    )


def suspects(stages: Stages, least_share: float, brief: float) -> list[Suspect]:
    """From the last two stages, with the worst first. A stay of `brief` steps does no harm."""
    if len(stages.clouds) < 3:
        return []
    (earlier, now), cells, found = stages.clouds[1:], stages.run.sampler.cells, []
    weights, steps = np.exp(now.log_weights), stages.last_stage.end - stages.last_stage.start
    for row in cells.order[: cells.in_use].tolist():
        # A quantity that keeps moving one way, as a clock does, is left to the stationarity test.
        moves = np.sign(now.values[row] - now.parent_values[row])
        if abs(moves @ weights) > max(np.abs(moves) @ weights / 2, 1 / steps):
            continue
        bands = rows.at(cells.bands, row)
        found += [_suspect(earlier, now, bands, row, side, steps, brief) for side in (1, -1)]
    # A number of the state tells regions apart better than a quantity that is derived from it.
    rank = lambda x: (x.share < 1 / 2, x.row == MARK, x.row)
    return sorted((x for x in found if x.share > least_share), key=rank)


async def measure(stages: Stages, suspect: Suspect, most_steps: float) -> SlowRegion | None:
    """Search from a suspect until its weight comes home. None if the budget is too small."""
    (states, cloud), run, row, side = stages.particles(), stages.run, suspect.row, suspect.side
    distance = np.where(
        np.isfinite(cloud.log_weights), abs(cloud.values[row] - suspect.value), np.inf
    )
    start = rows.at(states, [np.lexsort((-cloud.log_weights, distance))[0]])
    resolution = dataclasses.replace(stages.resolution, heights=0)
    back = Stages(started(run.sampler, start, np.zeros(1)), run.populations, run.job, resolution)
    away = lambda cloud: side * (cloud.values[row] - run.sampler.cells.bands.centre[row])
    home = lambda cloud: float(np.exp(cloud.log_weights[away(cloud) <= 0]).sum())
    if not await back.begin():
        return None
    while len(back.clouds) < 3 or home(back.cloud) < _HOME and back.run.length < most_steps:
        if not await back.advance(back.run.length, 1 / 2):
            break
    if len(back.clouds) < 3:
        return None

    (earlier, now), length = back.clouds[1:], back.run.length
    # Half of the weight is on the home side in the end. The time on the way there is no stay.
    stay = length / 2 / home(now) if home(now) else math.inf
    if home(now) >= _HOME:
        times, shares = np.transpose([(0, 0.0)] + [(t, home(x)) for t, x in back.looks()])
        stay = min(stay, 1 / 2 / ((shares[2:] - shares[:-2]) / (times[2:] - times[:-2])).max())
    before, after = (np.exp(x.log_weights) @ away(x) for x in (earlier, now))
    drifts_home = after < (1 - _HOME) * before
    if drifts_home and home(now) < _HOME:
        stay = min(stay, length * max(before / (before - after), 1))
    sums, (states, last) = back.last_stage, back.particles()
    return SlowRegion(
        rows.at(states, last.log_weights.argmax()),
        row,
        stay,
        suspect.weight * max(stay / run.length, 1),
        math.ldexp(sums.gain.sum() / sums.steps.sum(), sums.exponent),
        back.run.holding(sums),
        bool(drifts_home),
        bool(away(now).min() >= away(earlier).min() > 0 and after <= (1 + _HOME) * before),
        not np.ptp(now.values, axis=1).any(),
        suspect.unsampled < 1 / 2,
    )
