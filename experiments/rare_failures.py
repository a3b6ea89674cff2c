"""Frank, Mannor and Precup, Figures 1 to 3, and the split of the error of their section 6.

`python -m experiments.rare_failures causes` varies the network's features, λ and prices.
"""

import sys
from typing import Any

import jax
import numpy as np

import rarejax as rj
from experiments.common import legend_above, panels, row, save, scale
from rarejax.cli.commands.evaluate import PRESETS
from rarejax.core.training import Evaluation
from rarejax.models.network import Prices

L, KEY, HANDICAP = rj.learners, jax.random.key(0), 2300
NETWORK_HEADER = ["learner", "error of the mean", "deviation of a run", "ε̂"]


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


def on_network(label: str, learner: Any, env: Any, **options: Any) -> Evaluation:
    """Learn the value of the first day, and print how it compares with the reference."""
    budget = {"runs": scale(32, 70), "steps": env.episode_steps * scale(40, 700)}
    result = learner(env, key=KEY, **(budget | PRESETS["network"] | options))
    errors = result.value / L.stratified_value(env, key=KEY)[0] - 1
    spread = errors.std(ddof=1)
    mean = f"{errors.mean():+.1%} ± {spread / len(errors) ** 0.5:.1%}"
    row([label, mean, f"{spread:.1%}", f"{result.proposal.mean():.2%}"])
    return result


def network() -> None:
    tree = rj.models.Network()
    reference, error = L.stratified_value(tree, key=KEY)
    print(f"reference {reference:.4g} ± {error:.1g}")
    figure, (ax,) = panels(1, 1, height=3)
    row(NETWORK_HEADER, True)
    for label, learner in (("TD(λ)", L.td), ("REASA", L.reasa)):
        result = on_network(label, learner, tree)
        rj.plots.value_curve(result, ax, label=label, exact=None if learner is L.td else reference)
    ax.get_legend().remove()
    legend_above(ax)
    save(figure, "rare_failures_3")


def causes() -> None:
    """What the features, λ and the prices each do to the result."""
    tree = rj.models.Network()
    row(NETWORK_HEADER, True)
    on_network("the paper's flags alone", L.reasa, tree, features=lambda x: tree.features(x) > 0)
    # A trace adds up 1/(1 - γλ) days, which multiplies the step size.
    longer = (1 - tree.discount * PRESETS["network"]["trace_decay"]) / (1 - tree.discount)
    smaller = L.halving_schedule(float(PRESETS["network"]["step_size"](0)) / longer, 3650)
    for label, learner in (("TD(λ)", L.td), ("REASA", L.reasa)):
        on_network(f"{label}, λ = 1", learner, tree, trace_decay=1.0)
        name = f"{label}, λ = 1, steps {longer:.1f} times smaller"
        on_network(name, learner, tree, trace_decay=1.0, step_size=smaller)
    revenue = L.stratified_value(rj.models.Network(failure_chance=0), key=KEY)[0]
    ratio = 1 - L.stratified_value(tree, key=KEY)[0] / revenue
    print(f"failures cost {ratio:.2f} times the revenue")
    for wanted in (1.5, 0.8):
        prices = Prices(penalty=Prices().penalty * wanted / ratio)
        name = f"failures cost {wanted} times the revenue"
        on_network(name, L.reasa, rj.models.Network(prices=prices))


def main() -> None:
    if "causes" in sys.argv:
        return causes()
    random_chain()
    network()


if __name__ == "__main__":
    main()
