"""A hitting probability as a stationary mean.

Start the chain again whenever it reaches either set, and let time pass only in those final
states. The share of time spent in the target is then the chance of reaching it first. So every
estimator and every diagnostic applies unchanged, and no unfinished attempt is dropped.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rarejax.core import checks
from rarejax.core.pytree import PyTree, function_field, replaced, static_field, struct
from rarejax.markov.model import Model, shared
from rarejax.markov.problem import Problem, StateFunction, check_model, pose, scalar, trace_number
from rarejax.markov.questions.rest import matches, seems_at_rest


@struct
class Ends:
    """The two sets. A state in both counts for the target."""

    target: StateFunction = function_field()
    before: StateFunction | None = function_field(default=None)
    leave_first: bool = static_field(default=False)
    """Whether a start inside `before` begins an attempt, which a return there ends."""

    def traced(self, state: PyTree) -> "Ends":
        """With both functions as they are now."""
        target = trace_number("target", self.target, state)
        before = trace_number("before", self.before, state)
        return Ends(target, before, self.leave_first)

    def won(self, state: PyTree) -> Array:
        """Whether the state is in the target."""
        return scalar("target", self.target(state)).astype(bool)

    def over(self, state: PyTree) -> Array:
        """Whether the state is in either set."""
        if self.before is None:
            return self.won(state)
        return self.won(state) | scalar("before", self.before(state)).astype(bool)


class Wrapper(Model):
    """A chain that is built on the steps of the model `inner`."""

    @property
    def init(self) -> PyTree:
        return self.inner.init

    @property
    def noise(self) -> PyTree:
        return self.inner.noise

    @property
    def sparse(self) -> bool:  # type: ignore[override]
        return self.inner.sparse

    @property
    def enumerable(self) -> bool:
        return self.inner.enumerable

    def fault(self, state: PyTree) -> str:
        return self.inner.fault(self.visible(state))

    def vague_fault(self) -> str:
        return self.inner.vague_fault()

    @property
    def innermost(self) -> Model:
        return self.inner.innermost

    def _at_start(self, wanted: Any, states: PyTree) -> PyTree:
        wanted = shared(wanted, self.init)
        back = lambda first, new: jnp.where(wanted, jnp.asarray(first, new.dtype), new)
        return jax.tree.map(back, self.init, states)


class Attempts(Wrapper):
    """A chain whose mean is the chance that an attempt of `inner` reaches the target of `ends`."""


class SentBack(Wrapper):
    """A model `inner` whose next state is `init` from every state that is `_final`."""

    def transition(self, state: PyTree, noise: PyTree) -> tuple[PyTree, Array]:
        return self._restart(state, *self.inner.transition(state, noise))

    def successors(self, state: PyTree) -> tuple[PyTree, Array, Array]:
        children, chances, holding = self.inner.successors(state)
        children, holding = self._restart(state, children, holding)
        return children, jnp.where(self._final(state), 1 / len(chances), chances), holding

    def odds(self, state: PyTree) -> tuple[Array, Array]:
        odds, holding = self.inner.odds(state)
        return odds, self._restart(state, state, holding)[1]

    def successor(self, state: PyTree, index: Array) -> PyTree:
        return self._restart(state, self.inner.successor(state, index), jnp.ones(()))[0]

    def _final(self, state: PyTree) -> Array:
        raise NotImplementedError

    def _holding(self, final: Array, holding: Array) -> Array:
        """The time that a state counts for, from the inner model's own."""
        raise NotImplementedError

    def _restart(self, state: PyTree, moved: PyTree, holding: Array) -> tuple[PyTree, Array]:
        final = self._final(state)
        return self._at_start(final, moved), self._holding(final, holding)


@struct
class Restarted(Attempts):
    """`inner`, which begins a new attempt in either set and in any dead end.

    A state of either set takes the first step of the next attempt, so the start may lie in
    `before`. A dead end goes to the start itself, since finding it takes the rates of a step.
    """

    inner: Model
    ends: Ends
    rests: Any = None
    """The patterns of its dead ends, if `inner` does not know them."""
    tries: bool = static_field(default=False)
    """Whether a dead end must also seem to be at rest. With no patterns, that is all it must."""

    def traced(self, state: PyTree) -> "Restarted":
        return replaced(self, inner=self.inner.traced(state), ends=self.ends.traced(state))

    def transition(self, state: PyTree, noise: PyTree) -> tuple[PyTree, Array]:
        return self._counted(state, *self.inner.transition(self._source(state), noise))

    def successors(self, state: PyTree) -> tuple[PyTree, Array, Array]:
        children, chances, holding = self.inner.successors(self._source(state))
        children, holding = self._counted(state, children, holding)
        return children, chances, holding

    def odds(self, state: PyTree) -> tuple[Array, Array]:
        odds, holding = self.inner.odds(self._source(state))
        return odds, self._counted(state, state, holding)[1]

    def successor(self, state: PyTree, index: Array) -> PyTree:
        moved = self.inner.successor(self._source(state), index)
        return self._counted(state, moved, jnp.ones(()))[0]

    def fault(self, state: PyTree) -> str:
        return self.inner.fault(self._source(jax.tree.map(jnp.asarray, state)))

    def dead_end(self, state: PyTree) -> Array:
        """Whether a state is taken to have no way out."""
        if self.rests is None and not self.tries:
            return self.inner.stuck(state)
        known = jnp.ones((), bool) if self.rests is None else matches(self.rests, state)
        return known & seems_at_rest(self.inner, state) if self.tries else known

    def _source(self, state: PyTree) -> PyTree:
        return self._at_start(self.ends.over(state), state)

    def _counted(self, state: PyTree, moved: PyTree, holding: Array) -> tuple[PyTree, Array]:
        start, stuck = self._at_start(True, state), self.dead_end(self._source(state))
        # A start in `before` counts as an end itself, so a dead end that leads there must not.
        ends = self.ends.over(state) | stuck & ~self.ends.over(start)
        time = jnp.where(jnp.isnan(holding), jnp.nan, ends.astype(holding.dtype))
        return self._at_start(stuck | self.ends.won(start), moved), time


def pose_hitting(
    model: Model, target: Any, before: Any, level: Any = None, leave_first: Any = False
) -> Problem:
    """Fill in the model's own target (its event), other set and level."""
    check_model(model)
    checks.function("target", target, optional=True)
    before = getattr(model, "before", None) if before is None else before
    checks.function("before", before, optional=True)
    if leave_first not in (None, False, True):
        raise TypeError(f"leave_first must be True or False, got {leave_first!r}")
    if leave_first and before is None:
        raise ValueError("leave_first is for a start inside `before`, so give before")
    own = pose(model, target, level)
    ends = Ends(own.event, before, bool(leave_first))
    return Problem(Restarted(model, ends), ends.won, own.level)
