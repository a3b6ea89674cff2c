"""The test of stationarity: find where the start of a run stops showing.

Each segment is compared with all that came after it, population by population. That is done for
the mean of the event, for the time that a step takes, and for the mean and the spread of every
number that influences the event. So an age that is still rising, or a queue that is still filling
out, shows long before the event's mean has moved.

Many runs are judged at once. The axes are the run, the segment and, last, the population.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rarejax.core.student import t_quantile
from rarejax.engine.segment import Record

# A shift counts from this many standard errors, so that tens of comparisons seldom raise a false
# alarm. Right after one that counts, and in the same direction, the second number is enough.
_FLAGGED, _LINGERING = 4.0, 1.5
# A shift is ignored, however clear, if it is within this share of the tolerance for the event, or
# of the standard deviation or the variance for a number of the state.
_HARMLESS = 0.1
Ratio = tuple[np.ndarray, np.ndarray]
"""A numerator and a denominator."""


class Ledger(NamedTuple):
    """The records of runs that have as many segments, and as many populations."""

    start: np.ndarray
    end: np.ndarray
    steps: np.ndarray
    gain: np.ndarray
    exponent: np.ndarray
    time: np.ndarray
    centre: np.ndarray
    spread: np.ndarray

    @staticmethod
    def of(runs: Sequence[Sequence[Record]]) -> "Ledger":
        column = lambda name: np.array([[getattr(own, name) for own in run] for run in runs])
        return Ledger._make(map(column, Ledger._fields))

    def gains(self, exponent: np.ndarray) -> np.ndarray:
        """On the scale of each run's own `exponent`."""
        return np.ldexp(self.gain, np.minimum(self.exponent - exponent[:, None], 300)[..., None])

    def mean_shifts(self) -> tuple[np.ndarray, np.ndarray]:
        """The `contrast` of each segment's mean with that of all later ones."""
        # Scaled to the last that saw the event, since an early one can be 1e300 times as large.
        gains = self.gains(at(self.exponent, last(np.any(self.gain, axis=-1))))
        return _against_later(gains, self.time)


def last(flags: Any) -> np.ndarray:
    """The place of the last flag in the last axis, or -1."""
    return np.where(flags, np.arange(flags.shape[-1]), -1).max(axis=-1, initial=-1)


def at(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """One entry from each row of the last axis."""
    return np.take_along_axis(values, places[..., None], axis=-1)[..., 0]


def contrast(own: Ratio, other: Ratio) -> tuple[np.ndarray, np.ndarray]:
    """How far one ratio of sums lies from another, relative to it, and the standard error."""
    mean = lambda x: x.sum(axis=-1, keepdims=True) / x.shape[-1]
    with np.errstate(all="ignore"):
        ratios = [mean(top) / mean(bottom) for top, bottom in (own, other)]
        first, second = (
            (top - ratio * bottom) / mean(bottom)
            for (top, bottom), ratio in zip((own, other), ratios, strict=True)
        )
        size = np.maximum(np.abs(ratios[1]), 1e-30 * np.abs(ratios[0]))[..., 0]
        error = (first - second).std(axis=-1, ddof=1) / np.sqrt(first.shape[-1])
        return np.nan_to_num((ratios[0] - ratios[1])[..., 0] / size), np.nan_to_num(error / size)


def _against_later(top: np.ndarray, bottom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    later = lambda x: np.cumsum(x[..., :0:-1, :], axis=-2)[..., ::-1, :]
    return contrast((top[..., :-1, :], bottom[..., :-1, :]), (later(top), later(bottom)))


def _unsettled(shift: np.ndarray, error: np.ndarray, least: float, bar: float) -> np.ndarray:
    """How many segments lie before the last clear shift has faded."""
    flagged, places = (
        last(np.abs(shift) > np.maximum(bar * error, least)),
        np.arange(shift.shape[-1]),
    )
    sign = np.sign(at(shift, flagged))[..., None]
    faded = (places > flagged[..., None]) & ~(sign * shift > np.maximum(_LINGERING * error, least))
    return np.where(flagged < 0, 0, np.where(faded, places, len(places)).min(axis=-1))


def _number_shifts(ledger: Ledger) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each number against its later ones, in standard deviations of the number.

    The numbers are in a new first axis. Returns the standard errors too.
    """
    centres, spreads = (np.moveaxis(x, -1, 0) for x in (ledger.centre, ledger.spread))
    counts = np.arange(centres.shape[-2] - 1, 0, -1)[:, None]
    shifts = (
        centres[..., :-1, :] - np.cumsum(centres[..., :0:-1, :], axis=-2)[..., ::-1, :] / counts
    )
    with np.errstate(all="ignore"):
        deviation = np.sqrt(spreads.mean(axis=-1) + centres.var(axis=-1)).max(axis=-1)[..., None]
        error = shifts.std(axis=-1, ddof=1) / np.sqrt(shifts.shape[-1])
        return np.nan_to_num(shifts.mean(axis=-1) / deviation), np.nan_to_num(error / deviation)


def settling_time(
    ledger: Ledger, shifts: tuple[np.ndarray, np.ndarray], tolerance: float, endless: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The steps after which no segment differs from the rest of its run by much.

    Also returns, for each run, a number that has lately moved in all particles alike, or -1.
    `endless` flags, by run, the numbers whose mean may grow for ever.
    """
    runs, segments, populations = ledger.gain.shape
    if segments < 2:
        return np.zeros(runs, int), np.full(runs, -1)
    bar = t_quantile(populations - 1, math.erf(_FLAGGED / math.sqrt(2)))
    contrasts = shifts, _against_later(ledger.time, ledger.steps.astype(float))
    counts = [_unsettled(*contrast, _HARMLESS * tolerance, bar) for contrast in contrasts]

    shift, error = _number_shifts(ledger)
    shift[endless.T] = 0
    counts += list(_unsettled(shift, error, _HARMLESS, bar))
    lately = 4 * ledger.end[:, :-1] > ledger.end[:, -1:]
    together = (lately & (np.abs(shift) > np.maximum(bar * error, 1 / 2))).any(axis=-1)

    # The spread is taken about the mean of all populations, which makes it that of the chain's
    # law. About a population's own mean it grows for ever if a periodic chain seldom slips a step.
    spreads = ledger.spread + (ledger.centre - ledger.centre.mean(axis=-2, keepdims=True)) ** 2
    spreads = np.ascontiguousarray(np.moveaxis(spreads, -1, 0))
    shift, error = _against_later(spreads, np.ones_like(spreads))
    # A periodic chain's spread depends on its phase, so it only has to have been this large once.
    shift = np.minimum(np.maximum.accumulate(shift, axis=-1), 0)
    shift[endless.T] = 0
    count = np.max([*counts, *_unsettled(shift, error, _HARMLESS, bar)], axis=0)
    return np.where(count > 0, at(ledger.end, count - 1), 0), last(together.T)


def split_r_hat(records: Sequence[Record], endless: Any) -> float:
    """The largest of any number that is not `endless`. Each half of a population is a chain."""
    halves = [half for half in np.array_split(np.arange(len(records)), 2) if len(half)]
    centres, spreads = (
        np.array([getattr(x, name) for x in records]) for name in ("centre", "spread")
    )
    with np.errstate(all="ignore"):
        between = np.concatenate([centres[half].mean(axis=0) for half in halves]).var(axis=0)
        within = spreads.mean(axis=(0, 1)) + centres.var(axis=0).mean(axis=0)
        ratios = np.where(between > 0, between / within, 0)
    return float(np.sqrt(1 + np.where(flags_of(endless, len(ratios)), 0, ratios).max()))


def flags_of(endless: Any, count: int) -> np.ndarray:
    """`Run.endless` for all the columns of a record, of which the visible numbers come first."""
    return np.append(endless, np.zeros(count, bool))[:count]


def remnant(ledger: Ledger, shifts: tuple[np.ndarray, np.ndarray], cut: np.ndarray) -> np.ndarray:
    """The relative bias that the start may still leave after `cut` steps.

    Under a heavy tail the start fades only like a power of time. So the last two segments that
    clearly show it give a power, which is followed on to the middle of what is kept. Where the
    start fades exponentially, little is left by then.
    """
    (shift, error), middles = shifts, (ledger.start + ledger.end)[:, :-1] / 2
    if shift.shape[-1] < 2:
        return np.zeros(len(cut))
    # A shift of over a half is still the climb to the event, which tells nothing of the fade.
    clear = (np.abs(shift) > _FLAGGED * error) & (np.abs(shift) < 1 / 2) & (middles < cut[:, None])
    with np.errstate(all="ignore"):
        first = last(clear[:, :-1] & clear[:, 1:] & (shift[:, :-1] * shift[:, 1:] > 0))
        (early, late), (then, now) = ((at(x, first), at(x, first + 1)) for x in (shift, middles))
        # No start fades more slowly than 1 / t, as in a queue whose work has just a variance.
        power = np.maximum(np.log(early / late) / np.log(now / then), 1)
        kept = np.sqrt(cut.astype(float) * ledger.end[:, -1])
        return np.where(first < 0, 0, np.abs(late) * (now / kept) ** power)
