"""The rule for choosing a method. `leveling.py` then chooses the ensemble's level.

1. A method that the user names, or implies by one of its settings, is the one.
2. With no level, and no way to find one, plain Monte Carlo runs first.
3. Otherwise its first steps tell whether that is quick enough. If not, or if it turns out slow
   after all, the weighted ensemble runs.
4. If the search then finds a route or a rare cost that the run missed, `routes.py` samples it.
"""

import dataclasses
import math
from typing import Any, NamedTuple

from rarejax.core import checks
from rarejax.core.precision import check_precision
from rarejax.engine.segment import merge
from rarejax.estimators.driver import Attempt, Driver
from rarejax.estimators.leveling import Wish, fitted_level, for_learned, learned, run_ensemble
from rarejax.estimators.routes import follow_routes
from rarejax.levels.enumerated import NoLevel
from rarejax.methods import METHODS, Method, MonteCarlo, WeightedEnsemble
from rarejax.methods.ensemble.pilot import Goal
from rarejax.methods.ensemble.unlikely import read_jumps
from rarejax.methods.options import Options

_PROBE_PARTS = 16  # it stops past this fraction of the budget, and so takes under a tenth
_STANDARD_ERRORS = 2.5  # in a half-width, with room for the t quantile and the driver's margin
_PLAIN_WORK, _AT_SIZE = 1e8, 1024  # about an ensemble's least work, with so many particles
_LEEWAY = 4  # so short a probe can be wrong about the work by this factor
_HANDOVER = _LEEWAY * _PLAIN_WORK  # after which Monte Carlo is left if it is far from done
_FAR, _WIDE = 2, 0.02  # that is, twice the tolerance and so wide that the event must be rare


class Request(NamedTuple):
    """How to estimate. If `automatic`, `method` is only the one to begin with."""

    method: Method
    automatic: bool
    options: Options
    wish: Wish
    weighs_modes: bool = True
    """Whether to go on to the mean over all modes, if there are several."""
    precision: str | None = None
    """By default it is float32, for as long as it gives the same."""

    @property
    def piloted(self) -> bool:
        """Whether the ensemble may run, with bins of its pilot's choice."""
        own = self.method
        return self.automatic or (isinstance(own, WeightedEnsemble) and own.bins is None)

    @property
    def may_switch(self) -> bool:
        """Whether the search's sampler, which branches at every step, may take over."""
        given: Any = self.method
        spaced = self.piloted and not self.automatic and (given.resample_every or 1) > 1
        return self.piloted and not spaced and getattr(given, "branching", None) is not False


def read_request(method: str = "auto", **settings: Any) -> Request:
    """Check the arguments of `estimate`. Each is honoured or refused."""
    checks.one_of("method", method, ("auto", *METHODS))
    shared = [field.name for field in dataclasses.fields(Options) if not field.metadata]
    of_methods = (name for own in METHODS.values() for name in own.takes)
    known = dict.fromkeys([*shared, *of_methods, "learn_level", "level_from", "precision"])
    checks.known_settings(settings, known)
    options = Options(**{name: settings.pop(name) for name in shared if name in settings})
    precision = settings.pop("precision", None)
    check_precision(precision)
    learn_level = settings.pop("learn_level", None)
    wish = Wish.read(learn_level, settings.pop("level_from", None))
    of_method = {name: value for name, value in settings.items() if value is not None}
    if learn_level and "bins" in of_method:
        raise ValueError("bins are edges on a known level, so they do not go with learn_level=True")
    if method == "mc" and wish.source:
        name = "learn_level" if learn_level else "level_from"
        raise ValueError(f"{name} is an option of method ensemble or fv, since mc uses no level")
    if method == "auto" and not of_method and not wish.source:
        return Request(MonteCarlo(), True, options, wish, precision=precision)
    if method == "auto":  # the one that takes the most of them, and the ensemble in a tie
        method = max(["ensemble", *METHODS], key=lambda x: len(of_method.keys() & METHODS[x].takes))
    if name := next((name for name in of_method if name not in METHODS[method].takes), ""):
        takers = " or ".join(other for other, kind in METHODS.items() if name in kind.takes)
        raise ValueError(f"{name} is an option of method {takers}, not of {method}")
    return Request(METHODS[method](**of_method), False, options, wish, precision=precision)


def is_blind(driver: Driver) -> bool:
    """Whether there is no level, and no way to find one."""
    problem = driver.problem
    return problem.level is None and not problem.model.enumerable and not driver.margins


async def answer(driver: Driver, request: Request) -> None:
    """Run the methods that the rule calls for. The driver then has the result."""
    wish, blind = request.wish, is_blind(driver)
    method = WeightedEnsemble() if request.automatic else request.method
    if wish.source == "learned":
        fit = await learned(driver)
        driver.fixed_level = await fitted_level(driver, fit)
        method = for_learned(method, fit) if isinstance(method, WeightedEnsemble) else method
    elif wish.source:
        driver.fixed_level = driver.level(source=wish.source)
    if not (request.piloted and isinstance(method, WeightedEnsemble)):
        attempt = await driver.run(method)
    elif blind and request.automatic:
        attempt = await driver.run(MonteCarlo())
    elif request.automatic:
        attempt = await _cheaper(driver, wish)
    else:
        attempt = await run_ensemble(driver, method, wish)
    if driver.may_switch:
        await follow_routes(driver, attempt, wish)


async def _cheaper(driver: Driver, wish: Wish) -> Attempt:
    job, wide = driver.job, max(_FAR * driver.options.tolerance, _WIDE)

    before = job.used

    def slow(attempt: Attempt) -> bool:
        may_leave = job.used - before > _HANDOVER and job.left > job.limit / 2
        return may_leave and attempt.verdict.half_width > wide

    quick, branching = await _probe(attempt := await driver.start(MonteCarlo()))
    if quick:
        attempt = await driver.finish(attempt, leave=slow)
        if attempt.report.finding or not (slow(attempt) and attempt.complaints()):
            return attempt
    try:
        return await run_ensemble(driver, WeightedEnsemble(goal=Goal(branching)), wish)
    except NoLevel:  # the search needs none
        return await driver.finish(attempt)


async def _probe(attempt: Attempt) -> tuple[bool, bool]:
    """Whether plain Monte Carlo would be quick, and whether the model calls for branching."""
    run, options, job = attempt.run, attempt.options, attempt.run.job
    if not await attempt.mature(job.used + (job.limit - job.used) / _PROBE_PARTS):
        return True, False
    late = merge([own for own in run.records if own.end > run.length / 2])
    branching = (await read_jumps(run.sampler.problem, late.sample.states)).unlikely
    if branching or not late.gain.any():
        return False, branching
    spread = late.gain.std(ddof=1) / abs(late.gain.mean() or math.nan)
    repeats = (_STANDARD_ERRORS * spread / options.tolerance) ** 2
    work = repeats * run.sampler.work(late.end - late.start)
    return work <= min(_PLAIN_WORK * options.lanes / _AT_SIZE, job.left / _LEEWAY), False
