"""Mastropietro et al., Figure 2: 800 steps of plain gradient descent, FVRL against Monte Carlo.

Monte Carlo's chains get all the events that FVRL took in a step, those of its coupled copies too.
`python -m experiments.fvrl events` measures how many events each needs in order to succeed, and
`unclipped` draws the figure's other half, whose steps may have any length.
"""

import itertools
import sys
import warnings
from typing import Any

import jax
import numpy as np
import optax

import rarejax as rj
from experiments.common import legend_above, panels, row, save, scale
from rarejax.core.training import Training
from rarejax.plots.training import band

ITERATIONS, RATE = 800, 10.0  # the paper's
STEPS, PAIRS, HORIZON = 512, 32, 600  # enough to climb from J to K, and for nearly all to meet
NEAR = 2  # a run succeeds if its capacity ends so near to K*


def learn(best: int, clipped: bool, runs: int, **settings: Any) -> Training:
    """From a capacity of K* + 11."""
    steps = [optax.sgd(RATE), *[optax.clip(1.0)] * clipped, rj.learners.keep_within(0.1)]
    return rj.learners.fvrl(
        rj.models.QueueAdmission(x_ref=best + 1),
        rj.policies.threshold,
        best + 10.1,
        key=jax.random.key(0),
        runs=runs,
        iterations=ITERATIONS,
        optimizer=optax.chain(*steps),
        **({"steps": STEPS, "pairs": PAIRS, "horizon": HORIZON} | settings),
    )


def events(result: Training) -> float:
    """In one step of one run."""
    return result.steps / len(result.params) / ITERATIONS


def rival(result: Training, best: int, clipped: bool, particles: int) -> Training:
    """Monte Carlo with at least the events of an FVRL result."""
    length = int(np.ceil(events(result) / particles))
    runs = len(result.params)
    return learn(best, clipped, runs, estimator="mc", particles=particles, steps=length)


def capacities(result: Training) -> np.ndarray:
    return np.round(result.params) + 1


def successes(result: Training, best: int) -> int:
    return int((abs(capacities(result) - best) <= NEAR).sum())


def figure_2(clipped: bool) -> None:
    runs, particles = scale(10, 100), 64
    figure, axes = panels(2, 2, height=2.8, sharex=True, sharey="row")
    row(["K*", "J/K", "clipped", "learner", "events", "θ + 1 at 30", "final K", "near K*"], True)
    for best, line in zip((19, 24), axes.reshape(2, 2), strict=True):
        shares = (0.3, 0.5)
        found = [learn(best, clipped, runs, absorbed=own, particles=particles) for own in shares]
        plain = rival(max(found, key=events), best, clipped, particles)
        for ax, share, result in zip(line, shares, found, strict=True):
            for label, own in (("FVRL", result), ("Monte Carlo", plain)):
                band(ax, np.arange(ITERATIONS + 1), path := own.history.params + 1, label)
                ends = f"{capacities(own).min():g} to {capacities(own).max():g}"
                cells = f"{events(own):.2e}", f"{np.median(path[:, 30]):.1f}", ends
                row([best, share, clipped, label, *cells, f"{successes(own, best)} of {runs}"])
            ax.axhline(best, color="gray", linestyle="--", label="K*")
            ax.set(title=f"K* = {best}, J/K = {share}", xlabel="learning step", ylabel="θ + 1")
            ax.label_outer()
    legend_above(axes[0])
    save(figure, "fvrl_2" if clipped else "fvrl_2_unclipped")


def success_against_events(runs: int = 20) -> None:
    figure, axes = panels(1, 2, sharey=True)
    row(["K*", "FVRL's events", "near K*", "Monte Carlo's events", "near K*"], True)
    for ax, best in zip(axes, (19, 24), strict=True):
        table = []
        for particles in (2, 4, 8, 16, 32, 64, 128, 256):
            found = learn(best, True, runs, absorbed=0.5, particles=particles)
            pair = found, rival(found, best, True, particles)
            table.append([(round(events(own)), successes(own, best)) for own in pair])
            row([best, *itertools.chain(*table[-1])])
        for label, own in zip(("FVRL", "Monte Carlo"), np.moveaxis(table, 0, 2), strict=True):
            ax.semilogx(own[0], own[1] / runs, "o-", label=label)
        ax.set(title=f"K* = {best}", xlabel="events in a learning step")
    axes[0].set_ylabel(f"share of runs that end within {NEAR} of K*")
    legend_above(axes[0])
    save(figure, "fvrl_events")


def main() -> None:
    warnings.simplefilter("ignore", rj.ConvergenceWarning)  # at this rate every run still improves
    if "events" in sys.argv:
        return success_against_events()
    for clipped in [False] if "unclipped" in sys.argv else scale([True], [True, False]):
        figure_2(clipped)


if __name__ == "__main__":
    main()
