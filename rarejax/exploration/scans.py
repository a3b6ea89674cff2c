"""Scan each draw over its whole range, for seldom outcomes that lie at neither end of it.

One day of the year, drawn as `rj.noise.integers(365)`, is such a window. The scan does not read how
it is written. It moves one draw along a grid, and notes where some comparison of the step comes out
differently. A second grid inside each of those cells then separates cuts that lie close together.

A place on a draw is given as the chance of a lower normal score.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from rarejax.core import rows
from rarejax.core.precision import TooFewBits, is_64_bits
from rarejax.core.pytree import PyTree
from rarejax.engine.job import Job
from rarejax.engine.serving.kernels import apply
from rarejax.exploration.comparisons import decisions
from rarejax.exploration.quantities import median_noise
from rarejax.exploration.trial_steps import DEEPEST_SCORE, noise_at
from rarejax.markov import noise as noises
from rarejax.markov.problem import Problem
from rarejax.markov.windows import is_window

# Each draw is scanned in this many steps, which differ in their state and their other draws. A cut
# counts if two of them have it, since one that moves with those is of no use elsewhere.
_STEPS_SCANNED = 3
# The cells of the first grid along one draw. A window that is wider than a cell is always found.
_CELLS = 2**13
# The cells of either grid along all draws together. With many draws, the grids are coarser.
_MOST_CELLS = 2**16
# The second grid divides a cell into this many, each about four roundings of a float32 wide.
_CELLS_IN_A_CELL = 2**9
# Two cuts that are closer than this may be one edge, which is written in two ways.
_NARROWEST = 5e-7
# In 32 bits, rounding may change the chance of a narrower window than this by over 0.1%.
_NARROWEST_IN_32_BITS = 1e-4
# The narrowest few windows of a draw are kept, since each makes the others less often picked.
_MOST_WINDOWS = 8
# The places that one compiled call tries.
_PLACES_IN_A_CALL = 2**11


class _Cells(NamedTuple):
    """Intervals of the draws, in order along each."""

    entry: np.ndarray
    low: np.ndarray
    high: np.ndarray


def _fingerprint(problem: Problem, state: PyTree, noise: PyTree) -> Array:
    """A hash of how the comparisons come out, in a step and in the state that it leads to."""
    model = problem.model.innermost
    moved = model.transition(state, noise)[0]
    margins = [
        *decisions(model.rules, state, noise),
        *decisions(model.rules, moved, median_noise(model.noise)),
        *decisions(problem.event, moved),
    ]
    signs = jnp.sign(jnp.nan_to_num(jnp.concatenate([jnp.zeros(1), *margins]))).astype(np.int32)
    return signs @ np.random.default_rng(0).integers(2**31, size=len(signs), dtype=np.int32)


def _fingerprints(problem: Problem, row: tuple[PyTree, Array, Array, Array]) -> Array:
    """By step and place. Each step has a state and scores, and each place moves one entry."""
    states, scores, entries, places = row
    is_moved = jnp.arange(scores.shape[1])[:, None] == entries
    moved_scores = jnp.clip(ndtri(places), -DEEPEST_SCORE, DEEPEST_SCORE)

    def along_the_draws(state: PyTree, other_scores: Array) -> Array:
        noise = noise_at(problem, jnp.where(is_moved, moved_scores, other_scores[:, None]))
        return jax.vmap(lambda one: _fingerprint(problem, state, one), -1)(noise)

    return jax.vmap(along_the_draws)(states, scores)


async def _cut_cells(
    problem: Problem, steps: tuple[PyTree, np.ndarray], cells: _Cells, parts: int, job: Job
) -> _Cells:
    """Divide each cell into so many parts, and keep those in which a comparison flips."""
    places = np.linspace(cells.low, cells.high, parts + 1, axis=1)
    entries = np.broadcast_to(cells.entry[:, None].astype(np.int32), places.shape)
    by_call = -(-places.size // _PLACES_IN_A_CALL), _PLACES_IN_A_CALL
    results, work = [], _STEPS_SCANNED * _PLACES_IN_A_CALL
    for some in zip(np.resize(entries, by_call), np.resize(places, by_call), strict=True):
        results.append(await apply(_fingerprints, problem, (*steps, *some), work))
        job.spend(work)
    fingerprints = np.hstack(results)[:, : places.size].reshape(-1, *places.shape)
    is_cut = (np.diff(fingerprints, axis=-1) != 0).sum(axis=0) >= 2
    return _Cells(entries[:, 1:][is_cut], places[:, :-1][is_cut], places[:, 1:][is_cut])


def _windows_between(lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
    """From the cut cells of one draw, a row for each window: its two edges, set just outside it."""
    widths = np.diff((lows + highs) / 2)
    found = np.flatnonzero(is_window(lows[:-1], widths) & (widths > _NARROWEST))
    kept = found[np.argsort(widths[found], kind="stable")[:_MOST_WINDOWS]]
    if widths[kept].min(initial=1) < _NARROWEST_IN_32_BITS and not is_64_bits():
        raise TooFewBits(
            f"an outcome in the middle of a draw has a chance of {widths[kept].min():.0e}, which "
            '32 bits cannot resolve: leave out precision="float32"'
        )
    return np.stack([lows[kept], highs[kept + 1]], axis=1)


async def scan_for_windows(problem: Problem, states: PyTree, job: Job) -> list[np.ndarray]:
    """For each entry of the noise, the edges of its windows in two columns.

    `states` are visible ones. There are no windows if the budget has no room for the scan.
    """
    count = noises.entries(problem.model.innermost.noise)
    cuts = _Cells(np.arange(count), np.zeros(count), np.ones(count))
    scores = np.random.default_rng(0).standard_normal((_STEPS_SCANNED, count))
    steps = rows.at(states, np.arange(_STEPS_SCANNED) % rows.count(states)), scores
    if job.left > 4 * _STEPS_SCANNED * _MOST_CELLS:
        for finest in _CELLS, _CELLS_IN_A_CELL:
            if len(cuts.entry):
                parts = min(finest, _MOST_CELLS // len(cuts.entry))
                cuts = await _cut_cells(problem, steps, cuts, parts, job)
    return [
        _windows_between(cuts.low[cuts.entry == entry], cuts.high[cuts.entry == entry])
        for entry in range(count)
    ]
