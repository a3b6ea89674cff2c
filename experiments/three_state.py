"""Baxter, Bartlett and Weaver, Figures 4 to 8: gradients and training on the three-state MDP."""

from typing import Any

import jax
import numpy as np
import optax

import rarejax as rj
from experiments.common import legend_above, panels, row, save, scale, with_bars
from rarejax.exact.control import average_rewards

WORLD, THETA = rj.models.ThreeState(), np.array([[1.0, 1.0], [-1.0, -1.0]])
DECAYS = (0.0, 0.4, 0.8, 0.95)


def gradients() -> None:
    exact = rj.exact.reward_gradient(WORLD, WORLD.policy, THETA).ravel()

    def errors(runs: int, steps: int, chains: int) -> tuple[np.ndarray, np.ndarray]:
        def one(key: jax.Array) -> Any:
            return rj.learners.gpomdp_gradient(
                WORLD, WORLD.policy, THETA, key=key, trace_decay=DECAYS, steps=steps, chains=chains
            ).value

        found = np.asarray(jax.vmap(one)(jax.random.split(jax.random.key(0), runs))).reshape(
            runs, -1, 4
        )
        cosine = (
            found @ exact / np.maximum(np.linalg.norm(found, axis=2) * np.linalg.norm(exact), 1e-30)
        )
        return np.degrees(np.arccos(cosine.clip(-1, 1))), np.linalg.norm(
            found - exact, axis=2
        ) / np.linalg.norm(exact)

    lengths = 4 ** np.arange(scale(7, 11))
    measured = np.array([errors(scale(100, 500), int(steps), 1) for steps in lengths])
    for index, label in enumerate(("angle (degrees)", "relative error")):
        figure, axes = panels(2, 2, sharey=True)
        for ax, decay, own in zip(axes, DECAYS, np.moveaxis(measured[:, index], 2, 0), strict=True):
            with_bars(ax, lengths, own)
            ax.set(title=f"β = {decay}", xscale="log", xlabel="T", ylabel=label)
        save(figure, f"policy_gradient_{4 + index}")

    figure, (ax,) = panels(1, 1)
    lengths = 4 ** np.arange(2, scale(8, 10))
    means = np.array([errors(4, int(steps), 256)[1].mean(axis=0) for steps in lengths])
    for decay, own in zip(DECAYS, means.T, strict=True):
        (line,) = ax.loglog(256 * lengths, own, marker=".", label=f"β = {decay}")
        limit = rj.exact.reward_gradient(WORLD, WORLD.policy, THETA, trace_decay=decay).ravel()
        ax.axhline(
            np.linalg.norm(limit - exact) / np.linalg.norm(exact),
            color=line.get_color(),
            linestyle=":",
        )
    ax.set(xlabel="T, over 256 chains", ylabel="relative error (dotted: exact bias)")
    legend_above(ax)
    save(figure, "policy_gradient_6")


def training() -> None:
    problem = WORLD, WORLD.policy, WORLD.initial_params
    shared = {"key": jax.random.key(0), "runs": 500, "trace_decay": 0.0}
    row(["learner", "steps of a run", "mean reward"], True)
    points = []
    for length in 2 ** np.arange(scale(8, 13)):
        result = rj.learners.conjpomdp(
            *problem, gradient_steps=length, first_step=100.0, resolution=1e-4, **shared
        )
        points.append((result.steps / 500, result.reward))
        row([f"CONJPOMDP, T = {length}", result.steps / 500, float(result.reward.mean())])
    figure, (ax,) = panels(1, 1)
    with_bars(ax, *zip(*points, strict=True))
    ax.axhline(0.8, color="black", linestyle="--")
    ax.set(xscale="log", xlabel="steps of a run", ylabel="final reward", title="CONJPOMDP")
    save(figure, "policy_gradient_7")

    figure, axes = panels(2, 2, sharey=True)
    for ax, rate in zip(axes, (0.1, 1.0, 10.0, 100.0), strict=True):
        history = rj.learners.olpomdp(
            *problem, optimizer=optax.sgd(rate), steps=10_000, **shared
        ).history
        picks = np.unique(
            np.searchsorted(history.steps[0], [1, 10, 30, 100, 250, 500, 1000, 3000, 10_000])
        )
        rewards = np.array(
            [
                average_rewards(WORLD, WORLD.policy, history.params[: scale(100, 500), i])
                for i in picks
            ]
        )
        with_bars(ax, history.steps[0, picks], rewards)
        ax.axhline(0.8, color="black", linestyle="--")
        ax.set(xscale="log", xlabel="steps", ylabel="reward", title=f"OLPOMDP, step size {rate:g}")
        first = min(np.flatnonzero(rewards.mean(axis=1) >= 0.79), default=-1)
        row(
            [
                f"OLPOMDP, step size {rate:g}",
                history.steps[0, picks[first]],
                float(rewards[first].mean()),
            ]
        )
    save(figure, "policy_gradient_8")


def main() -> None:
    gradients()
    training()


if __name__ == "__main__":
    main()
