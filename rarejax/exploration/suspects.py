"""Find bands of the search that may be slow to leave, as a second mode or a trap is.

In a stationary ensemble no net weight flows across the edge of a band. Where some still does, a
birth and death chain on the bands says roughly how heavy the far side will become, and how long the
way back is. That is only a suspicion, which `slow_regions.py` then tests.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rarejax.core import rows
from rarejax.exploration.cells import BANDS, Bands
from rarejax.exploration.quantities import MARK
from rarejax.exploration.stages import Cloud, Stages

# A band with fewer particles than this may show no step back by chance alone.
_FEWEST_IN_A_BAND = 32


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
    """The quantity's value in the band."""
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


def _diffusion_law(stages: Stages, row: int) -> Callable[[np.ndarray], np.ndarray]:
    """The log density of a quantity, up to a constant, if it were a diffusion with even noise.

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


def _side(
    stages: Stages, clouds: list[Cloud], bands: Bands, row: int, sign: int, brief: float
) -> _Side:
    """From the last two stages. A stay of `brief` steps does no harm."""
    (earlier, now), median = clouds[1:], bands.locate(np.float64(bands.centre), np)
    steps = stages.last_stage.end - stages.last_stage.start
    outward = lambda values: sign * (bands.locate(values[row], np) - median)
    away = outward(now.parent_values)
    occupied, counts = np.unique(away[away > 0], return_counts=True)
    occupied = occupied[counts >= _FEWEST_IN_A_BAND]  # a sparse band joins the one inside it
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
        by_drift[0] = 0  # Band 0 pools the whole other side, so its weight is not a density.
        log_growth = np.cumsum(np.where(diffuses, np.nan_to_num(by_drift), by_flow))
        growth = np.exp(np.append(0, log_growth)).clip(max=1e80)
        way_back = np.cumsum((beyond(weight * growth) / (conductance * growth))[1:])
        way_back = np.append(0, way_back) / max(steps, brief)
        unsampled = total(source, weights * now.unsampled) > weight / 2
    # A band is slow if the way back takes many stages, or takes over one while the band's weight
    # still has far to grow. The stationarity test covers the others.
    far_from_full = growth > np.where(unsampled, 2, 8)
    far_slower = np.nan_to_num(way_back, nan=np.inf) > 16
    slow = (way_back > 1) & far_from_full | far_slower
    # It also sees a diffusion that has no well, however slow.
    later = weight * growth
    in_a_well = later > 8 * np.minimum.accumulate(later)
    slow[1:] &= ~diffuses | (unsampled | in_a_well)[1:]
    return _Side(row, sign, float(bands.centre), source, growth, slow)


def _suspect(side: _Side, cloud: Cloud, joint_growth: np.ndarray, run_gain: float) -> Suspect:
    """The slow region of a side, placed at its heaviest band.

    `joint_growth` is each particle's, by all numbers together.
    """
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
    # The nearest band may be only the slope out of a well, so take the heaviest from there on.
    heaviest = nearest + (region * weight)[nearest:].argmax()
    inside = np.flatnonzero(side.band == heaviest)
    return Suspect(
        min(scores.sum(), 1),
        side.slow @ hidden,
        side.row,
        side.sign,
        side.median,
        cloud.parent_values[side.row, inside[weights[inside].argmax()]],
        weight[region].sum(),
        later[0, side.slow & (side.growth < 1e80)].sum(),
        bool(weights[inside] @ cloud.unsampled[inside] < weight[heaviest] / 2),
    )


def find_suspects(
    stages: Stages, clouds: list[Cloud], least_share: float, brief: float, run_gain: float
) -> list[Suspect]:
    """From the last two stages, with the worst first. A stay of `brief` steps does no harm.

    `clouds` are those of the stages, or the part of each that is to be judged. `run_gain` is what
    a step earns by the inspected run's estimate.
    """
    if len(clouds) < 3 or not all(cloud.log_weights.size for cloud in clouds):
        return []
    cloud, sides = clouds[-1], []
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
            sides += [_side(stages, clouds, bands, row, sign, brief) for sign in (1, -1)]
    sides = [side for side in sides if side.slow.any()]
    # Several slow parts that are down at once fill by the product of their factors.
    numbers = stages.number_rows
    logs = [(x.slow * np.log(x.growth.clip(1)))[x.band] for x in sides if x.row in numbers]
    joint_growth = np.exp(np.minimum(sum(logs, 0 * weights), 200))
    found = [_suspect(side, cloud, joint_growth, run_gain) for side in sides]
    # A region that earns little so far may earn more late in a stay, at most as much as any step.
    least_gain, most_earned = least_share * max(weights @ cloud.gain, run_gain), cloud.gain.max()
    found = [x for x in found if x.share > least_share or x.final_weight * most_earned > least_gain]
    # A number of the state tells regions apart better than a quantity that is derived from it.
    return sorted(
        found, key=lambda x: (x.share < 1 / 2, x.share <= least_share, x.row == MARK, x.row)
    )
