"""Tell from a sample of states whether a model has steps too unlikely to wait for.

A sample has a row of states for each population.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core.pytree import PyTree
from rarejax.core.rows import at
from rarejax.engine import lockstep, loops
from rarejax.engine.branching import lists_jumps, two_draws
from rarejax.engine.job import Job
from rarejax.engine.serving.kernels import apply
from rarejax.markov.model import Model, successor_count
from rarejax.markov.problem import Problem
from rarejax.methods.ensemble.tails import Survey

_UNSEEN_JUMP = 1e-6  # sampling would miss a jump that is less likely than this
_REPEATS = 32  # far draws from each of the sample's 64 states
_STEEP, _USUALLY_STEEP = 1e-3, 0.02  # chances of a rise, too small for the particles of a bin
_SHEER = 1e-4  # and one so small that a pilot may never see what it leads to
_STIFF = 0.1  # of an even share, below which plain steps seldom take a jump
_SEVERAL = 6  # jumps. With no more, a pilot that finds out for itself is soon compiled
_TAIL_NOISE = 0.3  # a relative variance at each step, which costs more than a second child
_RARE_SHARE = 0.013  # that of a draw whose uniform is 1e-3


def _chances(problem: Problem, states: PyTree) -> tuple[Array, Array]:
    def one(state: PyTree) -> tuple[Array, Array]:
        children, chances, _ = problem.model.successors(state)
        if problem.level is None:
            return chances, jnp.ones(())
        rises = jax.vmap(problem.height)(children) > problem.height(state)
        return chances, jnp.where(rises, chances, 0).sum()

    def with_children(state: PyTree) -> tuple[Array, Array]:
        # A periodic chain may be sampled in one phase only, so look one jump further too.
        children, chances, _ = problem.model.successors(state)
        child = at(children, chances.argmax())
        return jax.vmap(one)(jax.tree.map(lambda *both: jnp.stack(both), state, child))

    return jax.vmap(with_children, -1)(states)


class Jumps(NamedTuple):
    """What the listed jumps of some states show."""

    unlikely: bool = False
    """Some are too unlikely to wait for, which calls for branching."""
    seldom_rise: bool = False
    """Steps up the level are rare. That calls for it only if the tail is steep too."""


def _odds(model: Model, states: PyTree) -> Array:
    def with_child(state: PyTree) -> Array:  # for the other phase of a periodic chain
        odds = model.odds(state)[0]
        return jnp.stack([odds, model.odds(model.successor(state, odds.argmax()))[0]])

    return jax.vmap(with_child, -1)(states)


async def _is_stiff(model: Model, states: PyTree) -> bool:
    """Whether most of some state's jumps are rare, as failures are beside a repair."""
    odds = await apply(_odds, model, states, lockstep.lane_count(states))
    rare = (odds > 0) & (odds < _STIFF * odds.mean(axis=-1, keepdims=True))
    return bool((2 * rare.sum(axis=-1) > (odds > 0).sum(axis=-1)).any())


async def read_jumps(problem: Problem, sample: PyTree) -> Jumps:
    """Nothing, unless the model lists its jumps."""
    states = at(sample, 0)
    model = problem.model
    several = model.sparse and model.enumerable and successor_count(model) > _SEVERAL
    if several and await _is_stiff(model, states):
        return Jumps(True)
    if not lists_jumps(problem.model):
        return Jumps()
    chances, rises = await apply(_chances, problem, states, lockstep.lane_count(states))
    unseen, rises = ((chances > 0) & (chances < _UNSEEN_JUMP)).any(), rises[rises > 0]
    if not len(rises):
        return Jumps(bool(unseen))
    seldom = rises.min() < _STEEP or np.median(rises) < _USUALLY_STEEP
    return Jumps(bool(unseen or rises.min() < _SHEER), bool(seldom))


def _far_steps(shared: tuple[Problem, Any], row: tuple[PyTree, Array]) -> Any:
    (problem, one), (states, stream) = shared, row
    states = lockstep.split_lanes(states, problem.model.sparse)
    states = jax.tree.map(lambda x: jnp.repeat(x, _REPEATS, axis=-1), states)
    children, shares, _, _ = two_draws(problem.model, states, stream, one)
    levels = lambda x: lockstep.join(lockstep.over_lanes(problem.coordinates)(x))
    lanes = lockstep.lane_count(states)
    return levels(states), levels(children)[:, :lanes], shares[:lanes]


async def has_far_draws(problem: Problem, sample: PyTree, survey: Survey, job: Job) -> bool:
    """Whether one-in-a-thousand draws of the noise add so much variance as to call for it."""
    states = at(sample, 0)
    if job.left < (work := 2 * _REPEATS * lockstep.lane_count(states)):
        return False
    shared, row = (problem, loops.length(1)), (states, job.streams(1)[0])
    before, after, shares = await apply(_far_steps, shared, row, work)
    job.spend(work)
    triples = zip(survey.tails, before, after, strict=True)
    climb = np.max([tail.depth(new) - tail.depth(old) for tail, old, new in triples], axis=0)
    variances = shares * np.expm1(np.clip(climb, 0, 100)) ** 2
    return bool((variances * (shares < _RARE_SHARE)).mean() > _TAIL_NOISE)
