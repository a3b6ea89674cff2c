"""What the pilots share: their part of the budget, and when a population has stopped moving."""

import numpy as np

from rarejax.engine.job import Job
from rarejax.methods.options import Options

FEWER = 8  # a pilot only has to see orders of magnitude, so it runs one in so many populations
_OF_DEFAULT = 0.1  # a pilot's share of the default budget, which is far more than most runs need
_SHIFT, _GROWTH = 0.15, 0.1  # in standard deviations: a few times the noise of a small pilot


def floor(options: Options, job: Job, share: float) -> float:
    """The transitions to leave for the main run. A pilot may have a `share` of a user's budget."""
    return job.left - job.limit * (_OF_DEFAULT if options.max_steps is None else share)


def at_rest(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether two readings of (mean, standard deviation) are much the same."""
    shift, growth = np.abs(after - before)
    return bool(((shift <= _SHIFT * after[1]) & (growth <= _GROWTH * after[1])).all())
