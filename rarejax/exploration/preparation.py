"""Set up the search around a run: its size, its first particles, and what that run samples."""

import dataclasses
import math

import numpy as np

from rarejax.core import rows
from rarejax.core.progress import Progress
from rarejax.core.pytree import replaced
from rarejax.engine.influence import influential_numbers
from rarejax.engine.job import Job
from rarejax.engine.joint_draws import JointProposal
from rarejax.engine.run import Run
from rarejax.engine.segment import Record
from rarejax.exploration.cells import BANDS
from rarejax.exploration.huge_costs import may_rise_steeply
from rarejax.exploration.joint_proposal import fit_joint_proposal
from rarejax.exploration.leaps import find_mirrors
from rarejax.exploration.sampler import Reach, Search
from rarejax.exploration.stages import new_sampler, started
from rarejax.exploration.trial_steps import has_many_draws
from rarejax.markov.problem import Problem
from rarejax.markov.questions.deadline import Deadline
from rarejax.methods.options import LARGE, SMALL

USUAL_STEPS = 4096
"""A pass that still finds more may take this many steps, or more after a long run."""
STEP_COST = 16
"""A step of the search takes about as long as this many of a run's."""
# A run samples a way if it can expect this many visits to it. That is counted for one particle of
# the search, and a cell has several, so the true count is larger.
_VISITS = 4


def reserve(limit: int) -> int:
    """The transitions that a run with this budget must leave for the search."""
    return min(USUAL_STEPS * LARGE, limit // 20)


def killed(problem: Problem) -> Problem:
    """With a deadline, the search follows the chain that is killed and starts again."""
    if not isinstance(model := problem.model, Deadline):
        return problem
    killing = max(model.killing, 1 / model.within)
    return dataclasses.replace(problem, model=replaced(model, killing=killing))


def _reach(run: Run, kept: Record, growth: float, mirrors: np.ndarray | None) -> Reach:
    """What a run will sample when it has grown by some factor. `mirrors` are the search's."""
    sampler = run.sampler
    # What an attempt with a deadline earns is its weight, which says nothing of its state.
    most_earned = 2 * kept.peak if not isinstance(sampler.problem.model, Deadline) else 0
    reach = Reach(most_earned=most_earned or np.inf, by_height=np.bool_(sampler.splits))
    if isinstance(sampler, Search):
        return reach._replace(in_all=sampler.cells.deepest)
    bins = sampler.bins.count if hasattr(sampler, "bins") else BANDS if sampler.splits else 1
    visits_to_a_bin = growth * kept.steps.sum() * sampler.particles / bins
    least = np.float32(math.log(_VISITS / visits_to_a_bin))
    takes_the_same_leaps = sampler.branches and (mirrors is None or sampler.mirror is not None)
    return reach._replace(
        in_a_bin=least,
        in_a_step=reach.in_a_step if takes_the_same_leaps else least,
        in_a_joint_step=reach.in_a_joint_step if getattr(sampler, "lists", False) else least,
    )


def _blank(
    problem: Problem,
    run: Run,
    job: Job,
    mirrors: np.ndarray | None = None,
    joint: JointProposal | None = None,
) -> tuple[Search, int]:
    """The search's sampler, and its count of populations.

    An event that plain chains have seen is searched by one population, and a rare one by two.
    A small population has wide bands. They are too wide to climb along several numbers, or to
    weigh a cost that is far out, so it serves only the simplest questions and the least budgets.
    """
    rare = run.sampler.splits or run.records and not any(x.gain.any() for x in run.records)
    needs_many = rare or influential_numbers(problem).sum() > 1 or may_rise_steeply(problem)
    affords_many = job.limit > STEP_COST * USUAL_STEPS * LARGE
    sampler = new_sampler(problem, LARGE if needs_many and affords_many else SMALL, mirrors, joint)
    return replaced(sampler, bins=getattr(run.sampler, "bins", None)), 2 if rare else 1


async def compile_search(problem: Problem, run: Run) -> None:
    """Compile the search ahead of time, unless it may need mirrors.

    The initial state stands in for those that the run will be found in.
    """
    if not has_many_draws(problem):
        idle = Job(np.zeros(2, np.uint32), run.job.limit, Progress(False), run.job.seat)
        problem = killed(problem)
        first = problem.model.visible(rows.stack([problem.start()]))
        joint = await fit_joint_proposal(problem, first, idle)
        await Run(*_blank(problem, run, idle, None, joint), idle).compile()


async def sampler_around(
    problem: Problem, run: Run, kept: Record, growth: float, job: Job
) -> tuple[Search, int]:
    """A sampler that starts from the run's own particles, and its count of populations.

    The run is taken to sample what it will when it has grown by the factor `growth`.
    """
    states, log_weights = rows.stack([problem.start()]), np.zeros(1)
    if not run.span:
        lanes, log_weights = run.sample()
        states = rows.lanes_first(lanes)
    typical = problem.model.visible(run.typical(SMALL))
    mirrors = await find_mirrors(problem, typical, job)
    joint = await fit_joint_proposal(problem, typical, job)
    sampler, populations = _blank(problem, run, job, mirrors, joint)
    sampler = started(sampler, states, log_weights)
    return replaced(sampler, reach=_reach(run, kept, growth, mirrors)), populations
