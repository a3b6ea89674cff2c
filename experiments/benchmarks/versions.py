"""`rarejax benchmark` under each given Python, as ratios to the first. The best of three."""

import json
import subprocess
import sys

import numpy as np

from experiments.common import row


def measure(python: str) -> tuple[str, dict[str, float]]:
    """The version of JAX, and the speeds."""
    command = [python, "-m", "rarejax", "benchmark", "--json", "--no-cache"]
    found = json.loads(subprocess.check_output(command))
    sweeps = {f"{name} sweep": own["points_per_second"] for name, own in found["sweeps"].items()}
    return found["jax"], found["steps_per_second"] | sweeps


def main(pythons: list[str]) -> None:
    rounds = [list(map(measure, pythons)) for _ in range(3)]
    best = np.max([[list(speeds.values()) for _, speeds in own] for own in rounds], axis=0)
    row(["jax: time over the first's", *rounds[0][0][1]], True)
    for (version, _), speeds in zip(rounds[0], best, strict=True):
        row([version, *(f"{own:.2f}" for own in best[0] / speeds)])


if __name__ == "__main__":
    main(sys.argv[1:])
