"""Compare a model in 32 bits with the same model in 64, and look for ties that rounding decides.

The model takes the steps of `readings.py` in the arithmetic of the run. Each is then repeated in 64
bits, from the same state with the same draws, and the two `Reading`s must agree.

The steps in 64 bits also show a narrow window in a uniform, which 32 bits lose: see `pieces.py`.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from rarejax.core import rows
from rarejax.core.findings import Finding, Kind
from rarejax.core.precision import TOLERANCE, awaited_in_64_bits, is_extreme, widen
from rarejax.core.pytree import PyTree
from rarejax.core.tracing.rounding import ALONG_A_PATH
from rarejax.diagnostics.pieces import Windows, find_windows
from rarejax.diagnostics.readings import (
    STATES_PER_ROW,
    STEPS_PER_STATE,
    Reading,
    Subject,
    fixed_draws,
    starting_states,
    take_steps,
)
from rarejax.markov import noise as noises

_FLOAT32_ROUNDING = 2.0**-22  # what a number of the state may lose in a step, relative to itself
_MOST_LOST = 1e-3  # and the most of a usual step that this may be
_TIED = {np.dtype("float32"): 2.0**-19, np.dtype("float64"): ALONG_A_PATH}  # relative gaps
_SHORT_WAY = 32  # equal steps, whose rounding stays within the gap of a tie
_FEWEST_TIES = 3  # at one comparison. Continuous numbers can meet once by chance


class FinePoints(NamedTuple):
    """What may lead a run astray in 64 bits too."""

    tie: Finding | None
    windows: Windows


def _usual_size(numbers: np.ndarray) -> np.ndarray:
    """For each column, the median size of its entries that are not zero."""
    sizes = np.sort(np.where(np.isfinite(numbers), np.abs(numbers), 0), axis=0)
    middle = (len(sizes) - 1 + (sizes == 0).sum(axis=0)) // 2
    return sizes[middle, np.arange(sizes.shape[1])]


def _within(narrow: np.ndarray, wide: np.ndarray, allowed: Any) -> bool:
    if narrow.shape != wide.shape:
        return False
    both_invalid = np.isnan(narrow) & np.isnan(wide)
    close = np.isfinite(wide) & (np.abs(narrow - wide) <= allowed)
    return bool((close | (narrow == wide) | both_invalid).all())


def _agree(narrow: Reading, wide: Reading) -> bool:
    """Each number is measured against what it does to the answer."""
    before, after = (rows.flatten(x).astype(float) for x in (wide.state, wide.moved))
    usual_step = _usual_size(after - before)
    for_moved = TOLERANCE * np.maximum(np.abs(after - before), usual_step)
    for_moved += np.minimum(_FLOAT32_ROUNDING * np.abs(after), _MOST_LOST * usual_step)
    for_values = TOLERANCE * np.maximum(np.abs(wide.values), _usual_size(wide.values))
    # A uniform may be rare on either side of its threshold.
    for_thresholds = TOLERANCE * np.minimum(np.abs(wide.thresholds), np.abs(1 - wide.thresholds))
    return (
        _within(narrow.weights, wide.weights, TOLERANCE * np.abs(wide.weights))
        and _within(narrow.thresholds, wide.thresholds, for_thresholds)
        and _within(narrow.values, wide.values, for_values)
        and _within(rows.flatten(narrow.moved).astype(float), after, for_moved)
    )


def _drifts(narrow: Reading, wide: Reading) -> bool:
    """Whether some number is far along a way of equal steps that 32 bits do not add exactly.

    Such steps are all rounded the same way, and 500 times 0.1 falls short of 50.
    """
    before, after = (rows.flatten(x).astype(float) for x in (wide.state, wide.moved))
    sizes, step = np.abs(after - before), _usual_size(after - before)
    is_usual = (np.abs(sizes - step) < ALONG_A_PATH * np.abs(after)) & (step > 0)
    equal_steps = 4 * is_usual.sum(axis=0) > (sizes > 0).sum(axis=0)
    taken = rows.flatten(narrow.moved).astype(float) - rows.flatten(narrow.state)
    rounded = np.abs(np.abs(taken) - step) > ALONG_A_PATH * np.abs(after)
    return bool((equal_steps & is_usual & rounded & (np.abs(after) > _SHORT_WAY * step)).any())


def _tie(reading: Reading) -> Finding | None:
    if not reading.sides.size:
        return None
    left, right = reading.sides[:, 0], reading.sides[:, 1]
    sizes = np.maximum(np.abs(left), np.abs(right))
    # What is left of a sum that should be zero is small only beside the sum's usual size.
    sizes = np.where((left == 0) | (right == 0), _usual_size(sizes), sizes)
    tied = (left != right) & (np.abs(left - right) < _TIED[left.dtype] * sizes)
    if tied.sum(axis=0).max() < _FEWEST_TIES:
        return None
    column = tied.sum(axis=0).argmax()
    step = tied[:, column].argmax()
    sides = float(left[step, column]), float(right[step, column])
    return Finding(Kind.TIE, rows.at(reading.state, step), {"sides": sides})


async def fine_points(wide: Subject, visited: list[PyTree], count: int) -> FinePoints:
    """Those near these states, which are in the first axis. `count` rows of them are tried."""
    start = (
        starting_states(wide, visited, count),
        fixed_draws(count, noises.entries(wide.model.noise)),
    )
    reading = await take_steps(wide, *start)
    with np.errstate(all="ignore"):
        tie = _tie(reading)
    return FinePoints(tie, await find_windows(wide, *start, reading))


async def gives_the_same(
    narrow: Subject, wide: Subject, visited: list[PyTree], count: int, rounds: int = 1
) -> bool:
    """Whether 32 bits serve near these states.

    They do not if they decide a tie, if a uniform has a narrow window, or if later steps could go
    wrong where these do not. Each further round goes on from the states that the last has got to.
    """
    as_lanes = lambda x: x.reshape(count, STEPS_PER_STATE * STATES_PER_ROW, *x.shape[1:])
    as_one_step = lambda x: x.reshape(count, 1, STEPS_PER_STATE * STATES_PER_ROW, *x.shape[3:])
    draws = fixed_draws(count, noises.entries(narrow.model.noise))
    for _ in range(rounds):
        reading = await take_steps(narrow, starting_states(narrow, visited, count), draws)
        again = jax.tree.map(as_lanes, widen(reading.state)), jax.tree.map(as_one_step, draws)
        repeated = await awaited_in_64_bits(take_steps(wide, *again))
        with np.errstate(all="ignore"):
            extreme = any(is_extreme(rows.flatten(x)).any() for x in [reading.state, *visited])
            if extreme or _tie(reading) or _drifts(reading, repeated):
                return False
            if not _agree(reading, repeated):
                return False
        found = await awaited_in_64_bits(find_windows(wide, *again, repeated))
        if min(found.placed, found.hidden) < np.inf:
            return False
        visited = [reading.state]
    return True
