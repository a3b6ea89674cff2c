"""Measure a region that the chain may be slow to leave, such as a second mode or a trap.

A second search starts in the region. It shows how fast the weight comes home, whether a barrier is
in the way, and what the chain earns meanwhile. A particle is home once the quantity that showed
the region has returned to its usual median, or crossed it.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from rarejax.core import rows
from rarejax.core.pytree import PyTree
from rarejax.engine.segment import merge
from rarejax.exploration.stages import Cloud, Stages, started
from rarejax.exploration.suspects import Suspect, find_suspects

# With this share of its weight home, a region's stay is known well enough.
_HOME = 0.1


class SlowRegion(NamedTuple):
    """What a search from a suspect has shown."""

    state: PyTree
    row: int
    entered: bool
    stay: float
    """The mean steps to come home; infinite if no way was found."""
    weight: float
    """What its weight will be in the end, beside a weight of 1 for the rest."""
    gain_share: float
    """The share of the answer that the run misses here, or 0 if the stay has proved short."""
    gain: float
    """In a step there or, if the chain had not settled there, the most that a step has earned."""
    time: float
    """The mean holding time of a step there."""
    drifts_home: bool
    """Whether the way back is merely long, with no barrier on it."""
    closed: bool
    """Whether the particles neither got nearer to home nor ran away."""
    absorbing: bool


def _variances(cloud: Cloud, trimmed: float = 0.0) -> np.ndarray:
    """Of each quantity, with the share `trimmed` of the weight at each end moved inward."""
    values, weights = cloud.values, np.exp(cloud.log_weights)
    ends = np.quantile(values, [trimmed, 1 - trimmed], 1, weights=weights, method="inverted_cdf")
    values = values.clip(*ends[..., None])
    return (values - (values @ weights)[:, None]) ** 2 @ weights


async def measure(
    stages: Stages, suspect: Suspect, most_steps: float, brief: float, start: PyTree = None
) -> SlowRegion | None:
    """Search from a suspect until its weight comes home, or for `most_steps`.

    None if the budget is too small, or if the run enters the region and it proves `brief`.
    """
    (states, cloud), run = stages.particles(), stages.run
    distances = np.abs(cloud.values[suspect.row] - suspect.value)
    order = np.lexsort((-cloud.log_weights, distances, ~np.isfinite(cloud.log_weights)))
    nearest = rows.at(states, order[0])
    sampler = started(run.sampler, rows.stack([nearest if start is None else start]), np.zeros(1))
    back = Stages(
        sampler, run.populations, run.job, dataclasses.replace(stages.resolution, heights=0)
    )
    if not await back.begin():
        return None
    half_way = suspect.distance(back.cloud) / 2
    while len(back.clouds) < 3 or suspect.home(back.cloud) < _HOME and back.run.length < most_steps:
        if not await back.advance(back.run.length, spare=1 / 2):
            break
        back.resolution.adapt(sampler.particles / back.occupied_bins())
        on_its_way = suspect.distance(back.cloud) < half_way
        if suspect.entered and on_its_way and back.run.length < brief / 4:
            return None
    if len(back.clouds) < 3:
        return None
    states, end = back.particles()
    state, home = rows.at(states, end.log_weights.argmax()), suspect.home(back.cloud)
    if start is None and 0 < home < _HOME and suspect.distance(back.cloud) > 5 / 2 * half_way:
        # The particles have moved a quarter further out, so they began on the slope into a well.
        # Some fall back from there at once, which says nothing of the stay at its bottom.
        return await measure(stages, suspect, most_steps, brief, state)

    (earlier, now), sums = back.clouds[1:], back.last_stage
    closed = bool(
        suspect.away(now).min() >= suspect.away(earlier).min() > 0
        and suspect.distance(now) <= (1 + _HOME) * suspect.distance(earlier)
    )
    absorbing = not np.ptp(now.values, axis=1).any()
    unit = run.sampler.cells.bands.unit[suspect.row]
    by_arrivals = _stay_by_arrivals(back, suspect)
    journey = (
        math.inf if absorbing else _time_to_travel_home(back, suspect, closed, unit, by_arrivals)
    )
    stay = min(by_arrivals, journey)
    # If the budget ended early, the run visits the region and some weight has come home, then no
    # barrier is assumed.
    cut_short = suspect.entered and home > 0 and back.run.length < most_steps
    drifts_home = bool(math.isfinite(journey) or cut_short)
    # Behind a wide barrier the search's weights are mostly far too low. The suspect's final weight
    # comes from the drift in each band, which does not have that fault.
    slow = 4 * stay > run.length
    behind_a_barrier = suspect.final_weight if slow and not drifts_home else 0
    weight = max(suspect.weight * max(stay / run.length, 1), behind_a_barrier)
    gain = math.ldexp(sums.gain.sum() / sums.steps.sum(), sums.exponent)
    lingers = stay > run.length and (home >= _HOME or not drifts_home)
    if lingers and _keeps_changing(back, suspect):
        gain = max(merge(x.run.records).peak for x in (stages, back))
    return SlowRegion(
        state=state,
        row=suspect.row,
        entered=suspect.entered,
        stay=stay,
        weight=weight,
        gain_share=suspect.gain_share * slow,
        gain=gain,
        time=back.run.holding(sums),
        drifts_home=drifts_home,
        closed=closed,
        absorbing=absorbing,
    )


def _keeps_changing(back: Stages, suspect: Suspect) -> bool:
    """Whether a region has slow bands of its own, as when parts fail while the crew is away.

    What the chain earns early in a stay then says little of what it earns later.
    """
    inside = [cloud.only(suspect.away(cloud) > 0) for cloud in back.clouds]
    return bool(find_suspects(back, inside, least_share=_HOME, brief=0, run_gain=0))


def _stay_by_arrivals(back: Stages, suspect: Suspect) -> float:
    """The mean stay, from the rate at which the search `back` from a suspect brings weight home.

    Home begins at a median, so it is taken to hold half of the weight in the end. It holds more if
    the quantity is mostly at its median, and the stay then reads low by up to a half.
    """
    home = suspect.home(back.cloud)
    rate = home / back.run.length
    if home >= _HOME:  # then the steepest rise leaves out the time that was spent travelling
        times, shares = np.transpose([(0, 0.0)] + [(t, suspect.home(x)) for t, x in back.looks()])
        rate = max(rate, ((shares[2:] - shares[:-2]) / (times[2:] - times[:-2])).max())
    return 1 / 2 / rate if rate else math.inf


def _time_to_travel_home(
    back: Stages, suspect: Suspect, closed: bool, unit: float, by_arrivals: float
) -> float:
    """The steps that a drift or a diffusion takes, erring on the long side. Infinite at a barrier.

    `unit` is the size of the quantity's usual steps. `by_arrivals` is the stay as measured from
    the weight that has come home.
    """
    length, row = back.run.length, suspect.row
    at_first, before, after = map(suspect.distance, back.clouds)
    # From far out, progress that stands clear of the spread shows a drift, however small a part of
    # the way it is. Each stage is twice as long as the last, so a drift also goes further in it.
    # Particles that merely settle at the bottom of a well slow down.
    steady = before - after > max(math.sqrt(_variances(back.cloud)[row]), unit, at_first - before)
    drifts = steady or after < (1 - _HOME) * before
    by_drift = length * before / (before - after) if drifts and before > 0 else math.inf
    if suspect.home(back.cloud) >= _HOME:
        return by_arrivals if drifts else math.inf
    # In four times as long, particles that no well holds spread twice as far. The few that leak
    # out of a well do not count.
    watched = [row, *back.number_rows] if suspect.entered else [row]
    first, last = (_variances(cloud, trimmed=_HOME)[watched] for cloud in back.clouds[::2])
    spread = last[(last > 3 * first) & (first > 0)].max(initial=0)
    if spread and not closed and (after - before) ** 2 <= spread / 4:
        return min(by_drift, length * max(after**2 / spread, 1))
    # So far out that 32 bits round the usual steps away, standing still shows no barrier.
    if not drifts and np.spacing(np.float32(abs(suspect.value))) > unit:
        return (after / unit) ** 2
    return by_drift
