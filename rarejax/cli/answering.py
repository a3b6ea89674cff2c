"""What the commands for a single estimate share: run it, print it and draw it."""

import functools
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from rarejax.cli import output, several, targets
from rarejax.core.result import Estimate
from rarejax.estimators.modes.composition import Modes
from rarejax.estimators.questions.curves import Curve
from rarejax.estimators.questions.solving import solve
from rarejax.exact.answer import cheap_answer
from rarejax.markov.questions.question import Question

CURVE = ("points", "value", "low", "high", "trusted")
"""What JSON holds of one."""


def read(command: str, target: targets.Target, options: type) -> tuple[Question, Any]:
    """The question and the options."""
    parameters, given = target.parse(command, options)
    given.request()  # so that a wrong option is refused before the model is built
    own = {} if command == "estimate" else {"question": command.replace("-", "_")}
    return target.question(parameters, target.parts(given) | own), given


def run(command: str, arguments: Sequence[str], options: type) -> int:
    """Parse, estimate and print."""
    found = targets.find_all(command, arguments)
    return several.answer_each(found, functools.partial(_estimate, command, options))


def _estimate(command: str, options: type, target: targets.Target) -> int:
    question, given = read(command, target, options)
    problem = question.pose()
    with ThreadPoolExecutor(1) as pool:  # the exact value is found while the estimator compiles
        pending = pool.submit(cheap_answer, question) if given.json or given.plot else None
        result = solve(problem, request=given.request(), **given.arguments())
    exact = pending.result() if pending else None

    hidden = ("details", "history", "interrupted")
    fields = {name: own for name, own in vars(result).items() if name not in hidden}
    fields["diagnostics"] = output.diagnostics(result.diagnostics)
    fields |= {} if exact is None else {"exact": exact}
    if isinstance(result.details, Curve):
        fields["curve"] = output.fields(result.details, *CURVE)
    code = output.report(given.json, fields, _describe(result), result.warnings)
    if given.plot:
        _plot(given.plot, result, exact)
    if result.interrupted and target.file:  # so that Ctrl-C ends a list of properties too
        raise KeyboardInterrupt
    return code


def _plot(path: str, result: Estimate, exact: float | None) -> None:
    from rarejax import plots

    panels = [lambda ax: plots.convergence(result, ax, exact=exact)]
    if isinstance(result.details, Curve):
        panels.append(lambda ax: plots.within(result, ax, exact=exact))
    elif result.details is not None and not isinstance(result.details, Modes):
        inside = plots.survival if result.method == "fv" else plots.levels
        panels.append(lambda ax: inside(result, ax))
    output.save_plot(path, *panels, interrupted=result.interrupted)


def _describe(result: Estimate) -> str:
    low, high = result.interval
    value = f"{result.value:.3e} ± {(high - result.value) / abs(result.value or math.nan):.1%}"
    if not result.value or math.isnan(result.value):
        unseen = "0" if result.converged else "not seen"
        value = f"10^{result.log10:.3f}" if math.isfinite(result.log10) else unseen
    return (
        f"estimate   {value}\n"
        f"interval   [{low:.3e}, {high:.3e}] at {100 * result.confidence:g}%\n{footer(result)}"
    )


def footer(result: Any) -> str:
    """The lines on the work and the verdict."""
    return (
        f"method     {result.method}, {result.steps:.2e} steps in {result.seconds:.1f} s "
        f"(and {result.compile_seconds:.1f} s compiling)\n"
        f"converged  {'yes' if result.converged else 'NO'}"
    )
