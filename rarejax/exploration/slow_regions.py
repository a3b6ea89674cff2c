"""Find a region that the chain is slow to leave, such as a second mode or a trap, and weigh it.

In a stationary ensemble no weight flows across the edge of a band. Where some still does, a birth
and death chain on the bands says roughly how heavy the far side will become, and how long the way
back is. That is only a suspicion. A second search, which starts in the region, then measures how
fast the weight comes home and what the chain earns meanwhile.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rarejax.core import rows
from rarejax.core.pytree import PyTree
from rarejax.engine.influence import influential_numbers
from rarejax.exploration.cells import BANDS, Bands
from rarejax.exploration.quantities import FIRST_NUMBER, MARK
from rarejax.exploration.stages import Cloud, Stages, started

# A band with fewer particles than this may show no step back by chance alone.
_FEWEST_PARTICLES = 32
# With this share of its weight home, a region's stay is known well enough.
_HOME = 0.1


class _Side(NamedTuple):
    """The bands to one side of a quantity's median. Band 0 is all that lies on the other."""

    row: int
    sign: int
    median: float
    band: np.ndarray
    """That of each particle's parent."""
    growth: np.ndarray
    """For each band, the factor by which its weight will still grow."""
    slow: np.ndarray
    """For each band, whether the run cannot be trusted to have seen it fill."""


class Suspect(NamedTuple):
    """A band that may be slow to leave."""

    share: float
    """Roughly, what it will add to the time or to the gain."""
    gain_share: float
    """What it will add to the gain by ways that the run does not sample."""
    row: int
    sign: int
    """1 if it lies above the quantity's median, and -1 if below."""
    median: float
    value: float
    """The quantity's there."""
    weight: float
    final_weight: float
    """What that will be in the end, by the bands."""
    entered: bool
    """Whether the inspected run can expect enough visits to it."""

    def away(self, cloud: Cloud) -> np.ndarray:
        """How far each particle lies from the median, toward the band."""
        return self.sign * (cloud.values[self.row] - self.median)

    def distance(self, cloud: Cloud) -> float:
        """The mean of `away`."""
        return float(np.exp(cloud.log_weights) @ self.away(cloud))

    def home(self, cloud: Cloud) -> float:
        """The weight that is at the median or past it."""
        return float(np.exp(cloud.log_weights[self.away(cloud) <= 0]).sum())


class SlowRegion(NamedTuple):
    """What a search from a suspect has shown."""

    state: PyTree
    row: int
    entered: bool
    stay: float
    """The mean steps to come home; infinite if no way was found."""
    weight: float
    """What its weight will be in the end, beside a weight of 1 for the rest."""
    share: float
    """The suspect's `gain_share`, if it has proved slow."""
    gain: float
    """In a step there."""
    time: float
    drifts_home: bool
    """Whether the way back is merely long, with no barrier on it."""
    closed: bool
    """Whether the particles neither got nearer to home nor ran away."""
    absorbing: bool


def _diffusion_law(stages: Stages, row: int) -> Callable[[np.ndarray], np.ndarray]:
    """The log density of a quantity, up to a constant, if it were a diffusion.

    Its slope is the mean step over half the mean square step. That needs no weights, which are
    noisy where the steps are short beside a band.
    """
    bands = rows.at(stages.run.sampler.cells.bands, row)
    steps, squares = stages.last_stage.sums.moments.sum(axis=0)[stages.rows_in_use.index(row)]
    places = np.flatnonzero(squares > 0)
    if not len(places):
        return np.zeros_like
    slopes = 2 * steps[places] / squares[places]
    logs = np.append(0, np.cumsum(np.diff(places) * (slopes[1:] + slopes[:-1]) / 2))
    return lambda values: np.interp(values, bands.value_at(places + 1 / 2), logs)


def _side(stages: Stages, bands: Bands, row: int, sign: int, brief: float) -> _Side:
    """From the last two stages. A stay of `brief` steps does no harm."""
    (earlier, now), median = stages.clouds[1:], bands.locate(np.float64(bands.centre), np)
    steps = stages.last_stage.end - stages.last_stage.start
    outward = lambda values: sign * (bands.locate(values[row], np) - median)
    away = outward(now.parent_values)
    occupied, counts = np.unique(away[away > 0], return_counts=True)
    occupied = occupied[counts >= _FEWEST_PARTICLES]  # a sparse band joins the one inside it
    place = lambda values: np.searchsorted(occupied, outward(values), side="right")
    source, target, weights = place(now.parent_values), place(now.values), np.exp(now.log_weights)
    if not len(occupied):
        return _Side(row, sign, float(bands.centre), source, np.ones(1), np.zeros(1, bool))
    total = lambda places, values: np.bincount(places, values, len(occupied) + 1)
    beyond = lambda values: np.cumsum(values[::-1])[::-1]
    weight = total(source, weights)
    before = total(place(earlier.parent_values), np.exp(earlier.log_weights))
    inflow = (beyond(weight) - beyond(before)) / steps

    # The conductance of a band's inner edge is the flow back across it. A step that is short
    # beside a band counts by its square, as in a diffusion.
    positions = bands.position(np.stack([now.parent_values[row], now.values[row]]), np)
    back = np.clip(sign * (positions[0] - positions[1]), 0, 1)
    conductance = total(source, weights * back**2)
    for leap in np.flatnonzero(source > target + 1):
        conductance[target[leap] + 1 : source[leap]] += weights[leap]
    with np.errstate(all="ignore"):
        by_flow = np.log1p(np.nan_to_num(inflow / conductance).clip(-1 / 2))[1:]
        diffuses = (conductance < total(source, weights * back) / 2)[1:]
        middles = np.append(
            bands.centre, (total(source, weights * now.parent_values[row]) / weight)[1:]
        )
        by_drift = np.diff(_diffusion_law(stages, row)(middles) - np.log(weight))
        by_drift[0] = 0  # band 0 is no band, but half of the law
        log_growth = np.cumsum(np.where(diffuses, np.nan_to_num(by_drift), by_flow))
        growth = np.exp(np.append(0, log_growth)).clip(max=1e80)
        way_back = np.cumsum((beyond(weight * growth) / (conductance * growth))[1:])
        way_back = np.append(0, way_back) / max(steps, brief)
        unsampled = total(source, weights * now.unsampled) > weight / 2
    # The stationarity test sees a band that the run visits, unless that is far from full or far
    # slower than the run.
    far_from_full = growth > np.where(unsampled, 2, 8)
    far_slower = np.nan_to_num(way_back, nan=np.inf) > 16
    slow = (way_back > 1) & far_from_full | far_slower
    # It also sees a diffusion that has no well, however slow.
    later = weight * growth
    in_a_well = later > 8 * np.minimum.accumulate(later)
    slow[1:] &= ~diffuses | (unsampled | in_a_well)[1:]
    return _Side(row, sign, float(bands.centre), source, growth, slow)


def _suspect(side: _Side, cloud: Cloud, joint_growth: np.ndarray, run_gain: float) -> Suspect:
    """The worst band of a side. `joint_growth` is each particle's, by all numbers together."""
    weights, total = np.exp(cloud.log_weights), lambda x: np.bincount(side.band, x, len(side.slow))
    weight, gains = total(weights), weights * cloud.gain
    with np.errstate(all="ignore"):
        later = np.array([weight, total(gains)]) * side.growth
        shares = np.nan_to_num(later / [[1], [max(gains.sum(), run_gain)]]).sum(axis=0)
        hidden = np.nan_to_num(
            total(gains * cloud.unsampled * joint_growth) / max(gains.sum(), run_gain)
        )
    # Of the bands that matter, the nearest is the one whose weight is known best.
    scores = side.slow * np.minimum(shares + hidden, 1)
    nearest = (scores >= scores.max() / 2).argmax()
    # The near side of a barrier is slow too, but its weight is no part of the region's.
    region = side.slow & (side.growth > side.growth[nearest] / 8)
    # Where the weight has gathered further out, the nearest band is only the way back from there.
    worst = nearest + (region * weight)[nearest:].argmax()
    inside = np.flatnonzero(side.band == worst)
    return Suspect(
        min(scores.sum(), 1),
        side.slow @ hidden,
        side.row,
        side.sign,
        side.median,
        cloud.parent_values[side.row, inside[weights[inside].argmax()]],
        weight[region].sum(),
        later[0, side.slow & (side.growth < 1e80)].sum(),
        bool(weights[inside] @ cloud.unsampled[inside] < weight[worst] / 2),
    )


def _number_rows(stages: Stages) -> range:
    return range(FIRST_NUMBER, FIRST_NUMBER + influential_numbers(stages.run.sampler.problem).sum())


def _variances(cloud: Cloud, trimmed: float = 0.0) -> np.ndarray:
    """Of each quantity, with the share `trimmed` of the weight at each end moved inward."""
    values, weights = cloud.values, np.exp(cloud.log_weights)
    ends = np.quantile(values, [trimmed, 1 - trimmed], 1, weights=weights, method="inverted_cdf")
    values = values.clip(*ends[..., None])
    return (values - (values @ weights)[:, None]) ** 2 @ weights


def suspects(stages: Stages, least_share: float, brief: float, run_gain: float) -> list[Suspect]:
    """From the last two stages, with the worst first. A stay of `brief` steps does no harm.

    `run_gain` is what a step earns by the inspected run's estimate.
    """
    if len(stages.clouds) < 3:
        return []
    cloud, sides = stages.cloud, []
    weights, steps = np.exp(cloud.log_weights), stages.last_stage.end - stages.last_stage.start
    all_bands = Bands.fit(cloud.values, cloud.log_weights, stages.resolution.deepest, BANDS, 0)
    for row in stages.rows_in_use:
        # A quantity that keeps moving one way, as a clock does, is left to the stationarity test.
        moves = cloud.values[row] - cloud.parent_values[row]
        if (
            abs(moves @ weights) <= np.abs(moves) @ weights / 2
            or (moves != 0) @ weights < 1 / steps
        ):
            bands = rows.at(all_bands, row)
            sides += [_side(stages, bands, row, sign, brief) for sign in (1, -1)]
    sides = [side for side in sides if side.slow.any()]
    # Several slow parts that are down at once fill by the product of their factors.
    numbers = _number_rows(stages)
    logs = [(x.slow * np.log(x.growth.clip(1)))[x.band] for x in sides if x.row in numbers]
    joint_growth = np.exp(np.minimum(sum(logs, 0 * weights), 200))
    found = [_suspect(side, cloud, joint_growth, run_gain) for side in sides]
    # A number of the state tells regions apart better than a quantity that is derived from it.
    rank = lambda suspect: (suspect.share < 1 / 2, suspect.row == MARK, suspect.row)
    return sorted((suspect for suspect in found if suspect.share > least_share), key=rank)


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
        # It began on the slope into a well, from where some weight falls back at once.
        return await measure(stages, suspect, most_steps, brief, state)

    (earlier, now), sums = back.clouds[1:], back.last_stage
    closed = bool(
        suspect.away(now).min() >= suspect.away(earlier).min() > 0
        and suspect.distance(now) <= (1 + _HOME) * suspect.distance(earlier)
    )
    absorbing = not np.ptp(now.values, axis=1).any()
    unit = run.sampler.cells.bands.unit[suspect.row]
    journey = math.inf if absorbing else _time_to_travel_home(back, suspect, closed, unit)
    stay = min(_stay_by_arrivals(back, suspect), journey)
    # A search that the budget has cut short shows no barrier in a place that the run gets to.
    cut_short = suspect.entered and home > 0 and back.run.length < most_steps
    drifts_home = bool(math.isfinite(journey) or cut_short)
    # The weights behind a wide barrier mostly read far too low, and the bands' drift does not.
    slow = 4 * stay > run.length
    behind_a_barrier = suspect.final_weight if slow and not drifts_home else 0
    weight = max(suspect.weight * max(stay / run.length, 1), behind_a_barrier)
    return SlowRegion(
        state=state,
        row=suspect.row,
        entered=suspect.entered,
        stay=stay,
        weight=weight,
        share=suspect.gain_share * slow,
        gain=math.ldexp(sums.gain.sum() / sums.steps.sum(), sums.exponent),
        time=back.run.holding(sums),
        drifts_home=drifts_home,
        closed=closed,
        absorbing=absorbing,
    )


def _stay_by_arrivals(back: Stages, suspect: Suspect) -> float:
    """The mean stay, from the rate at which the search `back` from a suspect brings weight home.

    Home is at or past the quantity's median, so half of the weight is there in the end.
    """
    home = suspect.home(back.cloud)
    rate = home / back.run.length
    if home >= _HOME:  # then the steepest rise leaves out the time that was spent travelling
        times, shares = np.transpose([(0, 0.0)] + [(t, suspect.home(x)) for t, x in back.looks()])
        rate = max(rate, ((shares[2:] - shares[:-2]) / (times[2:] - times[:-2])).max())
    return 1 / 2 / rate if rate else math.inf


def _time_to_travel_home(back: Stages, suspect: Suspect, closed: bool, unit: float) -> float:
    """The steps that a drift or a diffusion takes to get there. Infinite behind a barrier.

    `unit` is the size of the quantity's usual steps.
    """
    length, row = back.run.length, suspect.row
    at_first, before, after = map(suspect.distance, back.clouds)
    # From far out, steady progress that stands clear of the spread shows a drift, however small a
    # part of the way it is. Stages double in length, so only a fall into a well gains less in each.
    steady = before - after > max(math.sqrt(_variances(back.cloud)[row]), at_first - before)
    drifts = steady or after < (1 - _HOME) * before
    by_drift = length * before / (before - after) if drifts and before > 0 else math.inf
    if suspect.home(back.cloud) >= _HOME:
        return _stay_by_arrivals(back, suspect) if drifts else math.inf
    # In four times as long, particles that no well holds spread twice as far. The few that leak
    # out of a well do not count.
    watched = [row, *_number_rows(back)] if suspect.entered else [row]
    first, last = (_variances(cloud, trimmed=_HOME)[watched] for cloud in back.clouds[::2])
    spread = last[(last > 3 * first) & (first > 0)].max(initial=0)
    if spread and not closed and (after - before) ** 2 <= spread / 4:
        return min(by_drift, length * max(after**2 / spread, 1))
    # So far out that 32 bits round the usual steps away, standing still shows no barrier.
    if not drifts and np.spacing(np.float32(abs(suspect.value))) > unit:
        return (after / unit) ** 2
    return by_drift
