"""Take off each reward the part that the past foretold, which is noise to a gradient.

With u the reward less its recent mean, V = κu guesses the discounted sum of the later u. Each
reward is replaced by

    u + βV - (the V of the step before).

The discounted sum of these, from any action on, is that of u less a V that was known before the
action. So the gradient keeps its mean, whatever κ is. κ is fitted by least squares. It is 0 if one
reward says nothing of the next, and near 1/(1 - β) if rewards change slowly, as a distance does.

The recent mean itself responds to an action. That shortens the gradient by at most 1% over the
number of chains that share it. A first reward has no past: it loses the other chains' mean, or all.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

_REMEMBERED = 4096  # steps of each mean, which are few enough for float32
_SPANS = 100  # of the longest trace, which a mean remembers at least: hence the 1%


class Baseline(NamedTuple):
    """For some chains, in the last axis. The means have one column if the chains share them."""

    steps: Array
    mean: Array
    square: Array
    """The mean of u²."""
    product: Array
    """The mean of u × `past`, which is κ × `square`. From here on there is a row for each β."""
    past: Array
    """The discounted sum of the earlier u."""
    value: Array

    @staticmethod
    def start(decays: int, chains: int, shared: bool) -> "Baseline":
        """Before the first reward."""
        means, each = jnp.zeros(1 if shared else chains), jnp.zeros((decays, chains))
        return Baseline(jnp.zeros(()), means, means, jnp.stack([means] * decays), each, each)

    def update(self, rewards: Array, decays: Array, wanted: Any) -> tuple["Baseline", Array]:
        """Also returns what stands for the rewards, by β: themselves, unless it is `wanted`."""
        steps = jnp.minimum(self.steps + 1, jnp.maximum(_REMEMBERED, _SPANS / (1 - decays.max())))
        decays, chains = decays[:, None], len(rewards)

        def blend(old: Array, new: Array) -> Array:
            own = new if len(self.mean) == chains else new.mean(axis=-1, keepdims=True)
            return old + (own - old) / steps

        mean = blend(self.mean, rewards)
        centred = jnp.where(self.steps > 0, rewards - self.mean, 0)
        square, product = blend(self.square, centred**2), blend(self.product, centred * self.past)
        # The ratio is NaN where the rewards never vary, or where float32 cannot square them.
        value = jnp.clip(jnp.nan_to_num(product / square), 0, 1 / (1 - decays)) * centred
        first = (rewards - mean) * chains / max(chains - 1, 1)
        excess = jnp.where(self.steps > 0, centred + decays * value - self.value, first)
        new = Baseline(steps, mean, square, product, decays * self.past + centred, value)
        return new, jnp.where(wanted, excess, rewards)
