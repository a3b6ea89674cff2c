"""Mastropietro et al., Figure 2: plain gradient descent at rate 10, FVRL against Monte Carlo."""

import itertools
import warnings

import jax
import numpy as np
import optax

import rarejax as rj
from experiments.common import panels, row, save, scale
from rarejax.plots.training import band


def main() -> None:
    warnings.simplefilter("ignore", rj.ConvergenceWarning)
    figure, axes = panels(4, 2)
    budget = {
        "iterations": scale(30, 800),
        "particles": 256,
        "steps": 512,
        "pairs": 128,
        "horizon": 600,
    }
    row(["K*", "J/K", "clipped", "median final K, FVRL", "Monte Carlo"], True)
    baselines = {}
    settings = itertools.product((20, 25), (0.3, 0.5), (False, True))
    for ax, (x_ref, share, clipped) in zip(axes, settings, strict=True):
        steps = [optax.sgd(10.0), *[optax.clip(1.0)] * clipped, rj.learners.keep_within(0.1)]
        problem = rj.models.QueueAdmission(x_ref=x_ref), rj.policies.threshold, x_ref + 9.1
        shared = {"key": jax.random.key(0), "runs": 20, "optimizer": optax.chain(*steps), **budget}
        if (x_ref, clipped) not in baselines:
            baselines[x_ref, clipped] = rj.learners.fvrl(*problem, estimator="mc", **shared)
        results = rj.learners.fvrl(*problem, absorbed=share, **shared), baselines[x_ref, clipped]
        for label, result in zip(("FVRL", "Monte Carlo"), results, strict=True):
            band(ax, np.arange(budget["iterations"] + 1), result.history.params + 1, label)
        ax.axhline(x_ref - 1, color="gray", linestyle="--", label="K*")
        title = f"K* = {x_ref - 1}, J/K = {share}, {'clipped' if clipped else 'not clipped'}"
        ax.set(title=title, xlabel="learning step", ylabel="θ + 1")
        ax.legend()
        row([x_ref - 1, share, clipped, *(float(np.median(own.params + 1)) for own in results)])
    save(figure, "fvrl_2")


if __name__ == "__main__":
    main()
