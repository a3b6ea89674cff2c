"""What the training loops share: starting points, the optimiser, the record and the final score."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax import Array

from rarejax.core import checks
from rarejax.core.progress import progress_bar
from rarejax.core.pytree import PyTree
from rarejax.core.result import ConvergenceWarning
from rarejax.core.stream import as_key, streams
from rarejax.core.tracing.traced import trace
from rarejax.core.training import History, Training
from rarejax.engine.replicas import Replicas
from rarejax.exact.tables import as_floats, check_env
from rarejax.learners.score import score
from rarejax.markov.env import ClosedLoop, Controlled, Policy
from rarejax.markov.model import shaped
from rarejax.markov.problem import Problem

_STARTS, _SCORE = 1001, 1002


def row(tree: PyTree, index: Any) -> PyTree:
    """One run's part of a batch."""
    return jax.tree.map(lambda rows: rows[index], tree)


def stack(trees: list[PyTree], axis: int = 0) -> PyTree:
    """A batch of pytrees, on the host."""
    return jax.tree.map(lambda *rows: np.stack(rows, axis), *trees)


def flatten_rows(batch: PyTree) -> np.ndarray:
    """Each run's numbers as one row."""
    return np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(batch)])


def unflatten_rows(flat: np.ndarray, like: PyTree) -> PyTree:
    """Rows of numbers, or one row, in the structure of one run's parameters."""
    leaves, structure = jax.tree.flatten(like)
    parts = np.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=-1)
    pairs = zip(parts, leaves, strict=True)
    return jax.tree.unflatten(
        structure, [part.reshape(flat.shape[:-1] + leaf.shape) for part, leaf in pairs]
    )


def checkpoints(steps: int) -> np.ndarray:
    """Steps from 0 to `steps` that are well spread on both a linear and a logarithmic axis."""
    marks = np.r_[np.linspace(0, steps, 41), np.geomspace(1, steps, 30)]
    return np.unique(marks.round().astype(np.int64))


class Groups:
    """Runs packed into the lanes of a few replicas. The last is padded with copies."""

    def __init__(self, runs: int, most: int = 256) -> None:
        self.runs = runs
        if jax.default_backend() != "cpu" and most > 1:
            self.count = min(jax.local_device_count(), runs)
        else:
            self.count = max(-(-runs // most), 2 if runs >= 32 else 1)
        self.lanes, self.replicas = -(-runs // self.count), Replicas(self.count)
        self.lanes += -self.lanes % 8 * (self.lanes > 8)  # whole vector registers

    def spread(self, batch: PyTree, axis: int = -1) -> PyTree:
        """From a row for each run to a row for each replica, with its lanes in `axis`."""
        index = np.minimum(np.arange(self.count * self.lanes), self.runs - 1).reshape(
            self.count, -1
        )
        return jax.tree.map(lambda rows: np.moveaxis(rows[index], 1, axis), batch)

    def gather(self, outputs: PyTree, axis: int = -1) -> PyTree:
        """The inverse of `spread`."""
        return jax.tree.map(lambda x: np.concatenate(np.moveaxis(x, axis, 1))[: self.runs], outputs)


def plain_params(params: PyTree) -> PyTree:
    """Parameters as JAX floats, traced or not."""
    params = params if checks.is_traced(params) else as_floats(params)
    return jax.tree.map(lambda leaf: jax.numpy.asarray(leaf, float), params)


def finite_rows(tree: PyTree) -> np.ndarray:
    """For each run, whether all its numbers are finite."""
    flags = [np.isfinite(x).reshape(len(x), -1).all(axis=1) for x in jax.tree.leaves(tree)]
    return np.all(flags, axis=0)


def keep_rows(wanted: Any, new: PyTree, old: PyTree) -> PyTree:
    """`new` for the runs that are flagged, and `old` for the others."""
    pick = lambda a, b: np.where(wanted.reshape(-1, *[1] * (np.ndim(a) - 1)), a, b)
    return jax.tree.map(pick, new, old)


def initial_params(params: Any, key: Array, runs: int) -> PyTree:
    """A row for each run: copies of `params`, or draws from it if it is a function of a key."""
    runs = checks.count("runs", runs)
    if callable(params) and jax.tree_util.all_leaves([params]):
        batch = as_floats(jax.vmap(params)(as_key(streams(key, runs, _STARTS))))
    else:
        batch = stack([as_floats(params)] * runs)
    if not jax.tree.leaves(batch) or not finite_rows(batch).all():
        raise ValueError(f"params must be finite numbers, or a function of a key, got {params!r}")
    return batch


@jax.jit
def _first_holding(loop: ClosedLoop) -> Array:
    chances = loop.chances(Problem(loop, abs).start())
    return (chances >= 0).all() & (abs(chances.sum() - 1) < 1e-3)


def checked_loop(env: Controlled, policy: Policy, params: PyTree) -> ClosedLoop:
    """Both traced. Refuses a policy that does not give probabilities for these actions."""
    check_env(env)
    checks.function("policy", policy)
    loop = ClosedLoop(env, policy, params).traced(shaped(env.init))
    valid = _first_holding(loop)
    if not checks.is_traced(valid) and not valid:
        raise ValueError(loop.fault(env.init))
    return loop


def check_optimizer(optimizer: Any) -> None:
    """Refuse what is not an optax optimiser."""
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must come from optax, such as optax.adam(0.01), got {optimizer!r}"
        )


def traced_optimizer(optimizer: Any, params: PyTree) -> tuple[Any, Any]:
    """Its `init` and its `update`, for one run's parameters."""
    check_optimizer(optimizer)
    params = shaped(params)
    init = trace("the optimizer", optimizer.init, params)
    state = jax.eval_shape(lambda params: init(params), params)
    return init, trace("the optimizer", optimizer.update, params, state, params)


def announce(messages: list[str]) -> None:
    """Issue a result's warnings, as if from the user's call."""
    for message in messages:
        warnings.warn(message, ConvergenceWarning, stacklevel=4)  # past `ordinary_jax` too


class Log:
    """The record of some runs as they train."""

    def __init__(self, params: PyTree) -> None:
        self.params, self._began = params, time.perf_counter()
        self.runs = len(jax.tree.leaves(params)[0])
        self.steps = np.zeros(self.runs, np.int64)
        self.stopped: list[str | None] = [None] * self.runs
        self.notes: list[str] = []
        self._points: list[History] = []
        self.record(params)

    @property
    def active(self) -> np.ndarray:
        """For each run, whether it goes on."""
        return np.array([reason is None for reason in self.stopped])

    def stop(self, failed: np.ndarray, reason: str) -> None:
        """End the flagged runs, which keep their last finite parameters."""
        for run in np.flatnonzero(failed & self.active):
            self.stopped[run] = f"{reason} after {self.steps[run]:,} steps"

    def record(self, params: PyTree, reward: Any = np.nan) -> None:
        """Add a checkpoint."""
        self.params = params
        self._points.append(History(self.steps.copy(), params, reward + np.zeros(self.runs)))

    @contextmanager
    def running(self, total: int, progress: bool) -> Iterator[Callable[..., Any]]:
        """Give a function that moves a progress bar. Ctrl-C ends the block, and nothing more."""
        bar = progress_bar(progress, total=total)
        try:
            yield bar.update
        except KeyboardInterrupt:
            self.notes.append("training was interrupted, and this is what it had so far")
        finally:
            bar.close()

    def finish(self, method: str, env: Any, policy: Any, key: Array, **details: Any) -> Training:
        """Score the final parameters, unless there is no environment."""
        history = stack(self._points, axis=1)
        reward = history.reward[:, -1]
        if env is not None:
            reward = score(env, policy, self.params, streams(key, self.runs, _SCORE))
        failed = [f"run {run}: {reason}" for run, reason in enumerate(self.stopped) if reason]
        if failed:
            self.notes.append(
                f"{len(failed)} of {self.runs} runs were stopped ({'; '.join(failed[:3])}). "
                "Use smaller steps, or check the rewards for overflow"
            )
        seconds, steps = time.perf_counter() - self._began, int(self.steps.sum())
        return Training(
            self.params, reward, steps, method, self.stopped, self.notes, seconds, history, details
        )
