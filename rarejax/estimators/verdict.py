"""Turn the records of a run into a value, an interval and reasons to doubt them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rarejax.core.student import t_quantile
from rarejax.engine.segment import Record, merge
from rarejax.estimators.burn_in import columns, contrast, remnant, settling_time
from rarejax.methods.options import USUAL, Options

_ROUNDING = 1e-5  # the narrowest relative interval, since the steps are taken in float32
_LEAST_STEPS, _LEAST_SEGMENTS = 512, 5  # of a run, below which a slow start could not show
_CUT, _SHORT_CUT = 10, 4  # fractions cut off in any case: a start too faint to see can still bias
_LEAST_CARRIERS = 0.6  # of the populations. Exponential shares give 0.5, and normal ones over 0.9
_MOST_SKEW = 2.0  # that of an exponential law, at the usual number of populations
_AMPLE = 3  # a margin on the tolerance that outweighs any skew
_BEYOND_CHANCE = 6  # standard errors, which none of some tens of segments reaches by luck


class Verdict(NamedTuple):
    """The state of a run. The estimate is `mantissa * 2**exponent`; errors are relative to it."""

    kept: Sequence[Record]
    mantissa: float = 0.0
    exponent: int = 0
    stderr: float = math.inf
    half_width: float = math.inf
    doubts: dict[str, str] = {}  # noqa: RUF012
    """What is wrong, by kind."""

    @property
    def value(self) -> float:
        """The estimate as one float."""
        return math.ldexp(self.mantissa, self.exponent)

    @property
    def log(self) -> float:
        """The natural logarithm of its size."""
        return math.log(abs(self.mantissa)) + self.exponent * math.log(2)

    @property
    def burn_in(self) -> int:
        """The steps left out."""
        return self.kept[0].start if self.kept else 0


def judge(records: Sequence[Record], options: Options, rounding: float = 0.0) -> Verdict:
    """Drop the burn-in and weigh up the rest. `rounding` is the bias that each step may add."""
    length = records[-1].end if records else 0
    settling = settling_time(records, options.tolerance)
    cut: Any = options.burn_in
    if cut is None and records:
        cut = max(2 * settling, length / _CUT, min(length / _SHORT_CUT, _LEAST_STEPS))
        last_third = max(record.start for record in records if record.start <= length * 2 / 3)
        cut = min(cut, last_third)
    kept = [record for record in records if record.start >= cut]
    if not kept:
        return Verdict(kept, doubts={"budget": "the run ended before its burn-in: raise max_steps"})
    total = merge(kept)
    if not total.gain.sum() or not total.time.sum():
        return Verdict(kept, doubts={"unseen": "the event was never seen after burn-in"})

    mean = total.gain.sum() / total.time.sum()
    residuals = total.gain / total.gain.mean() - total.time / total.time.mean()
    # A run that stops when its spread is small would favour a spread that is small by luck. The
    # segments give a second reading, and skewness widens the interval as in Cornish-Fisher.
    stderr = max(residuals.std(ddof=1), _pooled_spread(kept)) / math.sqrt(len(residuals))
    skew = _skew(kept)
    quantile = t_quantile(len(residuals) - 1, options.confidence)
    widening = skew / math.sqrt(len(kept) * len(residuals)) * (2 * quantile**2 + 1) / 6
    bias = _drift(kept) + remnant(records, kept[0].start) + rounding * settling
    half_width = max((quantile + min(widening, quantile / 2)) * stderr + bias, _ROUNDING)

    doubts = {}
    short = length < _LEAST_STEPS or len(records) < _LEAST_SEGMENTS
    if short or not _forgotten(kept, settling, stderr, options):
        doubts["burn-in"] = (
            f"burn-in is unfinished: the start still shows after {length} steps of each particle. "
            "Raise max_steps or burn_in, use fewer particles, or start from a more typical state; "
            "a chain that is not stable never settles, and one with a second mode or a trap is "
            "slow to"
        )
    carriers = np.abs(total.gain).sum() ** 2 / (total.gain**2).sum()
    most_skew = _MOST_SKEW * min(len(residuals) / USUAL, 1) ** 0.5  # a small sample shows less
    if carriers < _LEAST_CARRIERS * len(residuals):
        doubts["carriers"] = (
            f"about {carriers:.0f} of {len(residuals)} populations carry the estimate, so its "
            "interval is unreliable. Raise max_steps, or give a level that tells more of how "
            "the event comes about"
        )
    elif half_width > options.tolerance / _AMPLE and skew > most_skew:
        doubts["carriers"] = (
            "the estimate comes in rare bursts, so most runs come out low with too narrow an "
            "interval. Raise max_steps, or give a level that tells more of the way to the event"
        )
    stderr = max(stderr, _ROUNDING / quantile)
    return Verdict(kept, mean, total.exponent, stderr, half_width, doubts)


def _forgotten(kept: Sequence[Record], settling: int, stderr: float, options: Options) -> bool:
    """Whether the start has left no bias that matters."""
    if 4 * settling > kept[-1].end:  # twice the settling time is cut, and as much must be left
        return False
    late = [record for record in kept if record.start >= 2 * settling]
    if options.burn_in is None or len(late) == len(kept):
        return len(late) == len(kept)
    # The user's burn-in is too short, so the bias has to be diluted by a longer run.
    gains, times = columns(kept)
    first = len(kept) - len(late)
    ratio = lambda start: gains[start:].sum() / times[start:].sum()
    return bool(late) and abs(ratio(0) - ratio(first)) <= max(stderr / 2, _ROUNDING) * abs(ratio(0))


def _pooled_spread(kept: Sequence[Record]) -> float:
    """The relative spread over populations if their segments were independent."""
    gains, times = columns(kept)
    residuals = gains / gains.sum(axis=0).mean() - times / times.sum(axis=0).mean()
    return math.sqrt(residuals.var(axis=1, ddof=1).sum())


def _skew(kept: Sequence[Record]) -> float:
    """The skewness over populations, averaged over segments. One segment can look tame by luck."""
    gains, times = columns(kept)
    centred = gains - gains.mean(axis=1, keepdims=True)
    spread = centred.std(axis=1, keepdims=True)
    skews = ((centred / np.where(spread > 0, spread, np.inf)) ** 3).mean(axis=1)
    return abs(float(np.average(skews, weights=times.sum(axis=1) + 1e-300)))


def _drift(kept: Sequence[Record]) -> float:
    """What the segments differ by beyond chance, as those of a periodic chain do."""
    gains, times = columns(kept)
    whole = (np.broadcast_to(x.sum(axis=0), x.shape) for x in (gains, times))
    shift, error = contrast((gains, times), (next(whole), next(whole)))
    excess = np.maximum(np.abs(shift) - _BEYOND_CHANCE * error, 0)
    return float(2 * (excess * times.sum(axis=1)).max() / times.sum())
