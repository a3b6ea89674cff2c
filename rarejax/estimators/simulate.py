"""Plain runs of a model, observed at given times. `engine/observed_runs.py` takes their steps."""

import contextlib
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import checks, rows
from rarejax.core.precision import TooFewBits, check_precision, is_64_bits, narrowed
from rarejax.core.pytree import PyTree
from rarejax.core.result import announce
from rarejax.core.settings import ordinary_jax
from rarejax.core.status import Status
from rarejax.core.stream import streams
from rarejax.core.tracing.staging import call_in_64_bits, without_derivative
from rarejax.core.tracing.traced import with_ties_equal
from rarejax.diagnostics.arithmetic import fine_points
from rarejax.diagnostics.readings import Subject
from rarejax.diagnostics.wording import warning
from rarejax.engine.observed_runs import Stops, host_runs, traced_runs
from rarejax.engine.serving.hardware import accelerated
from rarejax.engine.serving.server import serve
from rarejax.estimators.pure import ROWS, serves
from rarejax.markov.model import Model, kept_whole, shaped, show, widened
from rarejax.markov.problem import check_model

_LANES = 1024  # of a group on a CPU, which stay in the cache and wait only for each other
MOST_STEPS = 10**7  # a minute for a thousand runs


class Paths(NamedTuple):
    """What `simulate` gives.

    Attributes:
        times: those of the observations.
        states: each array of the state, with the axes (run, time, *state).
        status: each run's `Status`. One that fails keeps its last good state from then on.
    """

    times: Array
    states: PyTree
    status: Array


def simulate(
    model: Model,
    times: Any,
    runs: int = 1000,
    *,
    key: Array,
    max_steps: float = MOST_STEPS,
    precision: str | None = None,
) -> Paths:
    """Run a model from `model.init`, and keep its state at some times.

    It is pure, so it works under `jit` and `vmap`, where a failure shows only in `status`. Its
    memory is that of the result, however many steps lie between. A derivative is refused.

    A model that 32 bits do not serve is run in 64, and its floats then come as NumPy's float64.

    Args:
        model: as for `estimate`.
        times: from 0 or later, and not falling: in the units of the rates, or whole steps for a
            discrete chain.
        runs: how many independent paths.
        key: a JAX key, typed or raw.
        max_steps: the most steps of a run between two observations, against a rate that explodes.
        precision: "float32" or "float64", which skips the comparison of 32 bits with 64.

    Example:
        >>> import jax, jax.numpy as jnp, rarejax as rj
        >>> decay = rj.JumpProcess(100, [-1], lambda p, x: jnp.array([0.1 * x]))
        >>> paths = rj.simulate(decay, [0, 10, 20], runs=4000, key=jax.random.key(0))
        >>> paths.states.shape, round(float(paths.states[:, 1].mean()))
        ((4000, 3), 37)
    """
    paths, warnings = paths_and_warnings(model, times, runs, key, max_steps, precision)
    announce(warnings)
    return paths


@ordinary_jax()
def paths_and_warnings(
    model: Model, times: Any, runs: int, key: Array, max_steps: float, precision: str | None = None
) -> tuple[Paths, list[str]]:
    """`simulate`, without issuing its warnings. A traced call has none."""
    check_model(model)
    check_precision(precision)
    if checks.is_traced(runs):
        raise TypeError("runs must be known at compile time, since it is a shape")
    runs, most = checks.count("runs", runs), checks.count("max_steps", max_steps, most=2**30)
    given = list(times) if isinstance(times, range) else times
    sources = streams(key, 1 if accelerated() else -(-runs // _LANES))
    run = functools.partial(_simulated, times=given, sources=sources, most=most, runs=runs)
    can_look = not checks.is_traced((model, given, sources, most, jnp.zeros(())))
    if precision == "float32":
        paths, visited = run(model.traced(shaped(model.init)))
        return paths, _complaints(paths.status) if visited else []
    if not (precision or is_64_bits()) and (can_look or not model.from_a_file):
        with contextlib.suppress(TooFewBits, OverflowError):
            narrow = model.traced(shaped(model.init))
            paths, visited = run(narrow)
            if serves(Subject(narrow), visited):
                return paths, _complaints(paths.status) if visited else []
    keeps_64_bits = is_64_bits()

    def run_in_64_bits() -> tuple[Paths, list[str]]:
        wide = widened(model)
        wide = wide.traced(shaped(wide.init))
        paths, visited = run(wide)
        warnings = visited and _complaints(paths.status) + _about_ties(wide, run, paths, visited)
        return paths if keeps_64_bits else jax.tree.map(_for_the_caller, paths), warnings

    paths, warnings = call_in_64_bits(run_in_64_bits)
    return paths, warnings


def _for_the_caller(array: Any) -> Any:
    """A result in 64 bits for one who works in 32. Only NumPy can then hold all of a float64."""
    with jax.enable_x64(False):
        if checks.is_traced(array):
            return narrowed(array)
        return np.asarray(array) if array.dtype == np.float64 else kept_whole(np.asarray(array))


def _about_ties(model: Model, run: Any, paths: Paths, visited: list[PyTree]) -> list[str]:
    """The warning for paths that would be others if numbers that all but meet were equal."""
    if tie := serve(fine_points(Subject(model), visited, ROWS)).tie:
        others = run(with_ties_equal(model))[0].states
        if not np.allclose(rows.flatten(paths.states), rows.flatten(others), equal_nan=True):
            return [warning(tie)]
    return []


def _simulated(
    model: Model, times: Any, sources: Array, most: Any, runs: int
) -> tuple[Paths, list[PyTree]]:
    """For a traced model. Outside `jit` and `vmap`, some of the states on the way come too."""
    checked_times, gaps = _gaps(times, model.continuous)
    stops, shown = _with_schedule(model, times) if model.timed else (Stops(gaps, None), None)
    if checks.is_traced((model, stops, sources, most, jnp.zeros(()))):
        model, stops = without_derivative((model, stops))
        (states, status, _), visited = traced_runs(model, stops, sources, most, runs), []
    else:
        states, status, passed = host_runs(model, stops, sources, most, runs)
        if (invalid := np.asarray(status) == Status.INVALID_MODEL).any():
            raise TooFewBits(model.fault(rows.at(states, invalid.argmax(), -1)))
        if (spoilt := np.asarray(status) == Status.NOT_FINITE).any():
            last = show(rows.at(states, spoilt.argmax(), -1))
            raise TooFewBits(f"the state became NaN some steps after {last}: check the step")
        some = np.random.default_rng(0).integers((runs, len(stops.gaps)), size=(_LANES, 2))
        visited = [rows.at(passed, slice(_LANES)), rows.at(states, *some.T)]
    states = states if shown is None else rows.at(states, slice(None), shown)
    return Paths(checked_times, _observed(model, states), jnp.asarray(status)), visited


@jax.jit
def _observed(model: Model, states: PyTree) -> PyTree:
    return jax.vmap(jax.vmap(model.observed))(states)


def _with_schedule(model: Model, times: Any) -> tuple[Stops, Array]:
    """The observations and the model's own changes in one order, and the places of the former."""
    xp: Any = jnp if checks.is_traced((times, model.schedule)) else np
    times, (moments, late) = xp.asarray(times, float), model.schedule
    # In float32, so that the 0.30000000000000004 of a grid is the model's 0.3.
    coarse = xp.concatenate([times, moments]).astype(np.float32)
    order = xp.lexsort((xp.concatenate([xp.zeros(len(times)), 2 * late - 1]), coarse))
    places = xp.argsort(order)[: len(times)]
    stops = xp.minimum(xp.concatenate([times, moments])[order], times[-1])
    gaps = xp.where(xp.diff(times, prepend=0).min() < 0, -1, xp.diff(stops, prepend=0).clip(0))
    changes = (order >= len(times)) & (xp.arange(len(order)) < places[-1])
    return Stops(jnp.asarray(gaps, float), changes), places


def _gaps(times: Any, continuous: bool) -> tuple[Array, Array]:
    """The times, and those between them, which the host works out in float64 if it can."""
    times = checks.real("times", times, least=0)
    xp: Any = jnp if checks.is_traced(times) else np
    times = xp.asarray(times)
    if times.ndim != 1 or not len(times):
        raise ValueError(
            f"times must be a sequence of one or more numbers, got shape {times.shape}"
        )
    gaps = xp.diff(times, prepend=0)
    if xp is np and (gaps < 0).any():
        raise ValueError(
            f"times must not fall, but {times[gaps.argmin()]} follows {times[gaps.argmin() - 1]}"
        )
    if continuous:
        return jnp.asarray(times, float), jnp.asarray(gaps, float)
    if xp is np and ((times != np.floor(times)).any() or times[-1] >= 2**31):
        raise ValueError(
            f"times count a discrete chain's steps, so they must be whole and below 2**31, "
            f"got {times}"
        )
    times = jnp.asarray(xp.where(xp.isnan(times), -1, xp.floor(times)).astype(np.int32))
    return times, jnp.diff(times, prepend=0)


def _complaints(status: Array) -> list[str]:
    """The warning for runs that did not finish, if there are any."""
    if not (count := int((status == Status.UNFINISHED).sum())):
        return []
    return [
        f"{count} of {len(status)} runs need more than max_steps steps between two times, and "
        "stand still from there on (see `status`). Their rates may explode; if not, raise max_steps"
    ]


def variables(paths: Paths) -> dict[str, np.ndarray]:
    """Each number of the state by its name, such as `x[2]`, as floats with the axes (run, time)."""
    found = {}
    for path, leaf in jax.tree.leaves_with_path(paths.states):
        parts = (getattr(own, "key", getattr(own, "name", None)) for own in path)
        name = "".join(
            str(own) if part is None else f".{part}" for own, part in zip(path, parts, strict=True)
        )
        name, leaf = name[1:] if name.startswith(".") else f"x{name}", np.asarray(leaf, float)
        for index in np.ndindex(leaf.shape[2:]):
            found[name + (str(list(index)) if index else "")] = leaf[(..., *index)]
    return found
