"""`rarejax evaluate`."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from rarejax import exact, learners, models, plots
from rarejax.cli import flags, output
from rarejax.cli.options import Common
from rarejax.learners import halving_schedule


def network(
    links: Literal["tree", "ring"] = "tree", failure_chance: float = 1 / 1460, spare: float = 0.0
) -> Any:
    """Ten North American cities whose links fail now and then. A step is a day.

    Args:
        links: the shortest tree, or a short ring.
        failure_chance: the chance that a link fails on a given day.
        spare: capacity to keep for rerouted traffic, as a multiple of the usual load.
    """
    return models.Network(links=links, failure_chance=failure_chance, spare=spare)


TASKS: dict[str, Any] = {"random-mdp": models.random_mdp, "network": network}
PRESETS: Any = {"network": {"trace_decay": 0.9, "step_size": halving_schedule(2**-13, 3650)}}


@dataclasses.dataclass
class Flags(Common):
    """Learn the value of a policy.

    Args:
        method: on-line TD(λ), ASA, or REASA.
        steps: the transitions of each run.
        trace_decay: λ; by default 0.7, and 0.9 for the network.
        discount: γ; by default the task's own.
        runs: independent runs.
    """

    method: Literal["td", "asa", "reasa"] = "reasa"
    steps: float = 2e5
    trace_decay: float | None = None
    discount: float | None = None
    runs: int = 70


def run(arguments: Sequence[str]) -> int:
    """Parse, learn and print."""
    name = flags.pick("evaluate", arguments, TASKS, files=False)
    parameters, given = flags.parse("evaluate", arguments, TASKS[name], Flags)
    env, options = TASKS[name](**parameters), dict(PRESETS.get(name, {}))
    if given.method == "asa" and not env.enumerable:
        raise ValueError(f"asa needs every transition probability, which {name} cannot list")
    if given.trace_decay is not None:
        if given.method == "asa":
            raise ValueError("--trace-decay is an option of td and reasa, not of asa")
        options["trace_decay"] = given.trace_decay
    options |= given.arguments("discount", "steps", "runs")
    result, key = getattr(learners, given.method)(env, **options), options["key"]
    if env.enumerable:
        reference, error = float(exact.values(env, discount=given.discount).value[0]), 0.0
    else:
        reference, error = learners.stratified_value(env, key=key, discount=given.discount)

    rmse = float(np.sqrt(np.mean((result.value - reference) ** 2)))
    fields = output.fields(result, "value", "proposal", "steps", "method", "warnings", "seconds")
    fields |= {"reference": reference, "reference_stderr": error, "rmse": rmse}
    text = (
        f"value      {result.value.mean():.5g}"
        f", with a spread of {result.value.std():.3g} over {given.runs} runs\n"
        f"reference  {reference:.5g}{f' ± {error:.2g}' * bool(error)}\n"
        f"RMSE       {rmse:.3g}\n"
        f"rare steps sampled at {result.proposal.mean():.3g}; "
        f"{result.steps:.2e} steps in {result.seconds:.1f} s"
    )
    code = output.report(given.json, fields, text, result.warnings)
    output.save_plot(
        given.plot,
        lambda ax: plots.value_curve(result, ax, exact=reference),
        interrupted=result.interrupted,
    )
    return code
