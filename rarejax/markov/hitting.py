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
from rarejax.core.pytree import PyTree, function_field, struct
from rarejax.markov.model import Model
from rarejax.markov.problem import Problem, StateFunction, check_model, pose, scalar, trace_number


@struct
class Ends:
    """The two sets. A state in both counts for the target."""

    target: StateFunction = function_field()
    before: StateFunction = function_field()

    def won(self, state: PyTree) -> Array:
        """Whether the state is in the target."""
        return scalar("target", self.target(state)).astype(bool)

    def over(self, state: PyTree) -> Array:
        """Whether the state is in either set."""
        return self.won(state) | scalar("before", self.before(state)).astype(bool)


class SentBack(Model):
    """A model `inner` whose next state is `init` from every state that is `_final`."""

    @property
    def noise(self) -> PyTree:
        return self.inner.noise

    @property
    def sparse(self) -> bool:  # type: ignore[override]
        return self.inner.sparse

    @property
    def enumerable(self) -> bool:
        return self.inner.enumerable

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

    def fault(self, state: PyTree) -> str:
        return self.inner.fault(state)

    def vague_fault(self) -> str:
        return self.inner.vague_fault()

    def _final(self, state: PyTree) -> Array:
        raise NotImplementedError

    def _holding(self, final: Array, holding: Array) -> Array:
        """The time that a state counts for, from the inner model's own."""
        raise NotImplementedError

    def _restart(self, state: PyTree, moved: PyTree, holding: Array) -> tuple[PyTree, Array]:
        final = self._final(state)
        back = lambda first, new: jnp.where(final, jnp.asarray(first, new.dtype), new)
        return jax.tree.map(back, self.init, moved), self._holding(final, holding)


@struct
class Restarted(SentBack):
    """`inner`, sent back to its initial state from either set and from any dead end."""

    inner: Model
    ends: Ends

    @property
    def init(self) -> PyTree:
        return self.inner.init

    def traced(self, state: PyTree) -> "Restarted":
        target, before = (trace_number(name, own, state) for name, own in vars(self.ends).items())
        return Restarted(self.inner.traced(state), Ends(target, before))

    def _final(self, state: PyTree) -> Array:
        return self.ends.over(state) | self.inner.stuck(state)

    def _holding(self, final: Array, holding: Array) -> Array:
        return jnp.where(final, 1.0, jnp.where(jnp.isnan(holding), jnp.nan, 0.0))


def pose_hitting(model: Model, target: Any, before: Any, level: Any = None) -> Problem:
    """Fill in the model's own target (its event), other set and level."""
    check_model(model)
    checks.function("target", target, optional=True)
    before = getattr(model, "before", None) if before is None else before
    if before is None:
        raise ValueError("give before, a function of the state that is true where an attempt fails")
    checks.function("before", before)
    own = pose(model, target, level)
    ends = Ends(own.event, before)
    return Problem(Restarted(model, ends), ends.won, own.level)
