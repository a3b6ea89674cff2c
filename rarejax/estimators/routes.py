"""Sample the routes that the search has found, once a run is shown to miss one.

The search's own sampler takes over as the main run, on cells that are now fixed and with noise of
its own. In a state of many numbers those cells are too coarse, so a level is learned from the
search's particles first.
"""

import dataclasses
from collections.abc import Sequence

from rarejax.core.findings import Kind
from rarejax.diagnostics.interval import LEAST_STEPS
from rarejax.engine.job import Job
from rarejax.engine.segment import Record
from rarejax.estimators import leveling
from rarejax.estimators.driver import Attempt, Driver
from rarejax.exploration.search import Exploration
from rarejax.markov.problem import Problem
from rarejax.methods import WeightedEnsemble
from rarejax.methods.contract import Plan
from rarejax.methods.ensemble.profile import LevelProfile
from rarejax.methods.ensemble.sampler import Snapshot
from rarejax.methods.options import ENOUGH, Options

# A run on the search's cells may itself miss a cost that only shows beside the first.
_TURNS = 3


@dataclasses.dataclass(frozen=True)
class EveryRoute(WeightedEnsemble):
    """The weighted ensemble on the cells of a search, which has been its pilot."""

    exploration: Exploration = None  # type: ignore[assignment]

    async def plan(self, problem: Problem, options: Options, job: Job) -> Plan:
        sampler = self.exploration.main_sampler(problem, options.particles)
        return Plan(
            sampler,
            options.populations or ENOUGH,
            {"resample_every": 1, "branching": True},
            self.exploration.stages.run.length,
        )

    def details(self, plan: Plan, kept: Sequence[Record]) -> LevelProfile:
        snapshot = Snapshot(*kept[-1].snapshot[: len(Snapshot._fields)])
        return LevelProfile.of(snapshot, [plan.sampler.cells.heights.edges()])  # type: ignore[attr-defined]


async def follow_routes(driver: Driver, attempt: Attempt, wish: leveling.Wish) -> None:
    """Go on until a run samples every route, or the budget is too small for another."""
    may_learn = wish.may_change
    for _ in range(_TURNS):
        missed = attempt.report.about(Kind.MISSED_ROUTE)
        if not (missed or attempt.outrun) or not (
            exploration := await driver.exploration_for(attempt)
        ):
            break
        may_learn &= attempt.level_from not in (None, "learned") and leveling.learnable(driver)
        # A long run that has most of the answer is on a poor level, and needs no new route.
        poor = missed and missed.facts["share"] < 1 / 2 and leveling.outlasts_a_fit(attempt, 4)
        if may_learn and (exploration.resolution.crowded or poor):
            may_learn, learned = False, await leveling.learn_from(driver, exploration)
            attempt = learned or attempt
            continue
        method = EveryRoute(exploration=exploration)
        problem = dataclasses.replace(driver.problem, level=exploration.problem.level)
        plan = await method.plan(problem, driver.options, driver.job)
        later = driver.attempt(method, plan, driver.options, attempt.level_from)
        later.run.least = max(later.run.least, int(attempt.report.least_steps))
        # A new run that cannot settle would tell less than this one does.
        if later.run.affordable(driver.job.left) < max(later.least_steps, 4 * LEAST_STEPS):
            break
        attempt = await driver.finish(later, _is_slow if may_learn else lambda _: False)
        if may_learn and _is_slow(later) and not later.report.finding:
            may_learn, learned = False, await leveling.learn_from(driver, exploration)
            attempt = (
                learned if learned and not learned.complaints() else await driver.finish(later)
            )
    driver.method, driver.latest = attempt.method, attempt


def _is_slow(attempt: Attempt) -> bool:
    """Whether a settled run has so far to go that a learned level would pay for itself."""
    if attempt.verdict.has(Kind.NOT_STATIONARY) or not attempt.options.rtol:
        return False
    ahead = max(attempt.shortfall - 1, attempt.verdict.uneven)
    return leveling.outlasts_a_fit(attempt, min(ahead, 4))
