"""Find where the start of a run stops showing.

Each segment is compared with all that came after it, population by population, in three respects:
the mean of the event, the time that a step takes, and the spread of the state. The last one shows a
slow coordinate that is still filling out, long before the event's mean has visibly moved.
"""

from collections.abc import Sequence

import numpy as np

from rarejax.engine.segment import Record

_FLAGGED = 4.0  # standard errors, so that tens of comparisons seldom raise a false alarm
_LINGERING = 1.5  # enough, right after a flagged segment and in the same direction
_HARMLESS = 10  # a shift of this fraction of the tolerance is ignored, however clear
_FADING = 0.5  # a larger shift is still the climb to the event, which tells nothing of the fade
_SLOWEST_FADE = 1.0  # a power of time, that of a queue whose work has just a variance
_SPREAD_GROWTH = 0.1  # a variance that is within a tenth of its later size has filled out


def columns(records: Sequence[Record]) -> tuple[np.ndarray, np.ndarray]:
    """Gains on one common scale, and times. Both have a row for each segment."""
    # Scaled to the last that saw the event, since an early one can be 1e300 times as large.
    top = next((record.exponent for record in reversed(records) if record.gain.any()), 0)
    gains = [np.ldexp(record.gain, min(record.exponent - top, 300)) for record in records]
    return np.array(gains), np.array([record.time for record in records])


def contrast(
    own: tuple[np.ndarray, np.ndarray], other: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """How far one ratio of sums lies from another, relative to it, and the standard error.

    Each argument is a numerator and a denominator with the populations in axis 1.
    """
    mean = lambda x: x.mean(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        ratios = [mean(top) / mean(bottom) for top, bottom in (own, other)]
        first, second = (
            (top - ratio * bottom) / mean(bottom)
            for (top, bottom), ratio in zip((own, other), ratios, strict=True)
        )
        size = np.maximum(np.abs(ratios[1]), 1e-30 * np.abs(ratios[0]))[:, 0]
        error = (first - second).std(axis=1, ddof=1) / np.sqrt(first.shape[1])
        return np.nan_to_num((ratios[0] - ratios[1])[:, 0] / size), np.nan_to_num(error / size)


def _against_later(top: np.ndarray, bottom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    later = lambda x: np.cumsum(x[::-1], axis=0)[::-1][1:]
    return contrast((top[:-1], bottom[:-1]), (later(top), later(bottom)))


def _unsettled(shift: np.ndarray, error: np.ndarray, least: float, bar: float) -> int:
    """How many segments lie before the last clear shift has faded."""
    flagged = np.flatnonzero(np.abs(shift) > np.maximum(bar * error, least))
    if not len(flagged):
        return 0
    count, sign = flagged[-1] + 1, np.sign(shift[flagged[-1]])
    while count < len(shift) and sign * shift[count] > max(_LINGERING * error[count], least):
        count += 1
    return int(count)


def settling_time(records: Sequence[Record], tolerance: float) -> int:
    """The steps after which no segment differs from the rest of the run by much."""
    if len(records) < 2:
        return 0
    gains, times = columns(records)
    bar = _FLAGGED * (1 + 4 / gains.shape[1] + 64 / gains.shape[1] ** 3)  # a t quantile, roughly
    steps = np.array([record.steps for record in records], float)
    ratios = (gains, times), (times, steps)
    counts = [_unsettled(*_against_later(*own), tolerance / _HARMLESS, bar) for own in ratios]
    spreads = np.array([record.spread for record in records])
    shift, error = _against_later(spreads, np.ones_like(spreads))
    # A periodic chain's spread depends on its phase, so it only has to have been this large once.
    shift = np.minimum(np.maximum.accumulate(shift, axis=0), 0)
    counts += [_unsettled(*own, _SPREAD_GROWTH, bar) for own in zip(shift.T, error.T, strict=True)]
    return records[max(counts) - 1].end if max(counts) else 0


def remnant(records: Sequence[Record], cut: int) -> float:
    """The relative bias that the start may still leave after `cut` steps.

    Under a heavy tail the start fades only like a power of time. So the last two segments that
    clearly show it give a power, which is followed on to the middle of what is kept. Where the
    start fades exponentially, little is left by then.
    """
    shift, error = _against_later(*columns(records))
    middles = np.array([(record.start + record.end) / 2 for record in records[:-1]])
    clear = (np.abs(shift) > _FLAGGED * error) & (np.abs(shift) < _FADING) & (middles < cut)
    pairs = np.flatnonzero(clear[:-1] & clear[1:] & (shift[:-1] * shift[1:] > 0))
    if not len(pairs):
        return 0.0
    first, last = pairs[-1], pairs[-1] + 1
    power = np.log(shift[first] / shift[last]) / np.log(middles[last] / middles[first])
    kept = np.sqrt(float(cut) * records[-1].end)
    return float(abs(shift[last]) * (middles[last] / kept) ** max(power, _SLOWEST_FADE))
