"""Results that are curves: a tail, and the chance of a set by each time."""

import dataclasses
import math
from typing import Any

import numpy as np

from rarejax.core import checks
from rarejax.core.findings import Kind
from rarejax.core.result import Diagnostics, Estimate
from rarejax.diagnostics.interval import Points, judge_points, widened
from rarejax.estimators.driver import Attempt


@dataclasses.dataclass(frozen=True, eq=False)
class Curve:
    """A probability at each of some points. Every attribute but the last is an array over them.

    Attributes:
        points: times for `hitting_probability`, and values of the quantity for `tail`.
        value: the estimate; 0 where nothing was seen.
        log10: its logarithm, which holds even where `value` underflows.
        stderr: its standard error.
        low: the lower end of its interval.
        high: the upper end. Each interval holds for its own point, not for all at once.
        trusted: whether the diagnostics passed there. A rare early time often fails them.
        details: the method's own, as for `estimate`.
    """

    points: np.ndarray
    value: np.ndarray
    log10: np.ndarray
    stderr: np.ndarray
    low: np.ndarray
    high: np.ndarray
    trusted: np.ndarray
    details: Any

    @staticmethod
    def of(points: np.ndarray, found: Points, details: Any) -> "Curve":
        """From relative errors."""
        value, seen = np.exp(np.minimum(found.log, 0)), found.log > -np.inf
        stderr, half = (value * np.where(seen, own, 0) for own in (found.stderr, found.half_width))
        ends = np.maximum(value - half, 0), np.where(seen, np.minimum(value + half, 1), 1)
        log10, stderr = np.minimum(found.log, 0) / math.log(10), np.where(seen, stderr, np.inf)
        return Curve(points, value, log10, stderr, *ends, found.trusted, details)


def with_curve(result: Estimate, attempt: Attempt | None, points: np.ndarray) -> Estimate:
    """A result whose details are the curve of its run, if that got past its burn-in."""
    if not (attempt and attempt.verdict.kept):
        return result
    found = judge_points(attempt.run, attempt.verdict, attempt.options)
    general = attempt.report.finding or attempt.verdict.has(Kind.NOT_STATIONARY, Kind.METHOD)
    half_width = widened(found.half_width, attempt.unsampled)
    found = found._replace(half_width=half_width, trusted=found.trusted & (not general))
    return dataclasses.replace(result, details=Curve.of(points, found, result.details))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tail(Curve):
    """What `tail` gives: a `Curve` of the long-run P(quantity ≥ k), with a verdict on all of it.

    `points` are integers if the quantity is, and then begin at 0 where they can, so that
    `value[k]` is that of k. Its other attributes are those of an `Estimate`: `converged`,
    `warnings`, `steps`, `method`, `confidence`, `seconds`, `compile_seconds`, `settings`,
    `interrupted` and `diagnostics`.
    """

    converged: bool
    warnings: list[str]
    steps: int
    method: str
    confidence: float
    seconds: float
    compile_seconds: float
    settings: dict[str, Any]
    interrupted: bool
    diagnostics: Diagnostics = Diagnostics()

    @staticmethod
    def read(result: Estimate) -> "Tail":
        """From the estimate of its last point."""
        empty = np.zeros(0)
        curve = result.details or Curve.of(empty, Points(empty, empty, empty, empty > 0), None)
        own = {field.name for field in dataclasses.fields(Tail)} - set(vars(curve))
        return Tail(**vars(curve), **{name: getattr(result, name) for name in own})

    def quantile(self, probability: float) -> float:
        """The least k whose probability is at most this. Between two points it is interpolated."""
        if (first := self._first_below(self.log10, probability)) is None:
            seen = np.flatnonzero(self.log10 > -np.inf)[-1:]
            ends = [f"{self.value[i]:.3g}, at {self.points[i]:g}" for i in seen] or ["nothing"]
            raise ValueError(
                f"the tail does not get down to {probability:g}: it ends with {ends[0]}. "
                "Raise up_to"
            )
        if not first:
            raise ValueError(f"the tail begins below {probability:g}, at {self.value[0]:.3g}")
        pair = [first, first - 1]
        found = float(np.interp(math.log10(probability), self.log10[pair], self.points[pair]))
        return max(math.ceil(found), self._after(first - 1)) if self._whole else found

    def quantile_interval(self, probability: float) -> tuple[float, float]:
        """Where that k lies, by the intervals. An end beyond the points is infinite.

        It reaches out to the nearest points, since the curve may jump between them.
        """
        with np.errstate(divide="ignore"):
            lows = np.where(self.log10 > -np.inf, np.log10(np.maximum(self.low, 1e-300)), -np.inf)
            highs = np.log10(self.high)
        least, most = (self._first_below(own, probability) for own in (lows, highs))
        low = math.inf if least is None else self._after(least - 1) if least else -math.inf
        return low, math.inf if most is None else self.points[most].item()

    @property
    def _whole(self) -> bool:
        return self.points.dtype.kind == "i"

    def _after(self, place: int) -> float:
        """The least value of the quantity that may lie above a point."""
        return self.points[place].item() + self._whole

    @staticmethod
    def _first_below(log10: np.ndarray, probability: float) -> int | None:
        """A point at which nothing was seen tells nothing."""
        if not 0 < checks.real("probability", probability) < 1:
            raise ValueError(f"probability must lie between 0 and 1, got {probability}")
        below = (log10 <= math.log10(probability)) & (log10 > -np.inf)
        return int(below.argmax()) if below.any() else None

    def __repr__(self) -> str:
        last = f", P(≥ {self.points[-1]:g}) = {self.value[-1]:.4g}" if len(self.points) else ""
        return (
            f"Tail({len(self.points)} points{last}, {self.method}, {self.steps:.3g} steps, "
            f"{'converged' if self.converged else 'NOT converged'})"
        )
