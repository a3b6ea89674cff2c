"""The time to ±5% against rarity on M/M/1/K, for each method, without compilation."""

import jax
import numpy as np

import rarejax as rj
from experiments.benchmarks.baselines import c_loop
from experiments.common import panels, row, save

CAPACITIES = {
    "mc": (10, 20, 25, 30),
    "fv": (10, 20, 40, 50),
    "ensemble": (10, 20, 40, 100, 200, 400),
}


def draw(measured: dict[str, list[tuple[float, float]]]) -> None:
    """Plot each method's (estimate, seconds), and fit the ensemble's power."""
    figure, (ax,) = panels(1, 1)
    for method, points in measured.items():
        values, seconds = np.transpose(points)
        ax.loglog(-np.log10(values), seconds, marker="o", label=method)
    values, seconds = np.transpose(measured["ensemble"][2:])
    power = np.polyfit(np.log(-np.log(values)), np.log(seconds), 1)[0]
    print(f"from K = 40 on, the ensemble's time grows as log(1/p) to the power {power:.2f}")
    ax.set(xlabel="-log10 of the probability", ylabel="seconds to ±5%")
    ax.set_xticks([2, 5, 10, 20, 50], [2, 5, 10, 20, 50])
    ax.set_xticks([], minor=True)
    ax.legend()
    save(figure, "rarity")


def main() -> None:
    print(f"the C loop takes {5e8 / c_loop('queue', 2e8)[1]:.1f} s for 5e8 transitions")
    row(["method", "K", "estimate", "steps", "seconds"], True)
    measured: dict[str, list[tuple[float, float]]] = {method: [] for method in CAPACITIES}
    for method, capacities in CAPACITIES.items():
        for capacity in capacities:
            queue = rj.models.MM1K(capacity=capacity)
            own = rj.estimate(queue, key=jax.random.key(0), method=method)
            measured[method].append((own.value, own.seconds))
            row([method, capacity, own.value, f"{own.steps:.1e}", f"{own.seconds:.2f}"])
    draw(measured)


if __name__ == "__main__":
    main()
