"""Baxter, Bartlett and Weaver, Figures 9, 11 and 18: CONJPOMDP in the two puck worlds.

`python -m experiments.pucks all` makes ten runs of every learner on every built-in world.
"""

import sys

import jax
import numpy as np

import rarejax as rj
from experiments.common import panels, row, save, scale
from rarejax.cli.worlds import PRESETS, WORLDS, train
from rarejax.core import rows
from rarejax.core.training import Training

KEY = jax.random.key(0)
PAPERS = {"puck": -8, "mountain": 75}


def measure(name: str, method: str, runs: int) -> Training:
    result = train(name, method, key=KEY, runs=runs)
    rewards = map(float, np.quantile(result.reward, [0.5, 0, 1]))
    row([name, method, runs, f"{result.steps / runs:.1e}", *rewards])
    return result


def draw(results: dict[str, Training]) -> None:
    (curves, left), (paths, right) = panels(1, 2, height=2.8), panels(1, 2)
    for curve, path, (name, result) in zip(left, right, results.items(), strict=True):
        rj.plots.learning_curve(result, curve, label="CONJPOMDP").set_title(name)
        curve.axhline(PAPERS[name], color="black", linestyle="--", linewidth=1, label="the paper")
        curve.legend(loc="lower right")
        world, best = WORLDS[name](), rows.at(result.params, result.reward.argmax())
        rj.plots.puck_path(world, world.policy, best, path, key=KEY, steps=1500)
    save(curves, "policy_gradient_9_18")
    save(paths, "policy_gradient_11")


def main() -> None:
    row(["world", "learner", "runs", "steps of a run", "median reward", "worst", "best"], True)
    wanted, runs = [(name, "conjpomdp") for name in PAPERS], scale(4, 100)
    if "all" in sys.argv:
        wanted, runs = [(name, own) for name in PRESETS for own in PRESETS[name]], scale(10, 100)
    results = {pair: measure(*pair, runs) for pair in wanted}
    draw({name: results[name, "conjpomdp"] for name in PAPERS})


if __name__ == "__main__":
    main()
