"""The host loop of the learners of values."""

import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from rarejax.core import checks
from rarejax.core.progress import Progress
from rarejax.core.result import announce
from rarejax.core.stream import streams
from rarejax.core.training import Evaluation
from rarejax.engine import lockstep
from rarejax.engine.serving.cores import compile_seconds
from rarejax.engine.serving.replicas import Groups, in_pieces
from rarejax.learners.log import INTERRUPTED, checkpoints, follow
from rarejax.learners.rare_failures.doubts import doubts

_WILD = 1e6  # times the median run's values, which no weighted step explains
_FAULTS = {
    1: "rare_chance (ε) must lie in [0, 1], but in some state it does not",
    2: "a table needs observations from 0 to num_states - 1, but one was outside",
}
Check = Callable[[Any, Groups, float, int], tuple[list[str], int]]
"""From the kernel, its runs, their mean value and their steps to warnings and further steps."""


class Readout(NamedTuple):
    """What a kernel reports of each run, with the runs last."""

    value: Any
    proposal: Any
    weights: Any
    proposals: Any
    fault: Any
    """0, or 1 for an ε outside [0, 1], or 2 for an observation outside the table."""
    visits: Any = None
    """To each state of a table."""
    rare_steps: Any = None
    """Those that were taken, and those that the true chances would give."""


def check_floor(min_chance: Any) -> float:
    """Refuse a δ outside (0, 1/2)."""
    if not 0 < checks.real("min_chance (δ)", min_chance) < 0.5:
        raise ValueError(f"min_chance (δ) must lie between 0 and 1/2, got {min_chance}")
    return float(min_chance)


def _start(kernel: Any, _: None, stream: Array) -> tuple[Any, tuple[()]]:
    return kernel.start(stream), ()


def _advance(kernel: Any, state: Any, steps: Array) -> tuple[Any, Readout]:
    return kernel.advance(state, steps)


def evaluate(
    method: str,
    kernel: Any,
    groups: Groups,
    key: Array,
    steps: float,
    progress: bool,
    check: Check | None = None,
) -> Evaluation:
    """Run a kernel that has `start(stream)` and `advance(state, steps)`, and issue the warnings."""
    marks, began = (
        checkpoints(checks.count("steps", steps)),
        time.perf_counter() - compile_seconds(),
    )
    groups.replicas.apply(_start, kernel, streams(key, groups.count))
    readouts: list[Readout] = []

    reached: list[int] = []

    def rounds() -> Iterator[int]:
        for place, (done, end) in enumerate(itertools.pairwise([0, *marks.tolist()])):
            for count in in_pieces(end - done, groups.lanes, lockstep.BLOCK):
                if (readout := groups.advance(_advance, kernel, count)).fault.any():
                    raise ValueError(_FAULTS[readout.fault.max()])
                done += count
                reached[place:], readouts[place:] = [done], [readout]
                yield count

    interrupted = follow(rounds(), marks[-1], progress)
    if not readouts:
        raise KeyboardInterrupt
    values, proposals = np.stack([own[:2] for own in readouts], axis=-1).astype(float)
    last, marks, notes = (
        readouts[-1],
        np.array(reached[: len(readouts)]),
        [INTERRUPTED] * interrupted,
    )
    sizes = np.abs(last.weights).max(axis=1)
    typical = np.median(np.nan_to_num(sizes, nan=np.inf))
    wild = ~np.isfinite(sizes) | (sizes > _WILD * typical) & (typical > 0) & (method != "td")
    checked = 0
    if wild.any():
        notes.append(
            f"{wild.sum()} of {groups.runs} runs diverged, such as run {wild.argmax()}: "
            "use a smaller step_size or trace_decay, unless a reward or a feature is not finite"
        )
    elif not interrupted:
        notes += doubts(method, marks, values, last.visits, last.rare_steps)
        if check:
            with Progress(False) as checking:  # so that Ctrl-C does not lose the values
                found, checked = check(kernel, groups, float(values[:, -1].mean()), int(marks[-1]))
                notes += found
            interrupted = checking.interrupted
            notes += [INTERRUPTED] * interrupted
    announce(notes)
    value, weights = np.where(wild, np.nan, values[:, -1]), last.weights.astype(float)
    steps = (int(marks[-1]) + checked) * groups.count * groups.lanes
    seconds = time.perf_counter() - compile_seconds() - began
    outcome = value, weights, proposals[:, -1], last.proposals, steps, method, notes, seconds
    return Evaluation(*outcome, marks, values, proposals, interrupted)
