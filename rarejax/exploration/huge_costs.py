"""Costs that dwarf all that a run has paid, and so may matter however rare they are.

The search may have met such a cost, or the cost may lie behind a comparison that no particle has
flipped. To tell how large it would be there, a few steps are taken in which the comparisons are
forced to come out at random. That sets how deep and how long the search goes, and enters no
estimate.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core import rows
from rarejax.core.pytree import PyTree
from rarejax.core.tracing import jaxprs
from rarejax.core.tracing.integers import COMPARISONS, MOVES, Number
from rarejax.core.tracing.replay import Replay
from rarejax.core.tracing.traced import replayed_by
from rarejax.engine.influence import sources
from rarejax.engine.serving.kernels import apply
from rarejax.exploration.quantities import first_rows, median_noise
from rarejax.exploration.stages import Cloud, Stages
from rarejax.markov.model import shaped
from rarejax.markov.problem import Problem

HUGE = 1000
"""A cost is huge if it is this many times the largest that the run has seen.

A smaller one matters only in states that are not much rarer than those which the run has visited,
and an ordinary pass of the search gets to those.
"""
# So many particles take steps with forced comparisons. A cost behind four of them is then met by
# several particles.
_FORCED_PARTICLES = 256
# And so many steps each, since a comparison may set a flag whose cost is paid a little later.
_FORCED_STEPS = 4
# This many comparisons of a step are forced independently. Any more repeat their choices,
# which keeps the table of choices to one shape for every model.
_FORCED_APART = 64
# Some particles have every comparison forced, and others fewer, down to this share. Forcing all can
# hide a cost, by switching off something else that it needs.
_LEAST_SHARE_FORCED = 1 / 16
_WITH_A_POLE = {"div", "log", "pow", "integer_pow", "rsqrt"}
_POLYNOMIAL = MOVES | {"add", "sub", "mul", "div", "neg", "abs", "integer_pow", "reduce_sum"}


def _event_trace(problem: Problem) -> Any:
    state = problem.model.visible(shaped(problem.model.init))
    return jax.make_jaxpr(lambda given: problem.event(given))(state)


def _is_indicator(closed: Any) -> bool:
    """Whether the value of a traced event is just a condition, as 0 or 1."""
    jaxpr = closed.jaxpr
    result = jaxpr.outvars[0]
    for eqn in reversed(jaxpr.eqns):
        if eqn.primitive.name in ("convert_element_type", "reshape") and eqn.outvars[0] is result:
            result = eqn.invars[0]
    return bool(result.aval.dtype == bool)


def may_rise_steeply(problem: Problem) -> bool:
    """Whether the event may be a cost with a threshold, a table, an exponential or the like."""
    closed = _event_trace(problem)
    return not _is_indicator(closed) and not _is_polynomial(closed)


def _is_polynomial(closed: Any) -> bool:
    code = jaxprs.Code.of(closed)[0]
    needed = sources(code, code.outputs)
    names = {eqn.primitive.name for eqn in code.eqns if needed.intersection(eqn.outvars)}
    return names <= _POLYNOMIAL | {"convert_element_type", "square"}


def unmet_conditions(stages: Stages) -> np.ndarray:
    """The rows of the conjunctions and margins that move, but that no particle has flipped.

    The event's come before the model's, and then those that have least of their way left. There
    are none if the event is 0 or 1, and so cannot be huge.
    """
    problem = stages.run.sampler.problem
    firsts = first_rows(problem)
    values = np.hstack([cloud.values for cloud in stages.clouds])
    low, high, row = values.min(axis=1), values.max(axis=1), np.arange(len(values))
    # A margin that has come to 0 and gone no further is, for the model, a floor such as `x > 0`.
    # For the event's function it may be a cost that the next step brings.
    in_event = (firsts.event_margins <= row) & (row < firsts.model_margins)
    unmet = (low > 0) | (high < 0) | in_event & (low * high == 0)
    found = np.flatnonzero(unmet & (high > low) & (row >= firsts.conjunctions))
    if len(found) and _is_indicator(_event_trace(problem)):
        return found[:0]
    way_left = np.minimum(np.abs(low), np.abs(high))[found] / (high - low)[found]
    return found[np.lexsort((way_left, found >= firsts.model_margins))]


class _Forcing(Replay):
    """Gives each comparison, `max` and `min` outside a loop the outcome that its choice names.

    A choice of 1 is true or the first operand, -1 is false or the second, and 0 forces nothing.
    Forcing the guard in `where(x > 0, 1 / x, 0)` gives NaN, so that infinity means an overflow.
    """

    def __init__(self, choices: Iterator[Array], arithmetic: Replay) -> None:
        super().__init__()
        self._choices, self._arithmetic = choices, arithmetic

    def apply(self, eqn: Any, inputs: list[Number]) -> list[Number]:
        name = eqn.primitive.name
        if name in ("while", "scan"):  # which might never end
            return self._arithmetic.apply(eqn, inputs)
        results = super().apply(eqn, inputs)
        if name in _WITH_A_POLE and results[0].dtype.kind == "f":
            at_a_pole = functools.reduce(jnp.logical_or, (x.value == 0 for x in inputs))
            value = results[0].value
            return [Number(jnp.where(at_a_pole & jnp.isinf(value), jnp.nan, value))]
        if name not in COMPARISONS | {"max", "min"}:
            return results
        first, second = (True, False) if name in COMPARISONS else map(Number.saturated, inputs)
        choice, unforced = next(self._choices), results[0].saturated()
        return [Number(jnp.where(choice == 0, unforced, jnp.where(choice > 0, first, second)))]


def _forced_values(problem: Problem, row: tuple[PyTree, Array]) -> Array:
    """By step and particle, the event's value. The choices are by step, particle and comparison."""
    model = problem.model.innermost

    def step(state: PyTree, choices: Array) -> tuple[PyTree, Array]:
        turns = (choices[i] for i in itertools.cycle(range(_FORCED_APART)))
        with replayed_by(functools.partial(_Forcing, turns)):
            return model.transition(state, median_noise(model.noise))[0], problem.event(state)

    return lax.scan(jax.vmap(step), *row)[1]


async def possible_gain(stages: Stages) -> float:
    """The most that a step was found to earn near the particles, with its comparisons forced."""
    problem, generator = stages.run.sampler.problem, np.random.default_rng(0)
    states, cloud = stages.particles()
    picked = generator.choice(np.flatnonzero(np.isfinite(cloud.log_weights)), _FORCED_PARTICLES)
    shape = _FORCED_STEPS, _FORCED_PARTICLES, _FORCED_APART
    shares = np.geomspace(1, _LEAST_SHARE_FORCED, _FORCED_PARTICLES)
    is_forced = generator.random(shape) < shares[:, None]
    choices = (is_forced * generator.choice([-1, 1], shape)).astype(np.int32)
    row = problem.model.visible(rows.at(states, picked)), choices
    values = np.abs(await apply(_forced_values, problem, row, _FORCED_PARTICLES, _FORCED_STEPS))
    return float(np.fmax.reduce(values, None, initial=0)) * stages.run.holding(stages.last_stage)


def log_paid(cloud: Cloud, huge: float) -> float:
    """The logarithm of what the particles earn in steps that earn more than `huge`."""
    pays = cloud.gain > huge
    return float(np.logaddexp.reduce(cloud.log_weights[pays] + np.log(cloud.gain[pays])))


def has_been_paid(stages: Stages, huge: float) -> bool:
    """Whether a particle of the last stages has earned more than `huge` in a step."""
    return any((cloud.gain > huge).any() for cloud in stages.clouds)


def rows_toward_payers(stages: Stages, huge: float) -> np.ndarray:
    """The quantities in use, with those first that are most unusual where more than `huge` is paid.

    Some particle must have paid so much: see `has_been_paid`.
    """
    in_use = np.array(stages.rows_in_use)
    cloud = next(cloud for cloud in reversed(stages.clouds) if (cloud.gain > huge).any())
    payers = cloud.only(cloud.gain > huge)
    heaviest = (payers.log_weights + np.log(payers.gain)).argmax()
    values, there = cloud.values[in_use], payers.parent_values[in_use, heaviest, None]
    log_tails = [
        np.logaddexp.reduce(np.where(beyond, cloud.log_weights, -np.inf), axis=1)
        for beyond in (values >= there, values <= there)
    ]
    return in_use[np.argsort(np.minimum(*log_tails))]
