"""What normal noise calls for, if the event is reached by a few long steps and not by a drift."""

import dataclasses
from typing import NamedTuple

import numpy as np

from rarejax.engine.job import Job
from rarejax.engine.run import Run
from rarejax.levels.learning.moves import guide_slopes
from rarejax.levels.margins import Margins

_LONG = 1.7  # standard deviations of the last step. On Gaussian chains, branching pays from there
_ONE_WAY = 0.6  # the share of the slopes' squares that one direction must have, to be the way
_ONE_ENTRY = 0.8  # the share of that direction's square at which it is as good as an entry


class Leaps(NamedTuple):
    """A guess from the event's margins."""

    likely: bool = False
    mirror: np.ndarray | None = None
    """For `two_draws`, if all the entries of the noise add a little to the last step."""


def _mirror(slopes: np.ndarray) -> np.ndarray | None:
    """The one that takes the first entry to the direction of the columns, if they have one."""
    squares, directions = np.linalg.eigh(slopes @ slopes.T)
    way = directions[:, -1]
    if squares[-1] <= _ONE_WAY * squares.sum() or (way**2).max() > _ONE_ENTRY:
        return None
    # Noise is symmetric, so either end of the entry will do.
    normal = np.eye(len(way))[0] - way
    return normal * np.sqrt(2 / (normal @ normal))


async def read_leaps(run: Run, margins: Margins | None, size: int, job: Job) -> Leaps:
    """From so many usual states of a run. With no margins, be ready for leaps."""
    if margins is None:
        return Leaps(True)
    problem = dataclasses.replace(run.sampler.problem, level=margins)
    values, slopes = await guide_slopes(problem, run.typical(size), job)
    slopes = np.nan_to_num(slopes.astype(float), posinf=0, neginf=0)
    with np.errstate(all="ignore"):
        # The likeliest last step of a Gaussian process that is as far from the event.
        last = -values.mean(axis=0) / values.var(axis=0) * np.sqrt((slopes**2).sum(0).mean(0))
    return Leaps(not (last < _LONG).all(), _mirror(slopes.reshape(len(slopes), -1)))
