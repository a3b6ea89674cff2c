"""`rarejax learn`."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

import jax
import numpy as np

from rarejax import learners, models, plots, policies
from rarejax.cli import flags, output
from rarejax.core import checks
from rarejax.core.training import Training
from rarejax.learners.runs import flatten_rows

QUEUES: dict[str, Any] = {"mm1k": models.QueueAdmission, "loss-network": models.NetworkAdmission}
WORLDS: dict[str, Any] = {
    "three-state": models.ThreeState,
    "call-admission": models.CallAdmission,
    "puck": models.Puck,
    "mountain": models.Mountain,
}
PRESETS: dict[str, dict[str, dict[str, Any]]] = {
    "three-state": {
        "gpomdp": {"trace_decay": 0.0, "steps": 1e6, "learning_rate": 0.5},
        "olpomdp": {"trace_decay": 0.0, "steps": 1e4, "learning_rate": 1.0},
        "conjpomdp": {"trace_decay": 0.0, "gradient_steps": 100, "first_step": 100.0},
    },
    "call-admission": {
        "gpomdp": {"trace_decay": 0.99, "steps": 2e7, "learning_rate": 0.2},
        "olpomdp": {"trace_decay": 0.0, "steps": 1e5, "learning_rate": 0.1},
        "conjpomdp": {"trace_decay": 0.0, "gradient_steps": 1000, "first_step": 100.0},
    },
    "puck": {
        "gpomdp": {"steps": 8e6},
        "olpomdp": {"steps": 1e6, "learning_rate": 1e-5},
        "conjpomdp": {
            "gradient_steps": 10**6,
            "penalty": 0.5,
            "first_step": 0.01,
            "baseline": True,
        },
    },
    "mountain": {
        "gpomdp": {"trace_decay": 0.98, "steps": 2e7, "learning_rate": 0.01},
        "olpomdp": {"trace_decay": 0.98, "steps": 2e6, "learning_rate": 1e-5},
        "conjpomdp": {
            "trace_decay": 0.98,
            "gradient_steps": 10**6,
            "penalty": 0.005,
            "first_step": 0.01,
            "baseline": True,
        },
    },
}


@dataclasses.dataclass
class QueueFlags:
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
        seed: the random seed.
        json: print JSON.
        plot: save a picture to this file.
    """

    method: Literal["fvrl", "mc"] = "fvrl"
    estimator: Literal["auto", "fv", "ensemble"] | None = None
    start: tuple[float, ...] | None = None
    iterations: int = 60
    absorbed: float | None = None
    learning_rate: float | None = None
    clip: float | None = None
    runs: int = 1
    seed: int = 0
    json: bool = False
    plot: str | None = None


@dataclasses.dataclass
class WorldFlags:
    """Learn by policy gradients. What is left out has a value that suits the world.

    Args:
        method: batched GPOMDP with Adam, OLPOMDP with plain steps, or CONJPOMDP.
        steps: the most transitions of each run.
        trace_decay: β, in [0, 1).
        learning_rate: for gpomdp and olpomdp.
        gradient_steps: for conjpomdp, the transitions T of one estimate.
        runs: independent runs.
        seed: the random seed.
        json: print JSON.
        plot: save a picture to this file.
        save: save the parameters of all runs to this file, for rj.policies.load.
    """

    method: Literal["gpomdp", "olpomdp", "conjpomdp"] = "gpomdp"
    steps: float | None = None
    trace_decay: float | None = None
    learning_rate: float | None = None
    gradient_steps: float | None = None
    runs: int = 1
    seed: int = 0
    json: bool = False
    plot: str | None = None
    save: str | None = None


def train(name: str, method: str, world: Any = None, **options: Any) -> Training:
    """Train on a built-in world, with its preset for whatever `options` leave out."""
    import optax

    world, options = world or WORLDS[name](), PRESETS[name][method] | options
    if "learning_rate" in options and method != "conjpomdp":
        rate = checks.positive("learning_rate", options.pop("learning_rate"))
        options["optimizer"] = (optax.adam if method == "gpomdp" else optax.sgd)(rate)
    return getattr(learners, method)(world, world.policy, world.initial_params, **options)


def _thresholds(env: Any, given: QueueFlags, **common: Any) -> Training:
    import optax

    if given.method == "mc" and given.estimator:
        raise ValueError("--estimator is an option of --method fvrl")
    single = isinstance(env, models.QueueAdmission)
    default = [env.x_ref + 9.1] if single else [env.servers / 2 - 0.9] * len(env.loads)
    start = checks.each(checks.rate, "start", given.start or default, len(default))
    rate = given.learning_rate
    steps = [
        learners.sign_steps(settle_after=given.iterations // 2)
        if rate is None
        else optax.sgd(checks.positive("learning_rate", rate))
    ]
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


def run(arguments: Sequence[str]) -> int:
    """Parse, train and print."""
    name = flags.pick("learn", arguments, QUEUES | WORLDS, files=False)
    build, queue = (QUEUES | WORLDS)[name], name in QUEUES
    parameters, given = flags.parse("learn", arguments, build, QueueFlags if queue else WorldFlags)
    output.check_plot(given.plot)
    env, key = build(**parameters), jax.random.key(given.seed)
    common = {"key": key, "runs": given.runs, "progress": output.wants_progress()}
    result = _thresholds(env, given, **common) if queue else _gradients(name, env, given, **common)

    fields = {
        own: getattr(result, own) for own in ("reward", "steps", "stopped", "warnings", "seconds")
    }
    fields |= {
        "method": given.method,
        "params": result.params if queue else flatten_rows(result.params),
    }
    fields |= {own: value for own, value in result.details.items() if own != "gradient"}
    lines = [f"run {run:<3} reward {reward:.6g}" for run, reward in enumerate(result.reward)]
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
        policies.save(given.save, result.params)
    panels = [lambda ax: plots.learning_curve(result, ax, label=given.method)]
    if name in ("puck", "mountain"):
        first = jax.tree.map(lambda rows: rows[0], result.params)
        panels.append(lambda ax: plots.puck_path(env, env.policy, first, ax, key=key, steps=1200))
    output.save_plot(given.plot, *panels)
    return code
