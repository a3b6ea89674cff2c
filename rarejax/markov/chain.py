"""Discrete-time chains, given by a step function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rarejax.core import checks
from rarejax.core.pytree import PyTree, assign, function_field, replaced, struct
from rarejax.core.tracing.traced import checked, complaint, spoil, trace
from rarejax.markov import noise as noises
from rarejax.markov.model import Model, as_state, conform, show


@struct
class Chain(Model):
    """A discrete-time Markov chain on any pytree of arrays.

    Args:
        init: the state to start from.
        step: `step(params, state, noise)` returns the next state, with the same shapes and dtypes.
        noise: what `step` is given, from `rj.noise`. Use `rj.noise.key()` to be given a JAX key.
        params: any pytree. Changing its values compiles nothing.
        event: the function of the state that `estimate` averages by default.
        level: the default measure of how near a state is to the event.

    Example:
        >>> import rarejax as rj
        >>> ar1 = rj.Chain(0.0, lambda p, x, z: p * x + z, rj.noise.normal(), params=0.9)
    """

    init: PyTree
    step: Callable[[PyTree, PyTree, PyTree], PyTree] = function_field()
    noise: PyTree
    params: PyTree = None
    event: Callable[[PyTree], Any] | None = function_field(default=None)
    level: Callable[[PyTree], Any] | None = function_field(default=None)

    has_users_state = True

    def __post_init__(self) -> None:
        checks.function("step", self.step)
        checks.fields(self, checks.function, "event", "level", optional=True)
        noises.check(self.noise)
        assign(self, init=as_state(self.init))

    def traced(self, state: PyTree) -> "Chain":
        checks.held("init", self.init)
        given = self.params, state, noises.shapes(self.noise)
        finish = lambda new, *old: conform(new, old[1])
        step = trace("step", self.step, *given, finish=finish, lifted=True)
        return replaced(self, step=step, event=None, level=None)

    def transition(self, state: PyTree, noise: PyTree) -> tuple[PyTree, Array]:
        moved, flawed = checked(self.step, self.params, state, noise)
        return conform(moved, state), spoil(jnp.ones(()), flawed)

    @property
    def enumerable(self) -> bool:
        return noises.is_finite(self.noise)

    def successors(self, state: PyTree) -> tuple[PyTree, Array, Array]:
        values, chances = noises.support(self.noise)
        steps = jax.vmap(self.transition, (None, 0), axis_size=len(chances))
        states, holdings = steps(state, values)
        return states, chances, jnp.where(chances > 0, holdings, 1).min()

    def fault(self, state: PyTree) -> str:
        return f"from state {show(state)}, {complaint(self.step)}"

    def vague_fault(self) -> str:
        return complaint(self.step)
