"""Pictures of learning."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from rarejax.core import rows
from rarejax.core.pytree import PyTree
from rarejax.core.stream import streams
from rarejax.core.training import Evaluation, Training
from rarejax.engine import lockstep
from rarejax.learners.arguments import plain_params
from rarejax.learners.paths import Paths, roll_out
from rarejax.markov.env import ClosedLoop, Policy
from rarejax.plots.axes import axes, mark_exact


def band(ax: Any, x: np.ndarray, runs: np.ndarray, label: str) -> None:
    """The median of some runs, and the band that holds 80% of them."""
    used = np.isfinite(runs).any(axis=0)
    low, middle, high = np.nanquantile(runs[:, used], [0.1, 0.5, 0.9], axis=0)
    (line,) = ax.plot(x[used], middle, label=label)
    ax.fill_between(x[used], low, high, color=line.get_color(), alpha=0.2, linewidth=0)


def learning_curve(
    result: Training, ax: Any = None, *, best: float | None = None, label: str | None = None
) -> Any:
    """The reward as training went on or, for FVRL, the thresholds: median and 80% of the runs."""
    history, label = result.history, label or result.method
    steps = history.steps.mean(axis=0)
    if result.method == "fvrl":
        ax = axes(ax, xlabel="transitions of each run", ylabel="θ")
        flat = np.concatenate(
            [x.reshape(*x.shape[:2], -1) for x in jax.tree.leaves(history.params)], 2
        )
        for i, own in enumerate(np.moveaxis(flat, 2, 0)[:8]):
            band(ax, steps, own, label if flat.shape[2] == 1 else f"{label}, θ[{i}]")
    else:
        ax = axes(ax, xlabel="transitions of each run", ylabel="average reward")
        band(ax, steps, history.reward, label)
    mark_exact(ax, best, "best")
    return ax


def puck_path(
    world: Any, policy: Policy, params: PyTree, ax: Any = None, *, key: Array, steps: int = 900
) -> Any:
    """A puck's path under a policy, for `steps` decisions. Each episode has its own colour."""
    loop = ClosedLoop(world, policy, plain_params(params))
    path = jax.device_get(_path(loop, streams(key, 1)[0], steps))
    ax = axes(ax, xlabel="x", ylabel="y", xlim=(0, 100), ylim=(0, 100), aspect="equal")
    starts = np.flatnonzero(np.diff(path.remaining) > 0) + 1
    for places in np.split(np.arange(steps), starts):
        (line,) = ax.plot(*path.position[places].T, linewidth=1)
        mark = functools.partial(ax.plot, color=line.get_color(), clip_on=False, zorder=3)
        mark(*path.position[places[0]], "o")
        mark(*path.target[places[0]], "*", mec="black", markersize=13)
    ax.set_title("● start   ★ target", fontsize="small", pad=10)
    return ax


@functools.partial(jax.jit, static_argnums=2)
def _path(loop: ClosedLoop, stream: Array, steps: int) -> PyTree:
    def step(paths: Paths, _: None) -> Any:
        paths = roll_out(loop, paths, 1)[0]
        return paths, rows.at(lockstep.join(paths.states), ..., 0)

    return jax.lax.scan(step, Paths.start(loop.env, 1, stream), length=steps)[1]


def value_curve(
    result: Evaluation, ax: Any = None, *, exact: float | None = None, label: str | None = None
) -> Any:
    """The value of the initial state as it was learned: median and 80% of the runs."""
    ax = axes(ax, xlabel="transitions of each run", ylabel="value of the initial state")
    band(ax, result.checkpoints, result.value_history, label or result.method)
    mark_exact(ax, exact, "reference")
    return ax
