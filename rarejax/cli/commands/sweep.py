"""`rarejax sweep`."""

import dataclasses
import functools
import inspect
from collections.abc import Sequence

from rarejax import plots
from rarejax.cli import flags, output, targets
from rarejax.cli.options import Asking, Estimating
from rarejax.studies.dataset import field, free_name, to_rows
from rarejax.studies.sweeps import complaints, run_sweep

_SHOWN = ("value", "low", "high", "method", "converged")


@dataclasses.dataclass
class Flags(Estimating, Asking):
    """Estimate over a grid. Each of the model's numbers takes a list of values.

    Args:
        within: for a hitting probability, one or more times or counts of steps.
        seeds: independent repeats of each point.
        out: save to this .nc or .csv file, and resume from the folder beside it.
        batch: how many points are under way at once; by default what suits the device.
    """

    rtol: float = 0.1
    within: tuple[float, ...] | None = flags.yielding(None)  # type: ignore[assignment]
    seeds: int = 1
    out: str | None = None
    batch: int | None = flags.yielding(None)


def run(arguments: Sequence[str]) -> int:
    """Parse, sweep and print."""
    target = targets.find("sweep", arguments)
    parameters, given = target.parse("sweep", Flags, swept=True)
    ask, parts = target.ask, target.parts(given)
    grid = {name: own for name, own in parameters.items() if name in flags.numbers(target.build)}
    fixed = {name: own for name, own in parameters.items() if name not in grid}
    if target.file:
        (ask, grid), parts = target.file.swept(parts), {}
    own_grid, grid = grid, grid | ({"within": parts.pop("within")} if "within" in parts else {})
    if given.plot and not grid:
        raise ValueError("--plot needs a parameter to plot against, and this model has none")
    options = given.arguments("method", "rtol", "max_steps", "confidence")
    key, progress = options.pop("key"), options.pop("progress")
    if parts or len(grid) > len(own_grid):  # `ask` takes any keyword, and these are not the model's
        vars(ask)["__signature__"] = inspect.signature(target.build)
    result = run_sweep(
        ask, grid, fixed | options | parts, key, given.seeds, given.out, progress, given.batch
    )
    rows, named = to_rows(result), functools.partial(field, result)
    errors = [{name: row.get(named(name)) for name in ("error", "warnings")} for row in rows]
    answered = named("value") in result.data_vars
    if not answered and not result.attrs["interrupted"]:
        # A mistake in the model itself is best shown where it arises.
        question = ask(**fixed, **{name: own[0] for name, own in own_grid.items()})
        question.asking(**parts).pose().traced()
        raise ValueError(f"every point failed. The first: {errors[0]['error']}")
    shown = [name for name in (*grid, "seed") if result.sizes[name] > 1]
    shown += [own for own in map(named, _SHOWN) if own in result.data_vars]
    text = output.table(shown, [[row[name] for name in shown] for row in rows])
    interval = free_name("interval", set(rows[0]))
    for row, own in zip(rows, errors, strict=True):
        row[interval] = [row.get(named("low")), row.get(named("high"))]
        row[named("warnings")] = (own["warnings"] or "").splitlines()
    code = output.report(given.json, {"rows": rows}, text, complaints(errors))
    if answered:
        output.save_plot(
            given.plot, lambda ax: plots.sweep(result, ax), interrupted=result.attrs["interrupted"]
        )
    return code
