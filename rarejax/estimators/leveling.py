"""The rule for choosing the ensemble's level.

1. Start with the given level, or with one that is found at once.
2. Take the event's margins instead if it misses one of their routes, if there are several and it
   is poor, or if it leads nowhere.
3. If the pilot or the main run shows that one to be poor, learn a level.
4. Keep whichever of the last two measures better.

A level is fixed before its main run starts, and that run has noise of its own.
"""

import dataclasses
import math
from typing import NamedTuple

from rarejax.core import checks
from rarejax.engine.job import Job
from rarejax.estimators.candidates import LEARNING, Candidate, has_learnable_state
from rarejax.estimators.driver import Attempt, Driver
from rarejax.exploration.search import Exploration
from rarejax.levels.finding import SOURCES, Level
from rarejax.levels.learning.fit import Fit
from rarejax.levels.margins import Margins
from rarejax.markov import noise
from rarejax.markov.problem import Routed, level_shape
from rarejax.methods import WeightedEnsemble
from rarejax.methods.ensemble.pilot import Goal
from rarejax.methods.options import ENOUGH, LARGE, Options

_LEAST_BUDGET = 3e7  # steps, of which a short fit takes a third
_FIT_SHARE = 0.35  # of what is left, as for a pilot
_MISSED = 5.0  # an unbiased estimate is e^5 times too high once in 150, so the other one is low


class Wish(NamedTuple):
    """What the user said about the level."""

    source: str | None = None
    """The one to use, whatever it is like."""
    may_change: bool = True

    @staticmethod
    def read(learn_level: bool | None, level_from: str | None) -> "Wish":
        """Check the two settings."""
        if learn_level not in (None, True, False):
            raise TypeError(f"learn_level must be True, False or None, got {learn_level!r}")
        if level_from is not None:
            checks.one_of("level_from", level_from, SOURCES)
        if None not in (learn_level, level_from) and learn_level != (level_from == "learned"):
            raise ValueError(f"learn_level={learn_level} contradicts level_from={level_from!r}")
        source = "learned" if learn_level else level_from
        return Wish(source, source is None and learn_level is None)


async def learned(driver: Driver, *, from_the_level: bool = False) -> Fit:
    """A fit that is ready to run, for a user who asked for one.

    It starts from the event's margins if they show other routes, unless `from_the_level`.
    """
    guide, options, job = driver.level(), driver.options, driver.job
    plain = Options(options.tolerance, max_steps=options.max_steps)
    first = await Candidate(driver.problem, guide, WeightedEnsemble(), plain, job).try_out()
    if not first.climb.run.records:
        raise ValueError(f"max_steps={job.limit} is too small to learn a level")
    return await _new_fit(driver, first, None if from_the_level else _other_routes(driver, guide))


async def _new_fit(driver: Driver, pilot: Candidate, routes: Margins | None) -> Fit:
    """A fit that starts from these routes, or from the pilot's level if they give no direction."""
    guide = routes if routes and await pilot.is_ranked_by(routes) else pilot.level.function
    return Fit(pilot.climb.run, guide, driver.margins)


def fit_floor(job: Job) -> float:
    """The steps that a fit leaves for the estimate."""
    return (1 - _FIT_SHARE) * job.left


async def fitted_level(driver: Driver, fit: Fit) -> Level:
    """Run a fit for a level that a main run is going to use."""
    return Level(await fit.until(fit_floor(driver.job), driver.inspector.prepare_search), "learned")


def _other_routes(driver: Driver, level: Level) -> Margins | None:
    """The event's margins, if they are of several routes that the level does not have already."""
    count = lambda own: level_shape(dataclasses.replace(driver.problem, level=own))[0]
    margins = driver.margins
    if margins is None or count(margins) == 1:
        return None
    has_them = isinstance(level.function, Routed) and count(level.function) == count(margins)
    return None if has_them else margins


async def _better_margins(driver: Driver, old: Candidate) -> Margins | None:
    """The event's margins, if the pilot shows that they are the better start."""
    if routes := _other_routes(driver, old.level):
        blind = old.level.source == "given" and await old.misses_a_route(routes)
        return routes if old.poor or blind else None
    astray = old.level.source == "given" and old.climb.stuck
    return driver.margins if astray else None


async def run_ensemble(driver: Driver, method: WeightedEnsemble, wish: Wish) -> Attempt:
    """Run it on the level that the rule leads to."""
    if not wish.may_change:
        return await driver.run(method)
    driver.begin(method)
    problem, job = driver.problem, driver.job
    trial = lambda level: Candidate(problem, level, method, driver.options, job).try_out()
    old = await trial(driver.level())
    routes = _other_routes(driver, old.level)
    if margins := await _better_margins(driver, old):
        read = await trial(Level(margins, "event"))
        old = old if read.climb.stuck and old.climb.stuck else read
    if not learnable(driver):
        return await old.run(driver)
    if old.climb.stuck:  # the search tells sooner than a fit whether there is any way on
        attempt = await old.run(driver, lambda attempt: attempt.next_look > 0)
        if not old.left:
            return attempt
    elif not old.poor and (attempt := await old.run(driver, old.slow)) and not old.left:
        return attempt
    fit = await _new_fit(driver, old, routes)
    level = await fitted_level(driver, fit)
    new = Candidate(problem, level, for_learned(method, fit), _fewer(driver.options), job)
    return await _finish_the_better(driver, old, await new.try_out())


def learnable(driver: Driver) -> bool:
    """Whether the budget allows a fit, and the state has several numbers but not too many."""
    return driver.job.left >= _LEAST_BUDGET and has_learnable_state(driver.problem)


def outlasts_a_fit(attempt: Attempt, factor: float) -> bool:
    """Whether so many times the work of a run would take longer than learning a level."""
    return factor * attempt.run.cost(attempt.run.length) > LEARNING


async def learn_from(driver: Driver, exploration: Exploration) -> Attempt | None:
    """Run on a level that is learned from a search's particles. None if it leads nowhere."""
    problem, job, run = driver.problem, driver.job, exploration.stages.run
    fit = Fit(run, exploration.problem.level, driver.margins)
    level = await fitted_level(driver, fit)
    # The search always branches. Whether this run has to is left to its pilot.
    method = for_learned(WeightedEnsemble(), fit)
    goal = method.goal._replace(branching=bool(exploration.run.sampler.branches))
    method = dataclasses.replace(method, goal=goal)
    new = Candidate(problem, level, method, _fewer(driver.options), job)
    return await new.run(driver) if (await new.try_out()).log > -math.inf else None


def for_learned(method: WeightedEnsemble, fit: Fit) -> WeightedEnsemble:
    """Start where the fit ran, so that nothing is compiled again."""
    goal = Goal(fit.guided.sampler.lists, particles=LARGE, mirror=fit.leaps.mirror)
    method = dataclasses.replace(method, goal=goal)
    free = method.branching is None and method.resample_every is None
    if free and noise.is_normal(fit.problem.model.noise):
        return dataclasses.replace(method, branching=fit.leaps.likely)
    return method


def _fewer(options: Options) -> Options:
    """For a rough answer on large populations, most of the work is their burn-in."""
    rough = options.rough and options.populations is None
    return dataclasses.replace(options, populations=ENOUGH) if rough else options


async def _finish_the_better(driver: Driver, old: Candidate, new: Candidate) -> Attempt:
    """A poor level reads low and may look steady, so a far higher estimate counts first."""
    if new.log == -math.inf or old.log > new.log + _MISSED:
        return await old.run(driver)
    if new.log > old.log + _MISSED:
        return await new.run(driver)
    if old.attempt is None:
        return await (old if old.scatter < new.scatter else new).run(driver)
    attempt = await new.run(driver, new.ripe)
    return await (old if old.work < new.work else new).run(driver) if new.left else attempt
