"""Admission policies. Action 0 rejects and action 1 accepts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Arrival(NamedTuple):
    """What an admission policy sees when there are several classes.

    Attributes:
        waiting: for each class, whether one of its jobs is asking to come in. At most one is.
        occupancy: what each class's threshold is held against, or one number for all.
    """

    waiting: Any
    occupancy: Any


def _decide(accept: Array, seen: Any) -> Array:
    accept = jnp.where(seen.waiting, accept, 0) if isinstance(seen, Arrival) else accept
    if not isinstance(seen, Arrival) and accept.size != 1:
        raise ValueError("with several thresholds the observation must be an rj.policies.Arrival")
    return jnp.stack([1 - accept.sum(), accept.sum()])


def _occupancy(theta: Any, seen: Any) -> Array:
    own = jnp.asarray(seen.occupancy if isinstance(seen, Arrival) else seen)
    if isinstance(seen, Arrival) and jnp.size(theta) not in (1, jnp.size(seen.waiting)):
        raise ValueError(
            f"params must hold one threshold for each of the {jnp.size(seen.waiting)} classes, "
            f"got shape {jnp.shape(theta)}"
        )
    return own


def threshold(theta: Any, observation: Any) -> Array:
    """The linear step: accept with probability clip(θ - x + 1, 0, 1) when x jobs are present.

    The observation is x, or an `Arrival` with one θ for each class. At a whole θ the capacity is
    θ + 1, and the derivative is the one from the right.

    Example:
        >>> import rarejax as rj
        >>> print(rj.policies.threshold(3.25, 4))
        [0.75 0.25]
    """
    gap = theta - _occupancy(theta, observation) + 1
    return _decide(jnp.where(gap < 0, 0.0, jnp.where(gap < 1, gap, 1.0)), observation)


def _share_of_capacity(theta: Any, observation: Any) -> Array:
    return _occupancy(theta, observation) / jnp.maximum(jnp.floor(theta) + 2, 1)


# What `rj.learners.fvrl` takes from a policy: x/K as the level, and the paper's floor on θ.
vars(threshold).update(level=_share_of_capacity, bounds=(0.1, jnp.inf))


def sigmoid_threshold(theta: Any, observation: Any, slope: float = 1.5) -> Array:
    """Accept with probability 1 / (1 + exp(slope (x - θ))). Observations are as for `threshold`."""
    return _decide(jax.nn.sigmoid(slope * (theta - _occupancy(theta, observation))), observation)
