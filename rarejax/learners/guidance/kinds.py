"""Sort rare costs of very different sizes into the kinds that matter.

Scouts do not know how likely their costs are: they meet a holding cost of a queue of 200 as soon as
the penalty for an overflow at 20. The particles of the estimators' search have weights. So they
tell what share of the mean cost each size has.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core.progress import Progress
from rarejax.core.pytree import PyTree, struct
from rarejax.core.stream import as_key
from rarejax.engine.job import Job
from rarejax.engine.serving.server import Seat, serve
from rarejax.estimators.choice import read_request
from rarejax.estimators.driver import Driver
from rarejax.estimators.questions.solving import new_inquiry
from rarejax.exploration.quantities import MARK
from rarejax.exploration.search import Exploration
from rarejax.exploration.stages import Cloud
from rarejax.learners.guidance import scouts
from rarejax.learners.guidance.law import quantile
from rarejax.learners.guidance.scouts import Report
from rarejax.markov.env import ClosedLoop
from rarejax.markov.problem import pose
from rarejax.methods import MonteCarlo
from rarejax.methods.options import ROUGH

ONE_KIND = 30.0
"""Costs that differ by less than this factor share a level."""
_NEGLIGIBLE = 0.01  # the share of the mean rare cost below which a kind gets no level
_MOST_STEPS = 5e8  # a budget at which the search has its full size. It uses a few percent of it


class Kinds(NamedTuple):
    """What `kinds_of_cost` finds."""

    reports: list[Report]
    """Of scouts, one for each kind."""
    unmet: list[float]
    """The sizes of the kinds that the search has found and no scout has."""
    steps: int


@struct
class _RareCost:
    """Of a state with its last reward: how far that is from the usual, or 0 if less than `bar`."""

    usual: Any
    bar: Any

    def __call__(self, state: PyTree) -> Array:
        size = jnp.abs(state[1] - self.usual)
        return jnp.where(size >= self.bar, size, 0)


async def _search_around_plain_chains(driver: Driver) -> Exploration | None:
    attempt = await driver.start(MonteCarlo())
    await attempt.mature()
    return await driver.inspector.explore(driver.problem, attempt.run, attempt.verdict, 1)


def smallest_of_each_kind(clouds: list[Cloud]) -> list[float]:
    """From the search's particles, whose mark is their cost."""
    sizes = np.concatenate([cloud.values[MARK] for cloud in clouds])
    log_weights = np.concatenate([cloud.log_weights for cloud in clouds])
    sizes, log_weights = sizes[sizes > 0], log_weights[sizes > 0]
    log_shares = log_weights + np.log(sizes)
    shares, smallest = np.exp(log_shares - np.logaddexp.reduce(log_shares)), []
    while shares.sum() > _NEGLIGIBLE:
        smallest.append(quantile(sizes, shares, _NEGLIGIBLE / shares.sum()))
        shares = np.where(sizes < ONE_KIND * smallest[-1], 0, shares)
    return smallest


def kinds_of_cost(loop: ClosedLoop, report: Report, stream: Any) -> Kinds:
    """Those in a report of scouts. It takes no steps if their costs are all of one kind."""
    if not len(report.costs):
        return Kinds([], [], 0)
    if report.largest < ONE_KIND * report.costs.min():
        return Kinds([report], [], 0)
    cost = _RareCost(np.float32(report.usual), np.float32(report.costs.min() / 2))
    problem = pose(loop.env.under(loop.policy, loop.params, with_reward=True), cost).traced()
    request, seat = read_request("mc", rtol=ROUGH, max_steps=_MOST_STEPS), Seat()
    job = Job(as_key(stream), request.options.limit, Progress(False), seat)
    search = serve(_search_around_plain_chains(new_inquiry(problem, request, job).driver), seat)
    sizes = smallest_of_each_kind([search.first_cloud, search.stages.cloud]) if search else []
    reports, unmet, steps = [], [], job.used
    for size in sizes:
        met = scouts.send(loop, stream, least=size / 2)
        steps += met.steps
        is_member = met.costs < ONE_KIND * size
        if is_member.any():
            reports.append(met._replace(costly=met.costly[is_member], costs=met.costs[is_member]))
        else:
            unmet.append(size)
    return Kinds(reports or [report], unmet, steps)
