"""The time to ±5% against rarity on M/M/1/K, for each method, without compilation."""

import jax
import numpy as np

import rarejax as rj
from experiments.benchmarks.baselines import c_loop_rate
from experiments.common import panels, row, save

CAPACITIES = {
    "mc": (10, 20, 25, 30),
    "fv": (10, 20, 40, 50),
    "ensemble": (10, 20, 40, 100, 200, 400, 640),
}


def main() -> None:
    figure, (ax,) = panels(1, 1)
    print(f"the C loop takes {5e8 / c_loop_rate():.1f} s for 5e8 transitions")
    row(["method", "K", "estimate", "steps", "seconds"], True)
    for method, capacities in CAPACITIES.items():
        results = []
        for capacity in capacities:
            results.append(
                own := rj.estimate(
                    rj.models.MM1K(capacity=capacity), key=jax.random.key(0), method=method
                )
            )
            row([method, capacity, own.value, f"{own.steps:.1e}", f"{own.seconds:.2f}"])
        depths, seconds = np.array([(-own.log10, own.seconds) for own in results]).T
        ax.loglog(depths, seconds, marker="o", label=method)
    power = np.polyfit(np.log(depths[2:]), np.log(seconds[2:]), 1)[0]
    print(f"from K = 40 on, the ensemble's time grows as log(1/p) to the power {power:.2f}")
    ax.set(xlabel="-log10 of the probability", ylabel="seconds to ±5%")
    ax.set_xticks([2, 5, 10, 20, 50, 100], [2, 5, 10, 20, 50, 100])
    ax.legend()
    save(figure, "rarity")


if __name__ == "__main__":
    main()
