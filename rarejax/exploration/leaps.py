"""Find the directions in one step's noise along which many draws together flip a comparison.

An unlikely child has one draw far out, or a few. That never makes a sum of twenty draws large. So
the noise is reflected, which changes no law, until a single draw points along each such direction.
The directions are the gradients of the margins with respect to the noise's normal scores.
"""

from typing import Any

import numpy as np

from rarejax.core.pytree import PyTree
from rarejax.engine.job import Job
from rarejax.exploration.trial_steps import POINTS, has_many_draws, trial_work, try_steps
from rarejax.markov import noise as noises
from rarejax.markov.problem import Problem

# The length of a trial leap in standard deviations, which has a chance of 1e-9.
_TRIAL_LEAP = 6.0


def mirror_toward(way: np.ndarray) -> np.ndarray:
    """The Householder vector, of length √2, that reflects the axis nearest to ±`way` onto it."""
    largest = np.abs(way).argmax()
    normal = way + np.sign(way[largest]) * np.eye(len(way))[largest]
    return (normal * np.sqrt(2 / (normal @ normal))).astype(np.float32)


async def find_mirrors(problem: Problem, states: PyTree, job: Job) -> np.ndarray | None:
    """A matrix for `two_draws`, or None if single draws will do. `states` are visible ones."""
    entries = noises.entries(problem.model.innermost.noise)
    if not has_many_draws(problem) or job.left < 8 * trial_work(problem):
        return None
    points = job.generator().standard_normal((POINTS, entries))

    async def change(shifts: Any) -> np.ndarray:
        """Of each margin, by point, shift and margin. There is a shift for each entry."""
        trial = await try_steps(problem, states, points, shifts, job)
        found = np.concatenate([trial.level, trial.margins], axis=-1)
        with np.errstate(all="ignore"):
            return np.nan_to_num(found[:, 1:].astype(float) - found[:, :1], posinf=0, neginf=0)

    async def best_leap(ways: Any) -> np.ndarray:
        both = [await change(sign * _TRIAL_LEAP * ways) for sign in (1, -1)]
        return np.abs(both).max(axis=0)

    axes = np.eye(entries)
    gradients = np.moveaxis(await change(axes / 2) - await change(-axes / 2), 1, -1)
    gradients = gradients.reshape(-1, entries)
    gradients = gradients[np.linalg.norm(gradients, axis=1) > 0]
    gradients /= np.linalg.norm(gradients, axis=1, keepdims=True)
    single = np.abs(gradients).max(axis=1, initial=0) ** 2 > 3 / 4
    # A draw that flips a comparison by itself must stay as it is.
    basis = list(axes[np.unique(np.abs(gradients[single]).argmax(axis=1))])
    ways: list[np.ndarray] = []
    while len(ways) < 4 and len(spread := gradients[~single]):
        known = np.reshape(basis + ways, (-1, entries))
        rest = spread - spread @ known.T @ known
        rest = rest[np.linalg.norm(rest, axis=1) ** 2 > 1 / 4]
        if not len(rest):
            break
        ways.append(np.linalg.eigh(rest.T @ rest)[1][:, -1])
    if not ways:
        return None
    # Under a heavy tail, one draw that is far out does more than all of them together.
    together = await best_leap(np.resize(ways, (entries, entries)))
    alone = await best_leap(axes)
    mirrors: list[np.ndarray] = []
    for number, way in enumerate(ways):
        rivals = alone[:, np.abs(way) > np.abs(way).max() / 4].max(axis=1)
        if (together[:, number].mean(axis=0) > rivals.mean(axis=0)).any():
            for mirror in mirrors:
                way = way - mirror * (mirror @ way)
            mirrors.append(mirror_toward(way))
    return np.array(mirrors[::-1]) if mirrors else None
