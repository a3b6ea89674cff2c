"""Baxter, Bartlett and Weaver, Figures 12 to 15: call admission."""

from typing import Any

import jax
import numpy as np

import rarejax as rj
from experiments.common import legend_above, panels, row, save, scale, with_bars

WORLD, KEY = rj.models.CallAdmission(), jax.random.key(0)


def training(ax: Any, decay: float, lengths: Any, iterations: int) -> None:
    runs, points = scale(10, 100), []
    for length in lengths:
        result = rj.learners.conjpomdp(
            WORLD,
            WORLD.policy,
            WORLD.initial_params,
            key=KEY,
            runs=runs,
            trace_decay=decay,
            gradient_steps=length,
            search_share=1.0,
            first_step=100.0,
            iterations=iterations,
            chains=1 if decay == 0 else 16,
            resolution=1e-4 if decay == 0 else 1e-6,
            baseline=decay > 0,
        )
        points.append((result.steps / runs, result.reward))
        row([decay, length, result.steps / runs, float(result.reward.mean())])
    with_bars(ax, *zip(*points, strict=True), label="CONJPOMDP")
    ax.axhline(0.7997, color="black", linestyle="--", label="θ = (7.5, 15, 15)")
    ax.axhline(0.7845, color="gray", linestyle=":", label="always accept")
    ax.set(xscale="log", xlabel="steps of a run", ylabel="final reward", title=f"β = {decay}")
    ax.tick_params(axis="x", which="minor", labelbottom=False)


def main() -> None:
    row(["β", "T", "steps of a run", "mean reward"], True)
    figure, (ax,) = panels(1, 1)
    training(ax, 0.0, (10, 100, 1000, 10_000), 100)
    legend_above(ax)
    save(figure, "policy_gradient_12")

    figure, (ax,) = panels(1, 1)
    free, theta = np.arange(1, 11), np.array([7.5, 15, 15])
    for kind, marker in enumerate("osx"):
        seen = [rj.policies.Arrival(np.arange(3) == kind, 10 - own) for own in free]
        ax.plot(
            free,
            [WORLD.policy(theta, own)[1] for own in seen],
            marker=marker,
            label=f"type {kind + 1}",
        )
    ax.set(xlabel="free bandwidth", ylabel="probability of accepting")
    ax.legend()
    save(figure, "policy_gradient_13")

    figure, (ax,) = panels(1, 1)
    decays, start = np.array([0.8, 0.85, 0.9, 0.92, 0.94, 0.96, 0.98, 0.99]), np.full(3, 8.0)
    found = rj.learners.gpomdp_gradient(
        WORLD,
        WORLD.policy,
        start,
        key=KEY,
        trace_decay=decays,
        steps=scale(40_000, 400_000),
        burn_in=500,
        baseline=True,
    )
    exact = np.array(
        [rj.exact.reward_gradient(WORLD, WORLD.policy, start, trace_decay=own) for own in decays]
    )
    sizes = np.linalg.norm(found.value, axis=1)
    for i in range(3):
        ax.errorbar(
            decays,
            found.value[:, i] / sizes,
            2 * found.stderr[:, i] / sizes,
            fmt=f"C{i}o",
            label=f"θ{i + 1}",
        )
        ax.plot(decays, exact[:, i] / np.linalg.norm(exact, axis=1), f"C{i}")
    ax.axhline(0, color="black", linewidth=0.5)
    ax.set(xlabel="β", ylabel="normalised gradient (line: exact)")
    legend_above(ax)
    save(figure, "policy_gradient_14")

    figure, axes = panels(1, 2, sharex=True, sharey=True)
    for ax, decay in zip(axes, (0.9, 0.99), strict=True):
        training(
            ax, decay, scale((4000, 16_000, 64_000), (4000, 16_000, 64_000, 256_000)), scale(3, 10)
        )
    low, high = np.log10(axes[0].get_xlim())
    axes[0].set_xlim(10 ** np.floor(low), 10 ** np.ceil(high))  # so that two ticks have labels
    legend_above(axes[0])
    save(figure, "policy_gradient_15")


if __name__ == "__main__":
    main()
