"""The two entry points that run to a tolerance."""

import dataclasses
import time
from typing import Any

from jax import Array

from rarejax.core import checks
from rarejax.core.progress import Progress
from rarejax.core.result import Estimate, announce
from rarejax.core.settings import ordinary_jax
from rarejax.engine.job import HOST_ONLY, Job
from rarejax.engine.serving.kernels import apply
from rarejax.engine.serving.server import Seat, serve
from rarejax.estimators.choice import Request, answer, read_request
from rarejax.estimators.driver import Driver
from rarejax.estimators.modes.composition import compose
from rarejax.estimators.report import report
from rarejax.markov.hitting import Restarted, pose_hitting
from rarejax.markov.model import Model
from rarejax.markov.problem import Problem, StateFunction, pose

_LOST = "the initial state is in `before`, so the probability is 0: start one step outside it"


def estimate(
    model: Model,
    event: StateFunction | None = None,
    *,
    key: Array,
    level: StateFunction | None = None,
    method: str = "auto",
    rtol: float | None = 0.05,
    max_steps: float | None = None,
    confidence: float = 0.95,
    progress: bool = False,
    **settings: Any,
) -> Estimate:
    """Estimate the long-run mean of `event`: a stationary probability, or a sparse cost.

    A result that is not converged comes with a `ConvergenceWarning` that gives the remedy.
    Ctrl-C returns what there is so far.

    Args:
        model: a `Chain`, `JumpProcess` or `FiniteChain`, or one of `rj.models`.
        event: a function of the state; by default the model's own.
        key: a JAX key, typed or raw.
        level: how near a state is to the event: a number that grows toward it, or a short vector
            of such coordinates. By default the model's own, or one from the model's graph or the
            event's comparisons. If it proves poor, a better one is learned from it.
        method: "auto", "mc" (Monte Carlo), "fv" (Fleming-Viot) or "ensemble".
        rtol: stop when the interval's half-width over the value is at most this.
            None spends all of `max_steps`.
        max_steps: the most transitions to compute; by default 2e10.
        confidence: the level of the interval.
        progress: show a progress bar on stderr.
        **settings: choices to take from the pilot. For every method: `particles` (in a
            population), `populations`, `burn_in` (steps). For the ensemble: `bins` (edges on the
            level, or a list of them for each coordinate), `resample_every`, `branching`.
            For Fleming-Viot: `absorbed` (a function of the state, or a number J for the states
            with level below J), `resample_every`, `survival` ("particles" or "excursions").
            For both: `learn_level` (True always learns one, False keeps the level as it is) and
            `level_from` ("given", "graph", "event" or "learned", as the result's `settings` say).

    Example:
        >>> import jax, rarejax as rj
        >>> result = rj.estimate(rj.models.MM1K(capacity=100), key=jax.random.key(0))
        >>> result.converged, round(result.log10, 1)
        (True, -16.0)
    """
    asked = read_request(method, rtol=rtol, confidence=confidence, max_steps=max_steps, **settings)
    result = solve(pose(model, event, level), key, asked, progress)
    announce(result.warnings)
    return result


def hitting_probability(
    model: Model,
    target: StateFunction | None = None,
    *,
    before: StateFunction | None = None,
    key: Array,
    level: StateFunction | None = None,
    method: str = "auto",
    rtol: float | None = 0.05,
    max_steps: float | None = None,
    confidence: float = 0.95,
    progress: bool = False,
    **settings: Any,
) -> Estimate:
    """Estimate the chance that the chain, from `model.init`, reaches `target` before `before`.

    Both are functions of the state, by default the model's own `event` and `before`. A state in
    both sets counts for the target, and the initial state counts too. A state with no way out
    ends an attempt as a failure. The other arguments are those of `estimate`.

    Example:
        >>> import jax, jax.numpy as jnp, rarejax as rj
        >>> walk = rj.JumpProcess(1, [1, -1], lambda p, x: p, params=jnp.array([1.0, 2.0]))
        >>> result = rj.hitting_probability(
        ...     walk, lambda x: x == 40, before=lambda x: x == 0, level=lambda x: x,
        ...     key=jax.random.key(0),
        ... )
        >>> round(result.log10)
        -12
    """
    asked = read_request(method, rtol=rtol, confidence=confidence, max_steps=max_steps, **settings)
    result = solve(pose_hitting(model, target, before, level), key, asked, progress)
    announce(result.warnings)
    return result


def _fails_at_once(problem: Problem, _: Any) -> Array:
    ends, start = problem.model.ends, problem.start()
    return ends.over(start) & ~ends.won(start)


async def _conclude(driver: Driver, request: Request) -> Estimate:
    problem, seat = driver.problem, driver.job.seat
    if isinstance(problem.model, Restarted) and await apply(_fails_at_once, problem, 0, lanes=1):
        return dataclasses.replace(report(driver, [_LOST], 0.0), stderr=0.0, interval=(0.0, 0.0))
    notes = await answer(driver, request)
    result = report(driver, notes, seat.seconds)
    if driver.latest and driver.latest.report.mode is not None and request.piloted:
        result = await compose(driver, request, result)
        return dataclasses.replace(
            result,
            steps=driver.job.used,
            seconds=seat.seconds,
            compile_seconds=seat.compile_seconds,
        )
    return result


def new_driver(problem: Problem, key: Any, request: Request, bar: Progress, seat: Seat) -> Driver:
    """The driver of a traced problem, with its whole budget."""
    if checks.is_traced(problem):
        raise TypeError(HOST_ONLY)
    job = Job(key, request.options.limit, bar, seat)
    return Driver(problem, request.method, request.options, job)


async def solve_in_batch(problem: Problem, key: Any, request: Request, seat: Seat) -> Estimate:
    """The estimate of a traced problem, as one of the questions of `serve_all`."""
    return await _conclude(new_driver(problem, key, request, Progress(False), seat), request)


@ordinary_jax()
def solve(problem: Problem, key: Array, request: Request, progress: bool = False) -> Estimate:
    """A batch of one, whose warnings are not issued. After Ctrl-C, report what there is."""
    problem, seat = problem.traced(), Seat()
    bar = Progress(progress, unit=" steps", unit_scale=True)
    began, driver = time.perf_counter(), new_driver(problem, key, request, bar, seat)
    with bar:
        result = serve(_conclude(driver, request), seat)
    if bar.interrupted:
        result = report(driver, [], 0.0)
    return dataclasses.replace(result, seconds=time.perf_counter() - began - seat.compile_seconds)
