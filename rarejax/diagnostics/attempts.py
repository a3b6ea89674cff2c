"""Tell when the attempts of a hitting question do not end, or seem to end and do not."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core import rows
from rarejax.core.findings import Finding, Kind
from rarejax.core.pytree import PyTree
from rarejax.diagnostics.interval import Verdict
from rarejax.engine import lockstep, loops
from rarejax.engine.branching import two_draws
from rarejax.engine.job import Job
from rarejax.engine.run import Run
from rarejax.engine.segment import Record, merge
from rarejax.engine.serving.kernels import apply, each
from rarejax.exact.graph import padding
from rarejax.markov import noise as noises
from rarejax.markov.model import Model
from rarejax.markov.questions import rest
from rarejax.markov.questions.hitting import Restarted
from rarejax.markov.questions.passage import Renewed

# The default budget waits this many steps for an attempt, or else this many transitions.
_PATIENCE, _MOST_WORK = 2**16, 1e9
# Attempts end ever more seldom if their rate falls to this as the run grows threefold. Those with
# no mean length give 0.6 or less.
_FALL = 0.75
_TRIED = 16  # the states that are tried at one time, for whether they are dead ends
_DRAWS = 2**15  # the steps that are tried from such a state in one round


def _rate(run: Run, records: Sequence[Record]) -> float:
    """The logarithm of the attempts that end in a step."""
    total = merge(records)
    with np.errstate(divide="ignore"):
        if isinstance(run.sampler.problem.model, Restarted):
            return float(np.log(run.holding(total)))
        return float(
            np.log(np.abs(total.gain).sum() / total.steps.sum()) + total.exponent * np.log(2)
        )


def dwindle(run: Run) -> bool:
    """Whether attempts end ever more seldom, or have stopped ending."""
    if run.span or not isinstance(run.sampler.problem.model, Restarted | Renewed):
        return False
    late = [record for record in run.records if 3 * record.end > run.length]
    early = [record for record in run.records if run.length >= 3 * record.end > run.length / 3]
    if (
        not early
        or isinstance(run.sampler.problem.model, Renewed)
        and _rate(run, run.records) == -np.inf
    ):
        return False
    return _rate(run, late) <= _rate(run, early) + np.log(_FALL)


def given_up(run: Run) -> bool:
    """Whether they still do so in a long run."""
    work = run.cost(run.length)
    return work >= _MOST_WORK / (3 if run.length >= _PATIENCE else 1) and dwindle(run)


def at_rest(shared: tuple[Model, Any], row: tuple[PyTree, Array, Array]) -> Array:
    """For states in the first axis, whether no step leaves them. `shared` is as for `two_draws`.

    `row` also has a stream, and for each state the rounds of `_DRAWS` that it gets. Half of those
    are far out, so that a way out by two rare draws at once is found too.
    """
    (model, one), (states, stream, rounds) = shared, row

    def tried(state_and_rounds: tuple[PyTree, Array]) -> Array:
        state, count = state_and_rounds

        def once(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            if noises.entries(model.noise):
                copies = lockstep.replicate(state, _DRAWS // 2, model.sparse)
                children, _, _, source = two_draws(model, copies, carry[1], one, None, True)
            else:
                source, blocks = noises.draw(model.noise, carry[1], 1, _DRAWS)
                noise = noises.read(model.noise, blocks, 0, _DRAWS)
                children = jax.vmap(model.transition, (None, -1), -1)(state, noise)[0]
            children = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), lockstep.join(children))
            return carry[0] & rest.unmoved(children, state).all(), source

        return lax.fori_loop(0, count, once, (rest.seems_at_rest(model, state), stream))[0]

    if model.enumerable:
        return lax.map(lambda state: rest.no_outcome_leaves(model, state), states)
    return lax.map(tried, (states, rounds))


async def resting(model: Model, states: PyTree, job: Job) -> tuple[PyTree, np.ndarray]:
    """Some of these states, from the commonest down, and whether each has no way out."""
    distinct, places = rows.distinct(states)
    order = np.argsort(-np.bincount(places), kind="stable")[:_TRIED]
    tried, work = rows.at(distinct, np.resize(order, _TRIED)), 1 if model.enumerable else _DRAWS
    still = np.arange(_TRIED) < len(order)
    for thorough in [False] + [True] * (not model.enumerable):
        share = _TRIED**2 if thorough else 1  # rounds, which find any way out of chance 1e-6
        rounds = still * (np.cumsum(still) <= (rest.PATTERNS if thorough else _TRIED)) * share
        if job.left < 2 * rounds.sum() * work:
            return rows.at(distinct, slice(0)), np.zeros(0, bool)
        row = tried, job.streams(1)[0], rounds.astype(np.int32)
        still &= await apply(at_rest, (model, loops.length(1)), row, work, int(rounds.sum()))
        job.spend(int(rounds.sum()) * work)
    return rows.at(distinct, order), still[: len(order)]


async def check(run: Run, verdict: Verdict) -> tuple[Finding, int] | None:
    """What is wrong with the attempts of a stationary run, and the steps that may mend it."""
    of_chance = isinstance(run.sampler.problem.model, Restarted)
    endless = Finding(Kind.ENDLESS_ATTEMPTS if of_chance else Kind.ENDLESS_TIME)
    if verdict.has(Kind.NEVER_SEEN, Kind.NOT_STATIONARY) and dwindle(run):
        return endless, 0 if given_up(run) else run.length + 1
    if not of_chance or verdict.has(Kind.NEVER_SEEN, Kind.NOT_STATIONARY, Kind.NO_BUDGET):
        return None
    # Time passes only where an attempt ends, so the time of a step is their rate. Each particle
    # must have made two, or an end that is rare may be unseen.
    wanted = 2 / run.holding(merge(verdict.kept))
    if wanted > run.length:
        return endless, int(wanted) + 1 if wanted <= _PATIENCE else 0
    return (finding, 0) if (finding := await _false_dead_end(run)) else None


async def _false_dead_end(run: Run) -> Finding | None:
    """Whether a state that has the pattern of a dead end is none."""
    model = run.sampler.problem.model
    if model.rests is None or not np.isnan(model.rests).any():
        return None
    pooled = lambda *leaves: np.concatenate(np.moveaxis(np.concatenate(leaves), -1, 1))
    states = jax.tree.map(pooled, *(record.sample.states for record in run.records))
    states = rows.at(states, padding(rows.count(states)))
    ended = await each(model.dead_end, states) & ~await each(model.ends.won, states)
    if not ended.any():
        return None
    distinct = rows.distinct(rows.at(states, ended))[0]
    spread = rows.at(distinct, np.linspace(0, rows.count(distinct) - 1, _TRIED).astype(int))
    tried, still = await resting(model.inner, spread, run.job)
    if still.all():
        return None
    return Finding(Kind.FALSE_DEAD_END, rows.at(tried, still.argmin()))
