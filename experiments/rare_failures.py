"""Frank, Mannor and Precup, Figures 1 to 3, and the split of the error of their section 6."""

import jax
import numpy as np

import rarejax as rj
from experiments.common import panels, row, save, scale
from rarejax.cli.commands.evaluate import PRESETS

L, KEY, HANDICAP = rj.learners, jax.random.key(0), 2300


def rmse(values: np.ndarray, truth: float) -> np.ndarray:
    return np.sqrt(((values - truth) ** 2).mean(axis=0))


def random_chain() -> None:
    chain = rj.models.random_mdp()
    exact, shared = rj.exact.values(chain), {"key": KEY, "runs": 70}
    truth = exact.value[0]
    schedules = [(8, 100), (12, 1000), (20, 100), (20, 10_000), (50, 250)]
    trials = {
        own: L.td(chain, steps=2e5, step_size=L.harmonic_schedule(*own), **shared)
        for own in schedules
    }
    tuned = min(trials, key=lambda own: rmse(trials[own].value, truth))
    results = {
        "REASA": L.reasa(chain, steps=2e5, **shared),
        "ASA": L.asa(chain, steps=2e5, **shared),
        "TD(λ)": trials[tuned],
    }
    long = L.td(
        chain, steps=HANDICAP * scale(1000, 20_000), step_size=L.harmonic_schedule(*tuned), **shared
    )
    row(["learner", "steps", "RMSE of V(0)", "worst run", "ε̂"], True)
    (first, (values,)), (second, (errors,)) = panels(1, 1), panels(1, 1)
    for label, result in (results | {f"TD(λ), {HANDICAP} steps to one": long}).items():
        steps = result.checkpoints[1:] / (HANDICAP if result is long else 1)
        values.semilogx(steps, result.value_history.mean(axis=0)[1:], label=label)
        errors.loglog(steps, rmse(result.value_history, truth)[1:], label=label)
        worst = np.abs(result.value - truth).max()
        row(
            [
                label,
                result.checkpoints[-1],
                float(rmse(result.value, truth)),
                float(worst),
                float(result.proposal.mean()),
            ]
        )
    early = np.interp(
        long.checkpoints[-1] / HANDICAP,
        results["REASA"].checkpoints,
        rmse(results["REASA"].value_history, truth),
    )
    print(
        f"V(0) = {truth:.4f}, ε* = {exact.best_chance[0]:.4f}, TD's best schedule {tuned}; "
        f"REASA at 1/{HANDICAP} of the long run: {early:.3g}"
    )
    values.axhline(truth, color="black", linestyle="--")
    for ax, label in ((values, "V(0), mean of 70 runs"), (errors, "RMSE of V(0)")):
        ax.set(xlabel="steps", ylabel=label, xlim=(1, None))
        ax.legend(fontsize="small")
    values.set_ylim(0, 2 * truth)
    save(first, "rare_failures_1")
    save(second, "rare_failures_2")

    row(["sampling", "part", "bias", "variance", "first order"], True)
    for label, proposal in (("ε", None), ("ε*", exact.best_chance)):
        for name, own in (
            rj.error_split(chain, key=KEY, steps=2e4, proposal=proposal)._asdict().items()
        ):
            row(
                [
                    label,
                    name,
                    f"{own.bias:.2g} ± {own.bias_stderr:.1g}",
                    f"{own.variance:.3g} ± {own.variance_stderr:.1g}",
                    own.first_order_variance,
                ]
            )


def network() -> None:
    tree = rj.models.Network()
    reference, error = L.stratified_value(tree, key=KEY)
    print(f"reference {reference:.4g} ± {error:.1g}")
    figure, (ax,) = panels(1, 1)
    row(["learner", "days", "value", "variance over runs", "ε̂"], True)
    for learner in (L.td, L.reasa):
        result = learner(
            tree, key=KEY, runs=scale(32, 70), steps=3650 * scale(40, 700), **PRESETS["network"]
        )
        rj.plots.value_curve(result, ax, exact=reference if learner is L.reasa else None)
        mean = (
            f"{result.value.mean():.4g} ± {result.value.std(ddof=1) / len(result.value) ** 0.5:.2g}"
        )
        row(
            [
                result.method,
                result.checkpoints[-1],
                mean,
                float(result.value.var(ddof=1)),
                float(result.proposal.mean()),
            ]
        )
    save(figure, "rare_failures_3")


def main() -> None:
    random_chain()
    network()


if __name__ == "__main__":
    main()
