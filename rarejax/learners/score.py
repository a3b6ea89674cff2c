"""The average reward of trained parameters, for the report. No learner uses it to learn."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from rarejax.core import rows
from rarejax.core.pytree import PyTree
from rarejax.engine import lockstep
from rarejax.engine.serving.replicas import Replicas
from rarejax.exact.control import average_rewards
from rarejax.markov.env import ClosedLoop, Controlled, Policy
from rarejax.markov.model import shaped
from rarejax.markov.problem import pose

_MOST_STATES = 20_000  # which the exact solver takes a second or two over
_CHAINS = 512  # enough lanes for full speed, and for the error of their mean
_FIRST, _DOUBLINGS = 1200, 4  # steps of a stretch, and how often they may prove too few
_CLEAR, _MATTERS = 4.0, 0.01  # a drift between stretches, in standard errors and as a share


def _simulate(shared: Any, _: None, inputs: Any) -> tuple[None, Any]:
    """The mean reward of a stretch after a burn-in, and whether the next stretch bears it out."""
    (env, policy, steps), (params, stream) = shared, inputs
    problem = pose(env.under(policy, params, with_reward=True), None)

    def stretch(carry: Any, _: None) -> Any:
        states, gain, time, stream = lockstep.walk(problem, carry[0], carry[1], steps)
        return (states, stream), (gain.weight.sum() / time.sum(), gain.weight / time)

    start = (lockstep.start(problem, _CHAINS), stream)
    means, each = lax.scan(stretch, start, length=3)[1]
    noise = _CLEAR * (each[2] - each[1]).std() / _CHAINS**0.5
    return None, (means[1], abs(means[2] - means[1]) > jnp.maximum(noise, _MATTERS * abs(means[1])))


def scores(env: Controlled, policy: Policy, batch: PyTree, sources: np.ndarray) -> Iterator[Any]:
    """A reward for each row of `batch`, and whether any still drifts.

    It is exact if the model is small and finite. Otherwise ever longer simulations follow.
    """
    if env.enumerable:
        with contextlib.suppress(ValueError):  # too large, or with no single stationary law
            yield average_rewards(env, policy, batch, _MOST_STATES), False
            return
    loop = ClosedLoop(env, policy, rows.at(batch, 0)).traced(shaped(env.init))
    for doublings in range(_DOUBLINGS + 1):
        shared = loop.env, loop.policy, np.int32(_FIRST << doublings)
        rewards, drifting = Replicas(len(sources)).apply(_simulate, shared, (batch, sources))
        yield rewards.astype(float), drifting.any()
