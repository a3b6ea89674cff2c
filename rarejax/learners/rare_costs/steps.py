"""FVRL's steps, which do not depend on the size of a gradient. Like all of optax, they descend."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import checks, rows
from rarejax.core.pytree import PyTree

_LONGER, _SHORTER = 1.3, 0.5  # their product is below 1, so steps shrink where the sign is noise
_SETTLING, _SETTLED = 2 / 3, 30  # the floor's fall at each update, until float32 loses the step
_BY_SIGN = 16  # parameters. With more, a step of 1 in each would change the policy out of knowledge
_RATE, _LAST_SHARE = 0.1, 0.05  # of Adam, for a network that has some tens of steps to learn in
_MOMENTUM = 0.7  # less than Adam's usual, since each gradient is a good one and they are few


def sign_steps(
    first: float = 1.0, smallest: float = 0.1, largest: float = 3.0, settle_after: int | None = None
) -> Any:
    """Step against the gradient's sign, whatever its size, as Rprop does.

    Each entry's step grows by 30% while its sign repeats and halves when it flips. An entry whose
    gradient is 0 stays put, and remembers its last sign. After `settle_after` updates the smallest
    step shrinks by a third each time, so that a threshold comes to rest on its kink.
    """
    import optax

    checks.real("first", first, least=checks.positive("smallest", smallest), most=largest)
    start = math.inf if settle_after is None else checks.count("settle_after", settle_after, 0)

    def init(params: PyTree) -> PyTree:
        # A count, the last steps, and the parameters that they started from.
        return jnp.zeros(()), jax.tree.map(jnp.zeros_like, params), params

    def update(gradients: PyTree, state: PyTree, params: PyTree = None) -> tuple[PyTree, PyTree]:
        count, lasts, before = state
        floor = smallest * _SETTLING ** jnp.clip(count - start, 0, _SETTLED)

        def step(gradient: Any, last: Any, move: Any) -> Any:
            sign = -jnp.sign(gradient)
            size = jnp.abs(move) * jnp.where(sign * last > 0, _LONGER, _SHORTER)
            return sign * jnp.where(last == 0, first, jnp.clip(size, floor, largest))

        # A step that a bound cut short must not go on growing, or one wrong sign would be costly.
        moves = lasts if params is None else jax.tree.map(jnp.subtract, params, before)
        steps = jax.tree.map(step, gradients, lasts, moves)
        kept = jax.tree.map(lambda new, old: jnp.where(new == 0, old, new), steps, lasts)
        return steps, (count + 1, kept, before if params is None else params)

    return optax.GradientTransformation(init, update)


def keep_within(low: float = 0.1, high: float = math.inf) -> Any:
    """Shorten any update that would take a parameter out of [low, high]. Chain it last.

    Example:
        >>> import optax, rarejax as rj
        >>> papers = optax.chain(optax.sgd(10.0), optax.clip(1.0), rj.learners.keep_within(0.1))
        >>> print(papers.update(0.3, papers.init(0.6), 0.6)[0])
        -0.5
    """
    import optax

    if not low < high:
        raise ValueError(f"low must be below high, got {low} and {high}")
    shorten = lambda update, old: jnp.clip(update, low - old, high - old)
    return optax.stateless(lambda updates, params: jax.tree.map(shorten, updates, params))


def usual_steps(params: PyTree, iterations: int, bounds: tuple[float, float] | None) -> Any:
    """`sign_steps` for a policy with few parameters, and Adam on directions for a network."""
    import optax

    def direction(gradient: PyTree, _: PyTree) -> PyTree:
        largest = jnp.abs(rows.numbers(gradient)).max()
        own = optax.tree.scale(1 / jnp.where(largest > 0, largest, 1), gradient)
        return optax.tree.scale(1 / jnp.maximum(optax.tree.norm(own), 1), own)

    if bounds or optax.tree.size(params) <= _BY_SIGN:
        limits = bounds or (-math.inf, math.inf)
        return optax.chain(sign_steps(settle_after=iterations // 2), keep_within(*limits))
    rate = optax.cosine_decay_schedule(_RATE, iterations, _LAST_SHARE)
    return optax.chain(optax.stateless(direction), optax.adam(rate, b1=_MOMENTUM))


class Retreat:
    """Take a parameter halfway back when its gradient has vanished.

    A threshold that steps past the last state has none, and would stay there for ever.
    """

    def __init__(self, batch: PyTree) -> None:
        self._felt = rows.flatten(batch)

    def __call__(self, old: PyTree, new: PyTree, gradient: np.ndarray) -> PyTree:
        """The next parameters, from those that the flat gradient belongs to and the optimiser's."""
        self._felt = np.where(gradient != 0, rows.flatten(old), self._felt)
        stuck = (gradient == 0) & (rows.flatten(new) == rows.flatten(old))
        own = np.where(stuck, (rows.flatten(old) + self._felt) / 2, rows.flatten(new))
        return rows.unflatten(own, rows.at(old, 0))
