"""Take single steps on chosen draws, to see what each entry of the noise does."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import rows
from rarejax.core.pytree import PyTree
from rarejax.engine.branching import with_scores
from rarejax.engine.job import Job
from rarejax.engine.serving.kernels import apply
from rarejax.exploration.quantities import margins, median_noise
from rarejax.markov import noise as noises
from rarejax.markov.problem import Problem

POINTS = 16
"""Steps are tried around this many values of the noise, since each may take another branch."""


class Trial(NamedTuple):
    """What some steps gave. The numbers of one step are in the last axis."""

    level: Any
    """After the step, or 0 if there is no level."""
    margins: Any
    """Those of the comparisons inside the step, and after it."""


def has_many_draws(problem: Problem) -> bool:
    """Whether a step has so many draws that their sum may need a mirror."""
    model = problem.model.innermost
    return noises.entries(model.noise) > 2 and not model.knows_its_jumps


def trial_work(problem: Problem) -> int:
    """The transitions of one call of `try_steps`."""
    return POINTS * (noises.entries(problem.model.innermost.noise) + 1)


def noise_at(problem: Problem, scores: Array, seeds: Any = 0) -> PyTree:
    """The user's noise at normal scores by entry and lane. Any key comes from its lane's seed."""
    declared, lanes = noises.both_ends(problem.model.innermost.noise), scores.shape[1]
    words = np.zeros((lanes, 2), np.uint32)
    words[:, 1] = seeds
    keys = [words + np.array([part, 0], "u4") for part in range(len(noises.flatten(declared)[0]))]
    return noises.read(declared, with_scores(declared, keys, scores), 0, lanes)


def _steps(problem: Problem, row: tuple[PyTree, Array]) -> Trial:
    """By lane, from states and their normal scores by entry."""
    (states, scores), model = row, problem.model.innermost

    def one(state: PyTree, noise: PyTree) -> Trial:
        moved = model.transition(state, noise)[0]
        level = jnp.zeros(1) if problem.level is None else jnp.ravel(problem.level(moved))
        after = margins(problem, moved, median_noise(model.noise))
        found = jnp.concatenate([jnp.zeros(1), *margins(problem, state, noise), *after])
        return Trial(level.astype(float), found)

    return jax.vmap(one, (0, -1))(states, noise_at(problem, scores))


async def try_steps(
    problem: Problem, states: PyTree, points: np.ndarray, shifts: Any, job: Job
) -> Trial:
    """By point, a step on its normal scores, and then one on those plus each shift.

    There are as many shifts as entries. `states` are visible ones, and each point takes one.
    """
    entries, work = points.shape[1], trial_work(problem)
    states = rows.at(states, np.repeat(np.arange(POINTS) % rows.count(states), entries + 1))
    shifts = np.broadcast_to(shifts, (POINTS, entries, entries))
    scores = points[:, None] + np.pad(shifts, [(0, 0), (1, 0), (0, 0)])
    row = states, scores.reshape(work, entries).T.astype(np.float32)
    found = await apply(_steps, problem, row, work)
    job.spend(work)
    return Trial._make(x.reshape(POINTS, entries + 1, -1) for x in found)
