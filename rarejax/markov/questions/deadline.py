"""The chance of a set within a time, from attempts that carry a clock.

If the time is short, the attempts that succeed are hurried ones. So a state with rate q is left
at the rate q + θ, and the attempt's weight is multiplied by q / (q + θ). A success at time t then
pays exp(θt), which undoes both: this is importance sampling of the holding times.

The weights alone are those of a chain that is killed at the rate θ. That chain has no clock, so
every kind of level applies to it. If g(x) is its chance of success, g(x) exp(θ × the time left)
is about the chance within the time, once θ is such that its successes come near the deadline.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import checks
from rarejax.core.pytree import PyTree, replaced, struct, where
from rarejax.markov import noise as noises
from rarejax.markov.model import Model, shared
from rarejax.markov.problem import Problem, Split
from rarejax.markov.questions.hitting import Attempts, Ends

_SHORTEST, NEVER = 1e-37, 1e37  # times that float32 holds, with some room
_BRIEFEST = 1e-30  # of a deadline, whose θ is some hundreds over it
_MOST_STEPS = 2**30  # of a discrete clock. No budget gets there
CELLS = 128
"""Those that the times of the successes are counted in."""


class Clocked(NamedTuple):
    """The state of an attempt."""

    state: PyTree
    clock: Any
    log_ratio: Any
    """Of the weight that it has gathered. A method may move that into weights of its own."""
    ended: Any


@struct
class Deadline(Attempts):
    """One attempt of `inner`, which stays as it is once it has ended."""

    inner: Model
    ends: Ends
    within: Any
    hurry: Any = 0.0
    """θ, per unit of time."""
    killing: Any = 0.0
    """The θ of the killed chain, on which pilots run and levels are found."""
    measures: Any = False
    """If not, it is that killed chain: it has no deadline, and a success pays its weight alone."""

    @property
    def init(self) -> Clocked:
        clock = np.float32(0) if self.inner.continuous else np.int32(0)
        return Clocked(self.inner.init, clock, np.float32(0), np.False_)

    @property
    def noise(self) -> PyTree:
        return (
            (self.inner.noise, noises.exponential()) if self.inner.continuous else self.inner.noise
        )

    def visible(self, state: Clocked) -> PyTree:
        return state.state

    def traced(self, state: Clocked) -> "Deadline":
        own = state.state
        return replaced(self, inner=self.inner.traced(own), ends=self.ends.traced(own))

    def transition(self, state: Clocked, noise: PyTree) -> tuple[Clocked, Array]:
        own, wait = noise if self.inner.continuous else (noise, 1.0)
        return self.advanced(state, *self.inner.transition(state.state, own), wait)

    def successors(self, state: Clocked) -> tuple[Clocked, Array, Array]:
        """With mean holding times, which is good only for guidance: see `advanced`."""
        children, chances, holding = self.inner.successors(state.state)
        children, holding = jax.vmap(lambda own: self.advanced(state, own, holding, 1.0))(children)
        return children, chances, holding[0]

    def odds(self, state: Clocked) -> tuple[Array, Array]:
        return self.inner.odds(state.state)

    def successor(self, state: Clocked, index: Array) -> Clocked:
        return state._replace(state=self.inner.successor(state.state, index))

    def advanced(
        self, old: Clocked, moved: PyTree, holding: Array, wait: Any
    ) -> tuple[Clocked, Array]:
        """After a step of `inner` whose visit lasted `wait` times its mean. It counts for 1."""
        hurry = jnp.where(self.measures, self.hurry, self.killing)
        if self.inner.continuous:
            clock = jnp.maximum(old.clock + wait * holding / (1 + hurry * holding), _SHORTEST)
            loss, late = jnp.log1p(hurry * holding), clock > self.within
        else:
            clock, loss = old.clock + 1, hurry
            late = clock > jnp.minimum(self.within, _MOST_STEPS).astype(np.int32)
        ended, invalid = self._is_over(old), jnp.isnan(holding)
        numbers = clock.astype(old.clock.dtype), (old.log_ratio - loss).astype(old.log_ratio.dtype)
        new = Clocked(moved, *numbers, late & self.measures)
        kept = where(ended | invalid, old._replace(ended=ended), new)
        return kept, jnp.where(invalid & ~ended, jnp.nan, 1.0)

    def _is_over(self, own: Clocked) -> Array:
        """At time 0 only the target counts, so that an attempt may start inside `before`."""
        ends = jnp.where(own.clock > 0, self.ends.over(own.state), self.ends.won(own.state))
        return shared(own.ended | ends | self.inner.stuck(own.state), own.state)

    def paid(self, value: Array, state: Clocked) -> Array:
        factor = jnp.exp(state.log_ratio + self.log_repaid(state))
        return jnp.where((value != 0) & ~state.ended, value * factor, 0)

    def log_weight(self, state: Clocked) -> Array:
        return state.log_ratio

    def log_repaid(self, state: Clocked, xp: Any = jnp) -> Any:
        """Of what a success now would get back for its hurry, over exp(`log_unit`)."""
        return xp.where(self.measures, self.hurry * (state.clock - self.within), 0)

    @property
    def log_unit(self) -> float:
        """What the payments are to be multiplied by."""
        return float(np.float32(self.hurry)) * float(np.float32(self.within))


def check_within(model: Model, within: Any) -> float:
    """A time in the model's own units, or a count of steps."""
    if np.ndim(within):
        raise TypeError(f"within must be one number, got {within!r}")
    within = checks.real("within", within, least=0, most=NEVER)
    if 0 < within < _BRIEFEST:
        raise ValueError(
            f"within must be 0 or at least {_BRIEFEST}, got {within}: use a smaller unit"
        )
    if not model.continuous and within != math.floor(within):
        raise ValueError(
            f"within counts a discrete chain's steps, so it must be whole, got {within}"
        )
    return within


def _clock(state: Clocked) -> Array:
    return state.clock


def with_deadline(hitting: Problem, within: Any) -> Problem:
    """A hitting probability, by the time `within`."""
    model, ends = hitting.model.inner, hitting.model.ends
    split = Split(_clock, np.full(CELLS, np.inf, np.float32), of_event=True)
    return Problem(
        Deadline(model, ends, check_within(model, within)), ends.won, hitting.level, split=split
    )
