"""Turn the records of a run into a value, an interval and reasons to doubt them.

The figures are found for a whole batch of runs at once, and then read for each.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rarejax.core.findings import Finding, Kind, first
from rarejax.core.student import t_quantile
from rarejax.diagnostics.stationarity import (
    Ledger,
    at,
    contrast,
    flags_of,
    last,
    remnant,
    settling_time,
)
from rarejax.engine.run import Run
from rarejax.engine.segment import Record
from rarejax.engine.serving.server import Together
from rarejax.methods.options import USUAL, Options

# The narrowest relative interval, since the steps are taken in float32.
ROUNDING = 1e-5
# In a run of fewer steps than this, a slow start could not show.
LEAST_STEPS = 512
# The effective sample size must be this share of the populations. An exponential law of their
# estimates gives 0.5, and a normal one over 0.9.
_LEAST_ESS = 0.6
# The skewness of an exponential law, which is too much for the usual number of populations.
_MOST_SKEW = 2.0


class Verdict(NamedTuple):
    """The state of a run. The estimate is `mantissa * 2**exponent`; errors are relative to it."""

    kept: Sequence[Record]
    mantissa: float = 0.0
    exponent: int = 0
    stderr: float = math.inf
    half_width: float = math.inf
    findings: Sequence[Finding] = ()
    bias: float = 0.0
    """The part of the half-width that is for the start and for drift."""
    ess: float = math.nan
    skewness: float = math.nan
    drifting: int | None = None
    """The place of a number that keeps moving in all particles alike, as a clock does."""

    def has(self, *kinds: Kind) -> bool:
        """Whether there is a finding of one of these kinds."""
        return first(self.findings, *kinds) is not None

    @property
    def uneven(self) -> bool:
        """Whether a few populations or a few bursts give most of the estimate."""
        return self.has(Kind.FEW_POPULATIONS, Kind.BURSTS, Kind.UNEVEN_TAIL)

    @property
    def value(self) -> float:
        """The estimate as one float."""
        return math.ldexp(self.mantissa, self.exponent)

    @property
    def log(self) -> float:
        """The natural logarithm of its size."""
        size = math.log(abs(self.mantissa)) if self.mantissa else -math.inf
        return size + self.exponent * math.log(2)

    @property
    def burn_in(self) -> int:
        """The steps left out."""
        return self.kept[0].start if self.kept else 0


NOTHING_KEPT = Verdict([], findings=[Finding(Kind.NO_BUDGET)])


class Points(NamedTuple):
    """The same for each point of a curve, as arrays."""

    log: np.ndarray
    stderr: np.ndarray
    half_width: np.ndarray
    trusted: np.ndarray


class _Spread(NamedTuple):
    stderr: float
    skew: float
    ess: float


class _Figures(NamedTuple):
    """Of the segments that are kept. Each is an array over runs, or one run's number."""

    first: int
    settling: int
    drifting: int
    mean: float
    exponent: int
    stderr: float
    skew: float
    bias: float
    ess: float
    early_bias: float
    """What the kept segments before twice the settling time shift the mean by."""


async def judge(run: Run, options: Options) -> Verdict:
    """Drop the burn-in and weigh up the rest."""
    if not (records := run.records):
        return NOTHING_KEPT
    options = dataclasses.replace(options, burn_in=0) if run.span else options
    label = (
        len(records),
        records[0].spread.shape,
        options.tolerance,
        options.burn_in,
        bool(run.span),
    )
    figures = await Together(_figures, label, (records, options, bool(run.span), run.endless))
    kept, populations = records[figures.first :], len(records[0].gain)
    if not kept:
        return NOTHING_KEPT
    drifting = figures.drifting if figures.drifting >= 0 and not run.span else None
    if not (figures.mean and math.isfinite(figures.mean)):
        return Verdict(kept, findings=[Finding(Kind.NEVER_SEEN)], drifting=drifting)
    bias = figures.bias + run.bias(figures.settling)
    half_width, stderr = _interval(figures, kept, options, bias)
    findings = _uneven(figures, populations, half_width, options)
    if not (run.span or _forgotten(records, figures, options)):
        findings.insert(0, Finding(Kind.NOT_STATIONARY, facts={"steps": run.length}))
    estimate = figures.mean, figures.exponent, stderr, half_width
    return Verdict(kept, *estimate, findings, figures.bias, figures.ess, figures.skew, drifting)


def judge_points(run: Run, verdict: Verdict, options: Options) -> Points:
    """Each point of the curve that a run's cells add up to. They share the verdict's burn-in."""
    split, kept = run.sampler.problem.split, verdict.kept
    cells = np.stack([own.log_cells.T for own in kept], axis=1)
    count = np.isfinite(split.edges).sum()
    if split.of_event:
        sums = np.logaddexp.accumulate(cells)[:count]
    else:
        sums = np.logaddexp.accumulate(cells[::-1])[::-1][1 : count + 1]
    top, times = sums.max(axis=(1, 2)), np.array([[own.time for own in kept]])
    with np.errstate(all="ignore"):
        gains = np.exp(sums - top[:, None, None])
        logs = np.where(
            np.isfinite(top), top + np.log(gains.sum(axis=(1, 2)) / times.sum()), -np.inf
        )
        spreads = zip(
            _stderr(gains, times), _skew(gains, times), _effective_size(gains), strict=True
        )
    # The sums of the cells are not compensated, so they round a hundred times as much.
    bias, found = max(verdict.bias + run.bias(verdict.burn_in), 100 * ROUNDING), []
    for log, own in zip(logs, map(_Spread._make, spreads), strict=True):
        half_width, stderr = _interval(own, kept, options, bias) if log > -np.inf else (np.inf,) * 2
        doubted = _uneven(own, run.populations, half_width, options)
        found.append((log, stderr, half_width, log > -np.inf and not doubted))
    return Points._make(map(np.array, zip(*found, strict=True)))


def _interval(
    figures: _Figures | _Spread, kept: Sequence[Record], options: Options, bias: float
) -> tuple[float, float]:
    """The half-width and the standard error. Skewness widens the first as in Cornish-Fisher."""
    populations = len(kept[0].gain)
    quantile = t_quantile(populations - 1, options.confidence)
    widening = figures.skew / math.sqrt(len(kept) * populations) * (2 * quantile**2 + 1) / 6
    half_width = (quantile + min(widening, quantile / 2)) * figures.stderr + bias
    return max(half_width, ROUNDING), max(figures.stderr, ROUNDING / quantile)


def _uneven(
    figures: _Figures | _Spread, populations: int, half_width: float, options: Options
) -> list[Finding]:
    most_skew = _MOST_SKEW * min(populations / USUAL, 1) ** 0.5  # a small sample shows less
    if figures.ess < _LEAST_ESS * populations:
        return [
            Finding(Kind.FEW_POPULATIONS, facts={"ess": figures.ess, "populations": populations})
        ]
    # An interval within a third of the tolerance has room for any skew.
    bursts = half_width > options.tolerance / 3 and figures.skew > most_skew
    return [Finding(Kind.BURSTS)] if bursts else []


def _forgotten(records: Sequence[Record], figures: _Figures, options: Options) -> bool:
    """Whether the start has left no bias that matters."""
    # Twice the settling time is cut, and as much must be left.
    if records[-1].end < max(4 * figures.settling, LEAST_STEPS):
        return False
    if records[figures.first].start >= 2 * figures.settling:
        return True
    # The user's burn-in is too short, so the bias has to be diluted by a longer run.
    return options.burn_in is not None and figures.early_bias <= max(figures.stderr / 2, ROUNDING)


def _cut(ledger: Ledger, settling: np.ndarray, given: int | None) -> np.ndarray:
    """The steps to leave out."""
    if given is not None:
        return np.full(len(settling), given)
    length = ledger.end[:, -1]
    # Some are cut in any case, since a start that is too faint to see can still bias the mean.
    least = np.maximum(length / 10, np.minimum(length / 4, LEAST_STEPS))
    last_third = at(ledger.start, last(ledger.start <= length[:, None] * 2 / 3))
    return np.minimum(np.maximum(2 * settling, least), last_third)


def _figures(runs: list[tuple[Sequence[Record], Options, bool, Any]]) -> list[_Figures]:
    ledger, (_, options, independent, _) = Ledger.of([run[0] for run in runs]), runs[0]
    shifts = ledger.mean_shifts()
    endless = np.array([flags_of(run[3], ledger.centre.shape[-1]) for run in runs])
    settling, drifting = settling_time(ledger, shifts, options.tolerance, endless)
    settling = settling * (not independent)
    kept = ledger.start >= _cut(ledger, settling, options.burn_in)[:, None]
    exponent = np.where(kept, ledger.exponent, ledger.exponent.min()).max(axis=1)
    with np.errstate(all="ignore"):
        gains, times = (
            np.where(kept[..., None], x, 0) for x in (ledger.gains(exponent), ledger.time)
        )
        gain, time = gains.sum(axis=1), times.sum(axis=1)
        mean = gain.sum(axis=1) / time.sum(axis=1)
        late = ledger.start >= 2 * settling[:, None]
        late_gain, late_time = ((x.sum(axis=2) * late).sum(axis=1) for x in (gains, times))
        columns = (
            (~kept).sum(axis=1),
            settling,
            drifting,
            mean,
            exponent,
            _stderr(gains, times),
            np.maximum(_skew(gains, times), _skew(times, times) if independent else 0),
            _drift(gains, times) + remnant(ledger, shifts, at(ledger.start, kept.argmax(axis=1))),
            _effective_size(gains),
            np.abs(late_gain / late_time / mean - 1),
        )
    return list(map(_Figures._make, zip(*(own.tolist() for own in columns), strict=True)))


def _effective_size(gains: np.ndarray) -> np.ndarray:
    """How many populations the gain is spread over, in effect."""
    gain = gains.sum(axis=1)
    return np.abs(gain).sum(axis=1) ** 2 / (gain**2).sum(axis=1)


def _stderr(gains: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The relative standard error.

    A run that stops when its spread is small would favour a spread that is small by luck. So the
    segments give a second reading, as if they were independent.
    """
    shares = lambda x: x / x.sum(axis=1).mean(axis=1)[:, None, None]
    residuals = shares(gains) - shares(times)
    whole = residuals.sum(axis=1).var(axis=1, ddof=1)
    pooled = residuals.var(axis=2, ddof=1).sum(axis=1)
    return np.sqrt(np.maximum(whole, pooled) / gains.shape[2])


def _skew(gains: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The skewness over populations, averaged over segments. One segment can look tame by luck."""
    centred, weights = gains - gains.mean(axis=2, keepdims=True), times.sum(axis=2)
    spread = centred.std(axis=2, keepdims=True)
    scores = centred / np.where(spread > 0, spread, np.inf)
    skews = (scores * scores * scores).mean(axis=2)
    return np.abs((skews * weights).sum(axis=1) / weights.sum(axis=1))


def _drift(gains: np.ndarray, times: np.ndarray) -> np.ndarray:
    """What the segments differ by beyond chance, as those of a periodic chain do."""
    whole = gains.sum(axis=1, keepdims=True), times.sum(axis=1, keepdims=True)
    shift, error = contrast((gains, times), whole)
    # None of some tens of segments is six standard errors off by luck.
    excess, weights = np.maximum(np.abs(shift) - 6 * error, 0), times.sum(axis=2)
    return 2 * (excess * weights).max(axis=1) / weights.sum(axis=1)


def widened(half_width: Any, unsampled: float) -> Any:
    """A half-width with room for a share of the answer that the run may have left out.

    With this factor, the interval keeps about its coverage even if all of that share is missing.
    """
    return np.hypot(half_width, 1.5 * unsampled)
