"""Baxter, Bartlett and Weaver, Figures 9, 11 and 18: CONJPOMDP in the two puck worlds."""

import operator

import jax
import numpy as np

import rarejax as rj
from experiments.common import panels, row, save, scale
from rarejax.cli.worlds import WORLDS, train

QUICK = {"steps": 4e7, "gradient_steps": 2**18, "chains": 128}


def main() -> None:
    key = jax.random.key(0)
    row(["world", "runs", "median reward"], True)
    for name, number, best in (("puck", 9, -8), ("mountain", 18, 75)):
        world, runs = WORLDS[name](), scale(2, 100)
        result = train(name, "conjpomdp", key=key, runs=runs, **scale(QUICK, {}))
        row([name, runs, float(np.median(result.reward))])
        figure, (ax,) = panels(1, 1)
        rj.plots.learning_curve(result, ax).axhline(
            best, color="black", linestyle="--", label="the paper"
        )
        ax.legend()
        save(figure, f"policy_gradient_{number}")
        figure, (ax,) = panels(1, 1)
        params = jax.tree.map(operator.itemgetter(result.reward.argmax()), result.params)
        rj.plots.puck_path(world, world.policy, params, ax, key=key, steps=1500)
        save(figure, "policy_gradient_11" if name == "puck" else "mountain_path")


if __name__ == "__main__":
    main()
