"""`rarejax estimate`."""

import dataclasses
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Literal

from rarejax.cli import flags, output, targets
from rarejax.cli.options import Common, Estimating
from rarejax.core.result import Estimate
from rarejax.estimators.choice import read_request
from rarejax.estimators.estimate import solve
from rarejax.estimators.modes.composition import Modes
from rarejax.exact.answer import cheap_answer


@dataclasses.dataclass
class Flags(Estimating):
    """Estimate a rare probability.

    Args:
        particles: the particles in a population.
        populations: the independent populations.
        burn_in: the steps to leave out.
        resample_every: the steps between resamplings.
        bins: for the ensemble, the edges of the bins on a scalar level.
        branching: for the ensemble, whether a particle takes several jumps at once.
        absorbed: for Fleming-Viot, absorb the states whose level is below this.
        survival: for Fleming-Viot, the estimator of the survival curve.
        learn_level: whether to learn a level; by default, only if the model's own is poor.
    """

    particles: int | None = None
    populations: int | None = None
    burn_in: int | None = None
    resample_every: int | None = None
    bins: tuple[float, ...] | None = None
    branching: bool | None = None
    absorbed: float | None = None
    survival: Literal["particles", "excursions"] | None = None
    learn_level: bool | None = flags.yielding(None)


def run(arguments: Sequence[str]) -> int:
    """Parse, estimate and print."""
    build, ask = targets.find("estimate", arguments)
    parameters, given = flags.parse("estimate", arguments, build, Flags)
    request = read_request(**{k: v for k, v in vars(given).items() if not hasattr(Common, k)})
    question = ask(**parameters)
    problem = question.pose()
    with ThreadPoolExecutor(1) as pool:  # the exact value is found while the estimator compiles
        pending = pool.submit(cheap_answer, question) if given.json or given.plot else None
        result = solve(problem, request=request, **given.arguments())
    exact = pending.result() if pending else None

    fields = {
        k: v for k, v in vars(result).items() if k not in ("details", "history", "interrupted")
    }
    fields |= {} if exact is None else {"exact": exact}
    code = output.report(given.json, fields, _describe(result), result.warnings)
    if given.plot:
        _plot(given.plot, result, exact)
    return code


def _plot(path: str, result: Estimate, exact: float | None) -> None:
    from rarejax import plots

    panels = [lambda ax: plots.convergence(result, ax, exact=exact)]
    if result.details is not None and not isinstance(result.details, Modes):
        inside = plots.survival if result.method == "fv" else plots.levels
        panels.append(lambda ax: inside(result, ax))
    output.save_plot(path, *panels)


def _describe(result: Estimate) -> str:
    low, high = result.interval
    value = f"{result.value:.3e} ± {(high - result.value) / abs(result.value or math.nan):.1%}"
    if not result.value:
        value = f"10^{result.log10:.3f}" if math.isfinite(result.log10) else "not seen"
    return (
        f"estimate   {value}\n"
        f"interval   [{low:.3e}, {high:.3e}] at {100 * result.confidence:g}%\n"
        f"method     {result.method}, {result.steps:.2e} steps in {result.seconds:.1f} s "
        f"(and {result.compile_seconds:.1f} s compiling)\n"
        f"converged  {'yes' if result.converged else 'NO'}"
    )
