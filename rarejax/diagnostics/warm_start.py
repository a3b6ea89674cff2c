"""Run a slow number of the state, such as an age or the time of day, through with a few chains.

Particles that all start together keep such a number in step, so a run shows one stretch of its
cycle. Here a few plain chains for each population go on until nothing new is ahead. The population
then starts from their states at scattered times, so that its phases are its own.
"""

from typing import Any, NamedTuple

import numpy as np

from rarejax.core import rows
from rarejax.core.pytree import PyTree, struct
from rarejax.diagnostics.stationarity import contrast
from rarejax.engine import lockstep, loops
from rarejax.engine.influence import influential_values
from rarejax.engine.run import Run
from rarejax.engine.segment import merge
from rarejax.engine.serving.kernels import Stage, each
from rarejax.exploration.quantities import margins, median_noise
from rarejax.markov.problem import Problem
from rarejax.methods.monte_carlo import FEW, Chains
from rarejax.methods.options import USUAL

# The plain chains of one population.
_CHAINS = 4
# The starts are scattered over this many of the longest cycle.
_CYCLES = 8
# A number drifts if it has moved one way over this many looks, in which the run grows sixfold.
_LOOKS = 8


class WarmStart(NamedTuple):
    """What the long chains have shown."""

    starts: PyTree
    """For `Run.starts`. None if the budget ended while some number was still on its way."""
    cycle: int
    """The steps after which the slowest number turned, or the last comparison flipped."""
    endless: np.ndarray
    """For each number that influences the event, whether it just keeps growing, as a count does."""

    def starts_for(self, populations: int) -> PyTree:
        """None unless each of so many populations can have its own."""
        enough = self.starts is not None and rows.count(self.starts) >= populations
        return rows.at(self.starts, slice(populations)) if enough else None


@struct
class _LongChains(Chains):
    """They can stop after any step, and so in any phase of a short cycle."""

    stride = 1

    def stages(self, steps: np.ndarray) -> list[Stage]:
        return [
            Stage(_one_block, steps // lockstep.BLOCK),
            *Chains.stages(self, steps % lockstep.BLOCK),
        ]


def _one_block(sampler: Chains, carry: Any) -> Any:
    return sampler.move(carry, loops.Fixed(lockstep.BLOCK))


@struct
class _Margins:
    problem: Problem

    def __call__(self, state: PyTree) -> Any:
        model = self.problem.model
        return margins(self.problem, model.visible(state), median_noise(model.innermost.noise))


def _moves(looks: list[np.ndarray]) -> np.ndarray:
    """By look and column: 1 or -1 where the chains have moved together since the look before."""
    means, spreads = (np.array([how(x, axis=0) for x in looks]) for how in (np.mean, np.std))
    changes = np.diff(means, axis=0)
    return np.sign(changes) * (np.abs(changes) > np.maximum(spreads[1:], spreads[:-1]) / 2)


def _event_drifts(run: Run, cycle: int, tolerance: float) -> bool:
    """Whether the event's mean in the last half of a run clearly differs from that before.

    A part of a cycle may make any difference, so both stretches must hold many.
    """
    late = [record for record in run.records if 2 * record.start >= run.length]
    early = [x for x in run.records[: -len(late)] if 2 * _CYCLES * x.start >= run.length]
    earlier, later = merge(early), merge(late)
    if earlier.end - earlier.start < _CYCLES * cycle / tolerance or not later.gain.any():
        return False
    gain = np.ldexp(earlier.gain, np.clip(earlier.exponent - later.exponent, -300, 300))
    shift, error = contrast((gain, earlier.time), (later.gain, later.time))
    return bool(abs(shift) > max(2 * error, tolerance / 4))  # a false alarm costs only time


async def warm_start(short: Run, tolerance: float) -> WarmStart:
    """For a run in which some number has kept drifting."""
    problem = Problem(short.sampler.problem.model, short.sampler.problem.event)
    run = Run(_LongChains(problem, _CHAINS), max(short.populations, USUAL), short.job.part(1 / 2))
    numbers: list[np.ndarray] = []
    gaps: list[np.ndarray] = []
    cycle, unfinished = 0, True
    turned: Any = np.False_
    endless: Any = np.False_
    while unfinished or run.length < max(2 * cycle, _CYCLES * 4 * short.length):
        steps = max(run.length // 4, 1)
        if run.affordable(run.job.left) < _CYCLES * steps:
            return WarmStart(None, run.length, endless)
        await run.extend(steps)
        numbers.append(influential_values(problem, states := run.chains()))
        found = await each(_Margins(problem), states)
        gaps.append(np.nan_to_num(np.hstack([numbers[-1][:, :0], *found])).clip(-1e30, 1e30))
        if len(numbers) <= _LOOKS:
            continue
        moves, turned_before = _moves(numbers), turned
        turned = (moves > 0).any(axis=0) & (moves < 0).any(axis=0)
        endless = ~turned & moves[-_LOOKS:].any(axis=0)
        # A number that has not turned yet may be on its way to flip a comparison.
        closing = -_moves(gaps[-_LOOKS - 1 :]) * np.sign(gaps[-1].mean(axis=0))
        ahead = endless.any() and ((closing > 0).any(axis=0) & (closing >= 0).all(axis=0)).any()
        if ahead or (turned & ~turned_before).any():
            cycle = run.length
        unfinished = bool(ahead) or _event_drifts(run, cycle, tolerance)

    # Times with a triangular law cover a cycle far more evenly than uniform ones do.
    span = min(max(_CYCLES * cycle, run.length), run.affordable(run.job.left))
    times = run.job.generator().triangular(0, span / 2, span, (FEW, run.populations)).astype(int)
    starts = []
    for look, lengths in enumerate(np.diff(np.sort(times, axis=0), axis=0, prepend=0)):
        await run.extend_each(lengths)
        del run.records[:-1]
        starts.append(rows.at(run.chains(), slice(look % _CHAINS, None, _CHAINS)))
    return WarmStart(rows.stack(starts, axis=-1), cycle, endless)
