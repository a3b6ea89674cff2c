"""Take notes of the comparisons that the user's functions make in one step."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core.tracing import jaxprs
from rarejax.core.tracing.integers import COMPARISONS, Number
from rarejax.core.tracing.replay import Replay
from rarejax.core.tracing.rounding import compared_numbers


class Notes:
    """What a `Watcher` has seen. `draws` are the arrays of the noise that it is to follow."""

    def __init__(self, draws: list[Any], stand_in: Callable[[int], Any]) -> None:
        self.thresholds: list[Any] = []
        """The numbers that a draw is compared with, or that are given to `jax.random`."""
        self.margins: list[Array] = []
        """The left side less the right, of each comparison that depends on a draw."""
        self.sides: list[Array] = []
        """In two rows, those of every other comparison of floats."""
        self.drawn = {id(value): value for value in draws}
        """The floats that are continuous functions of a draw."""
        self.stand_in = stand_in
        """Gives so many uniforms, which take the place of the next draws of `jax.random`."""


class Watcher(Replay):
    """Takes notes while it evaluates. The insides of a loop stay hidden.

    `arithmetic` is the replay that would have run otherwise.
    """

    def __init__(self, notes: Notes, arithmetic: Replay) -> None:
        super().__init__()
        self._notes, self._arithmetic, self._hidden = notes, arithmetic, False

    def apply(self, eqn: Any, inputs: list[Number]) -> list[Number]:
        name, notes = eqn.primitive.name, self._notes
        floats = [x.value for x in inputs if jnp.issubdtype(x.dtype, jnp.floating)]
        if name in jaxprs.CALLS and not self.enters(eqn):
            notes.thresholds += [] if self._hidden else floats
            return self._instead_of_a_draw(eqn, inputs)
        if name == "cond" and not self._hidden:
            for branch in eqn.params["branches"]:
                Watcher(notes, self._arithmetic)._call(branch, inputs[1:])
        certain = [x for x in floats if id(x) not in notes.drawn]
        is_drawn = len(certain) < len(floats)
        if not self._hidden:
            self._note_comparison(eqn, inputs, certain, is_drawn)
        if name in ("add", "sub"):
            # XLA would make y of (c + y) - c here, though it need not in the run.
            (total,) = self._arithmetic.apply(eqn, inputs)
            results = [total._replace(value=lax.optimization_barrier(total.value))]
        else:
            results = super().apply(eqn, inputs)
        if is_drawn:
            notes.drawn |= {id(x.value): x.value for x in results}
        return results

    def _note_comparison(
        self, eqn: Any, inputs: list[Number], certain: list[Any], is_drawn: bool
    ) -> None:
        notes, sides = self._notes, compared_numbers(eqn, inputs)
        if sides and not is_drawn:
            notes.sides.append(jnp.stack(jnp.broadcast_arrays(*sides)).reshape(2, -1))
        elif sides and eqn.primitive.name in COMPARISONS:
            notes.thresholds += certain
            notes.margins.append(jnp.ravel(sides[0] - sides[1]))
        elif is_drawn and eqn.params.get("name") == "searchsorted":  # which compares in a loop
            edges, values = (jnp.ravel(x.value) for x in inputs[:2])
            notes.thresholds += certain
            notes.margins.append(jnp.ravel(values[:, None] - edges))

    def _instead_of_a_draw(self, eqn: Any, inputs: list[Number]) -> list[Number]:
        """A key gives other draws in 64 bits than in 32, so both get the same in their place."""
        shapes = [x.aval for x in eqn.outvars]
        if not all(isinstance(x.dtype, np.dtype) and x.dtype.kind != "u" for x in shapes):
            return super().apply(eqn, inputs)  # it makes keys or raw bits
        draws = []
        for like in shapes:
            uniforms = jnp.reshape(self._notes.stand_in(like.size), like.shape)
            draws.append(
                (uniforms if like.dtype.kind == "f" else uniforms < 0.5).astype(like.dtype)
            )
        self._notes.drawn |= {id(x): x for x in draws}
        return list(map(Number, draws))

    def _inside(self, closed: Any, inputs: Any, active: Any) -> tuple[Any, Array]:
        hidden, self._hidden = self._hidden, True
        results = super()._inside(closed, inputs, active)
        self._hidden = hidden
        return results
