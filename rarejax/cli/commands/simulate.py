"""`rarejax simulate`."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from rarejax import plots
from rarejax.cli import output, targets
from rarejax.cli.options import Common
from rarejax.core import checks
from rarejax.estimators.simulate import MOST_STEPS, paths_and_warnings, variables

_PANELS = 4  # variables in a picture, which are the first ones


@dataclasses.dataclass(kw_only=True)
class Flags(Common):
    """Simulate plain paths, and give the mean and the standard deviation of each variable.

    Args:
        until: the last time, or step of a discrete chain.
        points: how many even times to observe at, from 0 to the last.
        runs: the independent paths.
        max_steps: the most steps of a run between two of the times.
    """

    until: float
    points: int = 51
    runs: int = 1000
    max_steps: float = MOST_STEPS


def run(arguments: Sequence[str]) -> int:
    """Parse, simulate and print."""
    target = targets.find("simulate", arguments)
    parameters, given = target.parse("simulate", Flags)
    model, until = target.ask(**parameters).model, checks.positive("--until", given.until)
    times = np.linspace(0, until, checks.count("--points", given.points, least=2))
    if not model.continuous:
        times = np.unique(times.round().clip(max=checks.count("--until", until)))
    key = given.arguments()["key"]
    paths, warnings = paths_and_warnings(model, times, given.runs, key, given.max_steps)
    named = variables(paths)
    mean = {name: own.mean(axis=0) for name, own in named.items()}
    sd = {name: own.std(axis=0, ddof=given.runs > 1) for name, own in named.items()}
    header = ["time", *(f"{kind} {name}" for name in named for kind in ("mean", "sd"))]
    columns = [times, *(kind[name] for name in named for kind in (mean, sd))]
    text = output.table(header, np.transpose(columns).tolist())
    fields = {"times": times, "mean": mean, "sd": sd, "runs": given.runs, "warnings": warnings}
    code = output.report(given.json, fields, text, warnings)
    panels = (functools.partial(plots.paths, paths, variable=own) for own in list(named)[:_PANELS])
    output.save_plot(given.plot, *panels)
    return code
