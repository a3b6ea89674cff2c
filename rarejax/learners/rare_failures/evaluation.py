"""What the learners of values share: their result, their step sizes and their host loop."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import checks
from rarejax.core.pytree import struct
from rarejax.core.stream import streams
from rarejax.core.tracing.traced import trace
from rarejax.learners import runs as shared
from rarejax.markov.model import shaped


class Readout(NamedTuple):
    """What a kernel reports of each run, with the runs last."""

    value: Any
    proposal: Any
    weights: Any
    proposals: Any
    fault: Any
    """0, or 1 for an ε outside [0, 1], or 2 for an observation outside the table."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Evaluation:
    """Independent runs of a learner of values. Arrays have one row for each run.

    Attributes:
        value: the value of the initial state; NaN for a run that diverged.
        weights: the value of each state of a table, or the weight of each feature.
        proposal: ε̂, the chance at which rare steps are sampled from the initial state.
        proposals: for a table, ε̂ in each state as it was last used; else None.
        steps: the transitions computed by all runs together.
        method: "td", "asa" or "reasa".
        warnings: what should be known before the result is used.
        seconds: the time taken, without compilation.
        checkpoints: the steps that each run had taken at each checkpoint.
        value_history: `value` at each checkpoint.
        proposal_history: `proposal` at each checkpoint.
    """

    value: np.ndarray
    weights: np.ndarray
    proposal: np.ndarray
    proposals: np.ndarray | None
    steps: int
    method: str
    warnings: list[str]
    seconds: float
    checkpoints: np.ndarray
    value_history: np.ndarray
    proposal_history: np.ndarray

    def __repr__(self) -> str:
        return (
            f"Evaluation({self.method}, {len(self.value)} runs, "
            f"mean value {self.value.mean():.6g}, {self.steps:.3g} steps)"
        )


@struct
class _Halving:
    first: Any
    period: Any

    def __call__(self, count: Any) -> Array:
        return self.first * 2.0 ** (1 - jnp.frexp(count / self.period + 1.0)[1])


@struct
class _Harmonic:
    scale: Any
    delay: Any

    def __call__(self, count: Any) -> Array:
        return self.scale / (self.delay + count)


def halving_schedule(first: float, period: float) -> Callable[[Any], Any]:
    """The paper's schedule: `first` for `period` steps, half of it for twice as long, etc."""
    return _Halving(checks.positive("first", first), checks.positive("period", period))


def harmonic_schedule(scale: float = 20.0, delay: float = 100.0) -> Callable[[Any], Any]:
    """The step size `scale / (delay + t)`."""
    return _Harmonic(checks.positive("scale", scale), checks.positive("delay", delay))


def check_step_size(step_size: Any) -> Any:
    """A schedule as a pytree, or a positive number."""
    if callable(step_size):
        return trace("step_size", step_size, shaped(np.int32(0)))
    return checks.positive("step_size", step_size)


def step_size_at(step_size: Any, count: Array) -> Array:
    """The value of a schedule or of a constant."""
    return step_size(count) if callable(step_size) else step_size


def drive(
    method: str, kernel: Any, groups: shared.Groups, key: Array, steps: float, progress: bool
) -> Evaluation:
    """Run a kernel that has `start(stream)` and `advance(state, steps)`."""
    marks, began = shared.checkpoints(checks.count("steps", steps)), time.perf_counter()
    groups.replicas.apply(_start, kernel, streams(key, groups.count))
    log, readouts = shared.Log(np.zeros(groups.runs)), []
    with log.running(marks[-1], progress) as tick:
        for count in np.diff(marks, prepend=0):
            own = groups.gather(
                groups.replicas.apply(_advance, kernel, np.full(groups.count, count, np.int32))
            )
            if own.fault.any():
                raise ValueError(_FAULTS[own.fault.max()])
            readouts.append(own)
            tick(count)
    if not readouts:
        raise KeyboardInterrupt
    values, proposals = (
        np.stack([own[i] for own in readouts], axis=1).astype(float) for i in (0, 1)
    )
    last, marks = readouts[-1], marks[: len(readouts)]
    sizes = np.abs(last.weights).max(axis=1)
    typical = np.median(np.nan_to_num(sizes, nan=np.inf))
    wild = ~np.isfinite(sizes) | (sizes > 1e6 * typical) & (typical > 0) & (method != "td")
    if wild.any():
        log.notes.append(
            f"{wild.sum()} of {groups.runs} runs diverged, such as run {wild.argmax()}: "
            "use a smaller step_size or trace_decay"
        )
    return Evaluation(
        np.where(wild, np.nan, values[:, -1]),
        last.weights.astype(float),
        proposals[:, -1],
        last.proposals,
        int(marks[-1]) * groups.count * groups.lanes,
        method,
        log.notes,
        time.perf_counter() - began - groups.replicas.compile_seconds,
        marks,
        values,
        proposals,
    )


_FAULTS = {
    1: "rare_chance (ε) must lie in [0, 1], but in some state it does not",
    2: "a table needs observations from 0 to num_states - 1, but one was outside",
}


def _start(kernel: Any, _: None, stream: Array) -> tuple[Any, tuple[()]]:
    return kernel.start(stream), ()


def _advance(kernel: Any, state: Any, steps: Array) -> tuple[Any, Readout]:
    return kernel.advance(state, steps)
