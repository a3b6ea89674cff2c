"""A chain that is kept in one of its modes."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rarejax.core import rows
from rarejax.core.pytree import PyTree, replaced, static_field, struct
from rarejax.markov.model import Model
from rarejax.markov.questions.hitting import SentBack


def _numbers(state: PyTree, used: tuple[bool, ...]) -> Array:
    """With zeros for those that are not used, so that an idle counter still influences nothing."""
    numbers = rows.numbers(state)
    if all(used):
        return numbers
    return jnp.stack([numbers[place] if flag else jnp.zeros(()) for place, flag in enumerate(used)])


@struct
class Ball:
    """The states within `radius` of `centre`, after each number is multiplied by its `scale`."""

    centre: Any
    scale: Any
    """Zero for a number that does not count."""
    radius: Any
    used: tuple[bool, ...] = static_field()
    """Which numbers influence the event."""

    def distance(self, numbers: Any, xp: Any = jnp) -> Any:
        """Of numbers in the last axis. The host gives NumPy as `xp`."""
        away = xp.where(self.scale > 0, numbers - self.centre, 0) * self.scale
        return xp.sqrt((away**2).sum(axis=-1))

    def __call__(self, state: PyTree) -> Array:
        return self.distance(_numbers(state, self.used)) <= self.radius


@struct
class Slope:
    """A level that is linear in the numbers of the state."""

    origin: Any
    slope: Any
    used: tuple[bool, ...] = static_field()

    def __call__(self, state: PyTree) -> Array:
        away = _numbers(state, self.used) - self.origin
        return (jnp.where(self.slope != 0, away, 0) * self.slope).sum()


@struct
class Confined(SentBack):
    """`inner` from the state `home`, and sent back there from any of the balls `others`.

    A visit to one of them lasts `pause`, so its share of the time is that times the rate of exits.
    """

    inner: Model
    home: PyTree
    others: list[Ball]
    pause: Any

    @property
    def init(self) -> PyTree:
        return self.home

    def traced(self, state: PyTree) -> "Confined":
        return replaced(self, inner=self.inner.traced(state))

    def _final(self, state: PyTree) -> Array:
        return jax.tree.reduce(jnp.logical_or, [ball(state) for ball in self.others])

    def _holding(self, final: Array, holding: Array) -> Array:
        return jnp.where(final, self.pause, holding)
