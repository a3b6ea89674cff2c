"""`rarejax compare`."""

import dataclasses
from collections.abc import Sequence

from rarejax import plots
from rarejax.cli import flags, output, targets
from rarejax.cli.options import Asking, Common, MethodName
from rarejax.studies.comparison import ALL_METHODS, STATISTICS, compare
from rarejax.studies.dataset import to_rows


@dataclasses.dataclass
class Flags(Common, Asking):
    """Compare methods at equal work.

    Args:
        methods: the methods to compare.
        runs: independent runs of each.
        max_steps: the transitions of each run.
        reference: the true value; by default the exact solver's.
        batch: how many runs are under way at once; by default what suits the device.
    """

    methods: tuple[MethodName, ...] = ALL_METHODS
    runs: int = 20
    max_steps: float = 6e7
    reference: float | None = None
    batch: int | None = flags.yielding(None)


def run(arguments: Sequence[str]) -> int:
    """Parse, compare and print."""
    target = targets.find("compare", arguments)
    parameters, given = target.parse("compare", Flags)
    options = given.arguments("methods", "runs", "max_steps", "reference", "batch")
    if not any(own.startswith("--methods") for own in arguments):
        del options["methods"]  # so that those are left out that do not apply
    question = target.question(parameters, target.parts(given))
    result = compare(**question._asdict(), **options)
    rows, reference = to_rows(result), result.attrs["reference"]
    cells = [
        [name, *(f"{row[name]:.3g} ± {row[name + '_stderr']:.2g}" for row in rows)]
        for name in STATISTICS
    ]
    cells += [[name, *(row[name] for row in rows)] for name in ("steps", "seconds")]
    text = output.table([f"relative to {reference:.4g}", *result["method"].values], cells)
    code = output.report(given.json, {"rows": rows, "reference": reference}, text)
    output.save_plot(given.plot, lambda ax: plots.comparison(result, ax))
    return code
