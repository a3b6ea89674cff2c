"""`rarejax tail`."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from rarejax import plots
from rarejax.cli import answering, output, targets
from rarejax.cli.options import Tuning
from rarejax.core import checks
from rarejax.estimators.questions.curves import Tail
from rarejax.estimators.questions.solving import solve

_ROWS = 21  # of the table, which fit on a screen. JSON has every point
_FIELDS = ("log10", "stderr", "steps", "method", "converged", "warnings", "confidence", "seconds")


@dataclasses.dataclass(kw_only=True)
class Flags(Tuning):
    """Estimate the long-run chance that a quantity is at least k, for every k.

    Args:
        up_to: the last k.
        quantity: its function in a Python file, or else an expression; by default the level.
        quantiles: for each of these chances, also give the least k that is as rare.
    """

    up_to: float
    quantity: str | None = None
    quantiles: tuple[float, ...] = ()


def run(arguments: Sequence[str]) -> int:
    """Parse, estimate and print."""
    question, given = answering.read("tail", targets.find("tail", arguments), Flags)
    for own in given.quantiles:
        checks.real("--quantiles", checks.positive("--quantiles", own), most=1 - 1e-9)
    curve = Tail.read(solve(question.pose(), request=given.request(), **given.arguments()))
    quantiles, warnings, lines = [], list(curve.warnings), []
    for own in given.quantiles:
        try:
            value, ends = curve.quantile(own), curve.quantile_interval(own)
        except ValueError as error:
            warnings.append(str(error))
            continue
        quantiles.append({"probability": own, "value": value, "interval": ends})
        lines.append(f"quantile   {value:g} for {own:g}, between {ends[0]:g} and {ends[1]:g}")
    shown = np.unique(np.linspace(0, len(curve.points) - 1, min(_ROWS, len(curve.points))).round())
    columns = (
        own[shown.astype(int)].tolist()
        for own in (curve.points, curve.value, curve.low, curve.high)
    )
    table = output.table(["k", "P(quantity >= k)", "low", "high"], list(zip(*columns, strict=True)))
    fields = output.fields(curve, *answering.CURVE, *_FIELDS) | {"quantiles": quantiles}
    text = "\n".join([table, "", *lines, answering.footer(curve)])
    code = output.report(
        given.json,
        fields | {"warnings": warnings, "diagnostics": output.diagnostics(curve.diagnostics)},
        text,
        warnings,
    )
    output.save_plot(given.plot, lambda ax: plots.tail(curve, ax), interrupted=curve.interrupted)
    return code
