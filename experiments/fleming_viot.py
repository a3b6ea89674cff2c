"""Mastropietro et al., Figure 1, and the error against N that Theorem 2 bounds.

Each run has N particles and a first phase of about 240 N events, as many as 100 N arrivals make.
Monte Carlo gets the events of both phases.
"""

import jax
import numpy as np

import rarejax as rj
from experiments.common import legend_above, panels, row, save, scale

SIZES = (400, 800, 1600, 3200, 6400)
CYCLE, HORIZON, BURN_IN = 240, 512, 256


def estimates(method: str, capacity: int, size: int, runs: int) -> np.ndarray:
    """Each population is one run."""
    queue, key = rj.models.MM1K(capacity=capacity), jax.random.key(size)
    shared = {"key": key, "particles": size, "populations": runs, "burn_in": BURN_IN}
    if method == "Monte Carlo":
        return np.asarray(rj.kernels.monte_carlo(queue, steps=CYCLE + HORIZON, **shared).values)
    phases = {"absorbed": capacity // 2, "cycle_steps": CYCLE, "horizon": HORIZON}
    survival = method.partition(", ")[2]
    return np.asarray(rj.kernels.fleming_viot(queue, survival=survival, **phases, **shared).values)


def main() -> None:
    runs, methods = scale(24, 200), ("FV, particles", "FV, excursions", "Monte Carlo")
    sizes = scale(SIZES[::2], SIZES)
    (figure, axes), (errors, error_axes) = panels(2, 3, sharey="row"), panels(1, 2)
    row(["K", "method", "mean / exact at N = 6400", "relative RMSE", "slope of the error"], True)
    for line, ax, capacity in zip(axes.reshape(2, 3), error_axes, (20, 40), strict=True):
        exact = rj.exact.stationary_mean(rj.models.MM1K(capacity=capacity))
        for own, method in zip(line, methods, strict=True):
            ratios = np.array([estimates(method, capacity, size, runs) / exact for size in sizes])
            own.boxplot(ratios.T, tick_labels=sizes, showmeans=True)
            own.axhline(1, color="black", linestyle="--", linewidth=1)
            own.set(title=f"{method}, K = {capacity}", xlabel="N", ylabel="estimate / exact")
            own.set_ylim(-0.1, 2 if capacity == 20 else 6)
            error = np.abs(ratios - 1).mean(axis=1)
            ax.loglog(sizes, error, marker="o", label=method)
            slope = np.polyfit(np.log(sizes), np.log(error), 1)[0]
            rmse = np.sqrt(((ratios[-1] - 1) ** 2).mean())
            row([capacity, method, float(ratios[-1].mean()), float(rmse), float(slope)])
        ax.loglog(
            sizes,
            ax.lines[0].get_ydata()[0] * (np.array(sizes) / sizes[0]) ** -0.5,
            "k--",
            label="1/√N",
        )
        ax.set(title=f"K = {capacity}", xlabel="N", ylabel="mean relative error")
        ax.set_xticks(sizes, sizes)
        ax.set_xticks([], minor=True)
    legend_above(error_axes[0])
    save(figure, "fleming_viot_1")
    save(errors, "fleming_viot_error")


if __name__ == "__main__":
    main()
