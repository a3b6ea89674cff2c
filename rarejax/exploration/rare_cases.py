"""Sample the noise of one step, given that some seldom case comes about in it.

A case is the outcome of a comparison or of several together, such as `(v < p[day]).all()`: see
`conditions.py`. Each seldom case gets some MCMC chains on the normal scores of the noise, and
"chain" here means one of those. A chain accepts any move that takes it no further from its case.

At first the moves are bold, so that the chains arrive. Later they are only those of preconditioned
Crank-Nicolson, which keep the normal law. A chain that has arrived then tends to the law of the
noise given its case. The samples only shape a proposal, so they need not have reached that law.
"""

import functools
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from rarejax.core import rows
from rarejax.core.pytree import PyTree, shapes_of
from rarejax.core.stream import UniformBlock
from rarejax.engine.job import Job
from rarejax.engine.loops import computed_once, length
from rarejax.engine.serving.kernels import apply
from rarejax.exploration.conditions import distances_to_cases
from rarejax.exploration.quantities import median_noise
from rarejax.exploration.trial_steps import noise_at
from rarejax.markov import noise as noises
from rarejax.markov.model import shaped
from rarejax.markov.problem import Problem

# No draw is taken further out than this normal score, which is what a uniform resolves.
_DEEPEST_SCORE = -NormalDist().inv_cdf(1e-14)
# A case is seldom if fewer than this share of plain steps come to it.
_SELDOM = 1 / 8
# Of an array with more cases than this, an even sample is taken.
_MOST_CASES_IN_AN_ARRAY = 256
# The chains of all cases together.
_CHAINS = 1024
# The moves in one compiled call, after which each chain gives a sample.
_MOVES = 32
# The bold moves take two calls for each draw of the step, within these bounds. The others take
# three times as many, of which the last third give the samples.
_FEWEST_CALLS, _MOST_CALLS = 4, 24
# The smallest moves are of this many standard deviations, which fits a window of chance 1e-7.
_SMALLEST_MOVE = 1e-7


class _Chains(NamedTuple):
    """The chains are in the last axis."""

    scores: Any
    """By entry of the noise."""
    case: Any
    distance: Any
    """From the chain's own case."""
    stream: Any


def _distances(problem: Problem, state: PyTree, noise: PyTree) -> list[Array]:
    """From the cases of one step, and from those of the state that it leads to."""
    model = problem.model.innermost

    def step(given: PyTree) -> PyTree:
        moved = model.transition(state, given)[0]
        return moved, problem.event(moved), model.rules(moved, median_noise(model.noise))

    arrays = distances_to_cases(step, noise)
    return [x[:: -(-len(x) // _MOST_CASES_IN_AN_ARRAY)] for x in arrays]


def _proposed(scores: Array, attention: Array, is_bold: Array, drawn: Array) -> Array:
    """New scores for each chain. `drawn` has six rows of uniforms, and two more for each entry.

    `attention` has, by entry and chain, the running total of the chances that a move is of it.
    """
    for_entry, for_subset, for_scale, for_size, for_kind, for_donor = drawn[:6]
    for_choice, for_value = jnp.split(drawn[6:], 2)
    # Half of the moves change one draw, and the others a random share of them as well.
    is_the_one = jnp.arange(len(scores))[:, None] == (attention[:-1] < for_entry).sum(axis=0)
    is_changed = is_the_one | (for_choice < 2 * for_subset - 1)
    # A quarter draw afresh, half are of 0.1 to 1 standard deviations, and the rest are smaller.
    smallest = jnp.where(for_scale < 3 / 4, 0.1, _SMALLEST_MOVE)
    size = jnp.where(for_scale < 1 / 4, 1, smallest**for_size)
    steady = jnp.sqrt(1 - size**2) * scores + size * ndtri(for_value)
    # A bold move sends those draws anywhere in their range, or copies one from another chain. That
    # is a neighbour, which has the same case, or any chain, whose case may be a part of this one.
    anywhere = _DEEPEST_SCORE * (2 * for_value - 1)
    donors = (for_donor * _CHAINS).astype(np.int32)
    copied = jnp.where(for_kind < 1 / 8, jnp.roll(scores, 1, axis=1), scores[:, donors])
    copied, sent = jnp.where(is_the_one, copied, scores), jnp.where(is_changed, anywhere, scores)
    bold = jnp.where(for_kind < 1 / 4, copied, sent)
    steady = jnp.where(is_changed, steady, scores)
    return jnp.where(is_bold & (for_kind < 1 / 2), bold, steady)


def _move(shared: tuple[Problem, Any], row: tuple[PyTree, _Chains, Array]) -> tuple[_Chains, Array]:
    """The chains some moves later, and for each case the share of the first proposals in it."""
    (problem, one), (states, first, is_bold) = shared, row
    all_distances = jax.vmap(functools.partial(_distances, problem), (0, -1), -1)
    width = (2 * len(first.scores) + 6) * _CHAINS
    stream, block = UniformBlock.draw(first.stream, _MOVES, width)
    # A draw that lies far out has the longest way to settle, and so is moved most often.
    attention = jnp.cumsum(1 + jnp.where(is_bold, 0, first.scores**2), axis=0)
    attention /= attention[-1]

    def move(chains: _Chains, turn: Array) -> tuple[_Chains, Array]:
        drawn = computed_once(one, lambda zero: block.read(turn + zero, width).reshape(-1, _CHAINS))
        proposed = computed_once(one, lambda _: _proposed(chains.scores, attention, is_bold, drawn))
        noise = computed_once(one, lambda _: noise_at(problem, proposed, np.arange(_CHAINS)))
        to_cases = computed_once(one, lambda _: jnp.concatenate(all_distances(states, noise)))
        distance = jnp.take_along_axis(to_cases, chains.case[None], axis=0)[0]
        accepted = (distance <= chains.distance) & (jnp.abs(proposed) < _DEEPEST_SCORE).all(axis=0)
        scores = jnp.where(accepted, proposed, chains.scores)
        distance = jnp.where(accepted, distance, chains.distance)
        return _Chains(scores, chains.case, distance, stream), (to_cases == 0).mean(axis=1)

    last, shares = lax.scan(move, first, jnp.arange(_MOVES, dtype=np.int32))
    return last, shares[0]


def _shared_out(array_sizes: list[int], is_seldom: np.ndarray) -> np.ndarray:
    """The case of each chain. Each array of cases gets as many chains as another."""
    array = np.repeat(np.arange(len(array_sizes)), array_sizes)[is_seldom]
    totals = np.cumsum(1 / np.bincount(array)[array])
    picked = np.searchsorted(totals, (np.arange(_CHAINS) + 0.5) / _CHAINS * totals[-1])
    return np.flatnonzero(is_seldom)[picked].astype(np.int32)


async def sample_rare_cases(problem: Problem, states: PyTree, job: Job) -> list[np.ndarray]:
    """For each seldom case that was come to, some normal scores by entry and sample.

    The steps start from `states`, which are the user's own and are in the first axis.
    """
    model = problem.model.innermost
    entries, work = noises.entries(model.noise), _CHAINS * _MOVES
    calls = int(np.clip(2 * entries, _FEWEST_CALLS, _MOST_CALLS))
    if model.knows_its_jumps or not entries or job.left < 8 * calls * work:
        return []
    arrays = shapes_of(_distances, problem, shaped(model.init), noises.shapes(model.noise))
    if not arrays:
        return []
    states = rows.at(states, np.arange(_CHAINS) % rows.count(states))

    async def moved(chains: _Chains, is_bold: bool) -> tuple[_Chains, np.ndarray]:
        job.spend(work)
        row = states, chains, np.bool_(is_bold)
        return await apply(_move, (problem, length(1)), row, _CHAINS, _MOVES)

    scores = np.random.default_rng(0).standard_normal((entries, _CHAINS))
    chains = _Chains(
        scores, np.zeros(_CHAINS, np.int32), np.full(_CHAINS, np.inf), np.zeros(3, np.uint32)
    )
    # The scores are still of the normal law, and so the first moves are to plain steps.
    is_seldom = (await moved(chains, False))[1] < _SELDOM
    if not is_seldom.any():
        return []
    chains = chains._replace(case=_shared_out([x.size for x in arrays], is_seldom))
    for _ in range(calls):
        chains = (await moved(chains, True))[0]
    has_arrived, samples = chains.distance == 0, []
    if not has_arrived.any():
        return []
    for _ in range(3 * calls):
        chains = (await moved(chains, False))[0]
        samples.append(chains.scores)
    cases = np.unique(chains.case[has_arrived])
    return [
        np.hstack([x[:, has_arrived & (chains.case == case)] for x in samples[-calls:]])
        for case in cases
    ]
