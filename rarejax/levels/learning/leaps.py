"""What normal noise calls for, if the event is reached by a few long steps and not by a drift."""

import dataclasses
from typing import NamedTuple

import numpy as np

from rarejax.engine.job import Job
from rarejax.engine.run import Run
from rarejax.exploration.leaps import mirror_toward
from rarejax.levels.learning.moves import Draws, slopes_of
from rarejax.levels.margins import Margins

_LONG = 1.7  # standard deviations of the last step. On Gaussian chains, branching pays from there
_FAR = 7.0  # those of a trial leap, which is nearly as far as the noise goes
_ONE_ENTRY = 0.9  # of the best leap's gain, at which one entry is nearly as good


class Leaps(NamedTuple):
    """A guess from the event's margins."""

    likely: bool = False
    mirror: np.ndarray | None = None
    """For `two_draws`, if all the entries of the noise add a little to the last step."""


async def _beats_every_entry(draws: Draws, way: np.ndarray, usual: np.ndarray) -> bool:
    """Whether a leap this way adds more to each margin than one of any single entry.

    A mirror leaves those to chance, so a route that needs one would go unseen.
    """
    entries, size, _ = draws.scores.shape

    async def gain(ways: np.ndarray) -> np.ndarray:
        both = [await draws.moves(sign * _FAR * ways) for sign in (1, -1)]
        return np.max([(own.guides[:, 1:] - usual).mean(axis=1) for own in both], axis=0)

    single = await gain(np.eye(entries)[:, np.arange(size) % entries])
    best = await gain(np.repeat(way[:, None], size, axis=1))
    return bool(entries <= size and best.any() and (single <= _ONE_ENTRY * best).all())


async def read_leaps(run: Run, margins: Margins | None, size: int, job: Job) -> Leaps:
    """From so many usual states of a run. With no margins, be ready for leaps."""
    if margins is None:
        return Leaps(True)
    draws = Draws(dataclasses.replace(run.sampler.problem, level=margins), run.typical(size), job)
    guides = (await draws.moves()).guides
    now, after = guides[:, 0], guides[:, 1:]
    slopes = np.nan_to_num(slopes_of(draws.scores, after).astype(float), posinf=0, neginf=0)
    columns = slopes.reshape(len(slopes), -1)
    way = np.linalg.eigh(columns @ columns.T)[1][:, -1]
    with np.errstate(all="ignore"):
        # The likeliest last step of a Gaussian process that is as far from the event.
        last = -now.mean(axis=0) / now.var(axis=0) * np.sqrt((slopes**2).sum(axis=0).mean(axis=0))
        spread = len(way) > 1 and await _beats_every_entry(draws, way, after)
    return Leaps(not (last < _LONG).all(), mirror_toward(way) if spread else None)
