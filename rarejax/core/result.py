"""What an estimate returns."""

import dataclasses
import inspect
import math
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

from rarejax.core.findings import Finding


class ConvergenceWarning(UserWarning):
    """A result should not be trusted as it stands. The message gives the remedy."""


def announce(messages: Iterable[str]) -> None:
    """Issue a result's warnings, from the line at which the user called the library."""
    frame, depth = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("rarejax.", "contextlib")):
        frame, depth = frame.f_back, depth + 1
    for message in messages:
        warnings.warn(message, ConvergenceWarning, stacklevel=depth)


class Checkpoint(NamedTuple):
    """The estimate after `steps` transitions."""

    steps: int
    value: float
    half_width: float


@dataclasses.dataclass(frozen=True)
class Diagnostics:
    """The figures behind a verdict. One that does not apply is NaN.

    Attributes:
        r_hat: the largest split-R̂ of any number of the state that influences the event. It
            compares the populations and the halves of the run, and is near 1 if they agree.
        ess: the effective sample size: how many populations the estimate is spread over.
        skewness: that of the populations' estimates.
        unsampled: the share of the answer that the search saw come by ways which the run hardly
            samples. The interval allows for it.
        search_depth: the log10 of the least probability that the search followed. It is NaN if
            every state was listed instead.
        findings: the typed findings that the warnings were made from, each with a `kind`.
    """

    r_hat: float = math.nan
    ess: float = math.nan
    skewness: float = math.nan
    unsampled: float = math.nan
    search_depth: float = math.nan
    findings: tuple[Finding, ...] = ()


@dataclasses.dataclass(frozen=True, repr=False)
class Estimate:
    """A number with its uncertainty and a verdict on both.

    Attributes:
        value: the estimate.
        log10: the logarithm of its size, which holds even where `value` underflows.
        stderr: its standard error over independent populations; infinite if nothing was seen.
        interval: the confidence interval.
        steps: every transition computed, pilot, burn-in and idle lanes included.
        method: "mc", "fv" or "ensemble".
        converged: whether the interval is within `rtol` and every diagnostic passed.
        warnings: why not, each with its remedy.
        confidence: the level of the interval.
        seconds: the time taken, without compilation.
        compile_seconds: the time spent compiling.
        settings: what the pilot chose, or was given.
        details: `Excursions` for Fleming-Viot, `LevelProfile` for the ensemble, and `Modes` for a
            chain with several.
        history: the estimate as the run went on.
        interrupted: whether Ctrl-C ended the run.
        diagnostics: the `Diagnostics` that the verdict rests on.
    """

    value: float
    log10: float
    stderr: float
    interval: tuple[float, float]
    steps: int
    method: str
    converged: bool
    warnings: list[str]
    confidence: float
    seconds: float = dataclasses.field(compare=False)
    compile_seconds: float = dataclasses.field(compare=False)
    settings: dict[str, Any] = dataclasses.field(compare=False)
    details: Any = dataclasses.field(compare=False)
    history: list[Checkpoint] = dataclasses.field(compare=False)
    interrupted: bool = False
    diagnostics: Diagnostics = dataclasses.field(default=Diagnostics(), compare=False)

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        low, high = self.interval
        tiny = self.value == 0 and math.isfinite(self.log10)
        value = f"10^{self.log10:.3f}" if tiny else f"{self.value:.4g}"
        return (
            f"Estimate({value}, {100 * self.confidence:g}% interval [{low:.4g}, {high:.4g}], "
            f"{self.method}, {self.steps:.3g} steps, "
            f"{'converged' if self.converged else 'NOT converged'})"
        )
