"""The traced form of a `JumpProcess` whose jumps depend on the state."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import choice
from rarejax.core.pytree import PyTree, replaced, struct
from rarejax.core.tracing.traced import Traced, complaint, spoil, trace
from rarejax.markov import noise
from rarejax.markov.model import Model, show


@struct
class Resetting(Model):
    """It goes to `landings(params, state)[i]` at the rate `rates(params, state)[i]`."""

    init: Any
    landings: Traced
    rates: Traced
    params: PyTree

    noise = noise.uniform()
    has_users_state = True
    sparse = continuous = knows_its_jumps = enumerable = True  # type: ignore[assignment]

    def traced(self, state: Array) -> "Resetting":
        again = lambda name, own: trace(name, own, self.params, state, lifted=True)
        return replaced(
            self, landings=again("jumps", self.landings), rates=again("rates", self.rates)
        )

    def _jumps(self, state: Array) -> tuple[Array, Array, Array]:
        """Where each lands, its rate, and their sum: NaN if the state is invalid."""
        landings, flawed = self.landings.checked(self.params, state)
        rates = self.rates(self.params, state)
        if rates.shape != (len(landings),):
            raise ValueError(
                f"rates must return one rate for each of the {len(landings)} jumps, "
                f"got shape {rates.shape}"
            )
        return landings, rates, spoil(choice.total(rates), flawed)

    def odds(self, state: Array) -> tuple[Array, Array]:
        _, rates, total = self._jumps(state)
        return rates, 1 / jnp.where(total == 0, 1, total)

    def successor(self, state: Array, index: Array) -> Array:
        landings = self._jumps(state)[0]
        return jnp.where(index < len(landings), choice.select(landings, index), state)

    def transition(self, state: Array, noise: Array) -> tuple[Array, Array]:
        rates, holding = self.odds(state)
        # As in `JumpModel`, an invalid state stays put and the choice is made once.
        index = (choice.choose(rates, noise) + 0.5) / jnp.where(holding > 0, 1.0, 0.25 / len(rates))
        return self.successor(state, index.astype(np.int32)), holding

    def successors(self, state: Array) -> tuple[Array, Array, Array]:
        landings, rates, total = self._jumps(state)
        chances = jnp.where(total > 0, rates / total, 1 / len(rates))
        return jnp.where(total > 0, landings, state), chances, self.odds(state)[1]

    def stuck(self, state: Array) -> Array:
        landings, rates, total = self._jumps(state)
        stays = (landings == state).reshape(len(rates), -1).all(axis=1)
        return (stays | (rates == 0)).all() & (total >= 0)

    def fault(self, state: Array) -> str:
        for own in (self.landings, self.rates):
            if own.checked(self.params, jnp.asarray(state))[1]:
                return f"in state {show(state)}, {complaint(own)}"
        rates = np.asarray(self.rates(self.params, jnp.asarray(state))).tolist()
        return (
            f"rates must be finite and not negative (no NaN), but in state {show(state)} "
            f"they are {rates}"
        )
