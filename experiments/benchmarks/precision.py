"""What 64 bits cost: the time of the same steps in both precisions, without compilation."""

import statistics
import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp

import rarejax as rj
from experiments.common import row

AUTOREGRESSION = rj.Chain(
    0.0, lambda p, x, z: 0.9 * x + z, rj.noise.normal(), event=lambda x: x > 4, level=lambda x: x
)
ENZYME = rj.JumpProcess(
    0, [1, -1], lambda p, x: jnp.array([3.0, 5 * x / (2 + x)]), event=lambda x: x >= 12
)
CASES = {
    "M/M/1/40, Monte Carlo": (rj.models.MM1K(capacity=40), "mc", 4e8),
    "M/M/1/40, weighted ensemble": (rj.models.MM1K(capacity=40), "ensemble", 1e8),
    "an enzyme's law, Monte Carlo": (ENZYME, "mc", 3e8),
    "an autoregression, Monte Carlo": (AUTOREGRESSION, "mc", 1e8),
}


def seconds(model: Any, method: str, steps: float, precision: str) -> float:
    began = time.perf_counter()
    options: Any = {"method": method, "rtol": None, "max_steps": steps, "precision": precision}
    with warnings.catch_warnings(action="ignore", category=rj.ConvergenceWarning):
        rj.estimate(model, key=jax.random.key(0), **options)
    return time.perf_counter() - began


def main() -> None:
    """The two take turns, and the median ratio counts. The first turn compiles."""
    for name, case in CASES.items():
        ratios = [seconds(*case, "float64") / seconds(*case, "float32") for _ in range(4)]
        row([name, statistics.median(ratios[1:])])


if __name__ == "__main__":
    main()
