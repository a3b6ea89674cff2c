"""Step sizes α for the learners of values, as pytrees."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import checks
from rarejax.core.pytree import struct
from rarejax.core.tracing.traced import trace
from rarejax.markov.model import shaped

_PAPERS_STATES = 11  # the table that the default schedules were chosen on
_FIRST = 0.2  # α at a state's first visit
_FORGETTING = 2.5  # the first error falls as this power of the visits, well ahead of the noise


@struct
class _Halving:
    first: Any
    period: Any

    def __call__(self, count: Any) -> Array:
        return self.first * 2.0 ** (1 - jnp.frexp(count / self.period + 1.0)[1])


@struct
class _Harmonic:
    scale: Any
    delay: Any

    def __call__(self, count: Any) -> Array:
        return self.scale / (self.delay + count)


def halving_schedule(first: float, period: float) -> Callable[[Any], Any]:
    """The paper's schedule: `first` for `period` steps, half of it for twice as long, etc."""
    return _Halving(checks.positive("first", first), checks.positive("period", period))


def harmonic_schedule(scale: float = 20.0, delay: float = 100.0) -> Callable[[Any], Any]:
    """The step size `scale / (delay + t)`."""
    return _Harmonic(checks.positive("scale", scale), checks.positive("delay", delay))


def for_table(scale: float, delay: float, states: int) -> Callable[[Any], Any]:
    """A harmonic schedule, slowed for a table in which each state is visited more seldom."""
    stretch = max(states / _PAPERS_STATES, 1)
    return harmonic_schedule(scale * stretch, delay * stretch)


def by_visits(discount: float, trace_decay: float) -> Callable[[Any], Any]:
    """A harmonic schedule of the visits to one state.

    An update removes the share α (1 - γ) / (1 - γλ) of an error that all states have in common.
    """
    scale = _FORGETTING * (1 - discount * trace_decay) / (1 - discount)
    return harmonic_schedule(scale, scale / _FIRST)


def check_step_size(step_size: Any) -> Any:
    """A schedule as a pytree, or a positive number."""
    if callable(step_size):
        return trace("step_size", step_size, shaped(np.int32(0)))
    return checks.positive("step_size", step_size)


def step_size_at(step_size: Any, count: Array) -> Array:
    """The value of a schedule or of a constant."""
    return step_size(count) if callable(step_size) else step_size
