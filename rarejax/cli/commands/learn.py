"""`rarejax learn`."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from rarejax import learners, models, plots, policies
from rarejax.cli import flags, output
from rarejax.cli.options import Common
from rarejax.cli.worlds import WORLDS, train
from rarejax.core import checks, rows
from rarejax.core.training import Training

QUEUES: dict[str, Any] = {"mm1k": models.QueueAdmission, "loss-network": models.NetworkAdmission}


@dataclasses.dataclass
class QueueFlags(Common):
    """Learn admission thresholds.

    Args:
        method: FVRL, or the same learner on plain Monte Carlo with as many events.
        estimator: for FVRL; by default Fleming-Viot, and the ensemble once that loses the signal.
        start: the first θ of each class; by default a capacity of x_ref + 10, or half the servers.
        iterations: the gradient steps of each run.
        absorbed: the share J/K of the capacity that Fleming-Viot absorbs; by default 0.5.
        learning_rate: use plain gradient descent at this rate, as the paper does.
        clip: shorten each step to at most this.
        runs: independent runs.
    """

    method: Literal["fvrl", "mc"] = "fvrl"
    estimator: Literal["auto", "fv", "ensemble"] | None = None
    start: tuple[float, ...] | None = None
    iterations: int = 60
    absorbed: float | None = None
    learning_rate: float | None = None
    clip: float | None = None
    runs: int = 1


@dataclasses.dataclass
class WorldFlags(Common):
    """Learn by policy gradients. What is left out has a value that suits the world.

    Args:
        method: batched GPOMDP with Adam, OLPOMDP with plain steps, or CONJPOMDP.
        steps: the most transitions of each run.
        trace_decay: β, in [0, 1).
        learning_rate: for gpomdp and olpomdp.
        gradient_steps: for conjpomdp, the transitions T of one estimate.
        runs: independent runs.
        save: save the parameters of all runs to this file, for rj.policies.load.
    """

    method: Literal["gpomdp", "olpomdp", "conjpomdp"] = "gpomdp"
    steps: float | None = None
    trace_decay: float | None = None
    learning_rate: float | None = None
    gradient_steps: float | None = None
    runs: int = 1
    save: str | None = None


def _thresholds(env: Any, given: QueueFlags, **common: Any) -> Training:
    import optax

    if given.method == "mc" and given.estimator:
        raise ValueError("--estimator is an option of --method fvrl")
    single = isinstance(env, models.QueueAdmission)
    default = [env.x_ref + 9.1] if single else [env.servers / 2 - 0.9] * len(env.loads)
    start = checks.each(checks.rate, "start", given.start or default, len(default))
    steps = [learners.sign_steps(settle_after=given.iterations // 2)]
    if given.learning_rate is not None:
        steps = [optax.sgd(checks.positive("learning_rate", given.learning_rate))]
    steps += [] if given.clip is None else [optax.clip(checks.positive("clip", given.clip))]
    return learners.fvrl(
        env,
        policies.threshold,
        start[0] if single else start,
        iterations=given.iterations,
        optimizer=optax.chain(*steps, learners.keep_within(*getattr(env, "bounds", (0.1,)))),
        estimator="mc" if given.method == "mc" else given.estimator or "auto",
        absorbed=given.absorbed,
        **common,
    )


def _gradients(name: str, env: Any, given: WorldFlags, **common: Any) -> Training:
    foreign = "learning_rate" if given.method == "conjpomdp" else "gradient_steps"
    if getattr(given, foreign) is not None:
        raise ValueError(f"--{foreign.replace('_', '-')} is not an option of {given.method}")
    output.check_writable("--save", given.save)
    names = ("steps", "trace_decay", "learning_rate", "gradient_steps")
    options = {own: getattr(given, own) for own in names if getattr(given, own) is not None}
    return train(name, given.method, env, **options, **common)


def _line(result: Training, run: int) -> str:
    low, high = result.reward_interval[run]
    line = f"run {run:<3} reward {result.reward[run]:.6g}"
    line += f" ± {(high - low) / 2:.2g}" * bool(high > low)
    return line + (
        f"  ended by {result.details['ended'][run]}" if "ended" in result.details else ""
    )


def run(arguments: Sequence[str]) -> int:
    """Parse, train and print."""
    name = flags.pick("learn", arguments, QUEUES | WORLDS, files=False)
    build, queue = (QUEUES | WORLDS)[name], name in QUEUES
    parameters, given = flags.parse("learn", arguments, build, QueueFlags if queue else WorldFlags)
    env, common = build(**parameters), given.arguments("runs")
    result = _thresholds(env, given, **common) if queue else _gradients(name, env, given, **common)

    fields = output.fields(
        result, "reward", "reward_interval", "steps", "stopped", "warnings", "seconds"
    )
    params = result.params if queue else rows.flatten(result.params)
    fields |= {"method": given.method, "params": params}
    fields |= {own: value for own, value in result.details.items() if own != "gradient"}
    lines = [_line(result, run) for run in range(len(result.reward))]
    if queue:
        fields["threshold"] = np.round(result.params).astype(int) + 1
        lines = [
            f"{line}  capacity {own}" for line, own in zip(lines, fields["threshold"], strict=True)
        ]
    lines.append(
        f"median reward {np.median(result.reward):.6g}; "
        f"{result.steps:.2e} steps in {result.seconds:.1f} s"
    )
    code = output.report(given.json, fields, "\n".join(lines), result.warnings)
    if not queue and given.save:
        policies.save(output.place_for(given.save, result.interrupted), result.params)
    panels = [lambda ax: plots.learning_curve(result, ax, label=given.method)]
    if name in ("puck", "mountain"):
        first, key = rows.at(result.params, 0), common["key"]
        panels.append(lambda ax: plots.puck_path(env, env.policy, first, ax, key=key, steps=1200))
    output.save_plot(given.plot, *panels, interrupted=result.interrupted)
    return code
