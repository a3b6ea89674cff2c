"""The average reward of trained parameters, for the report. No learner uses it to learn."""

from typing import Any

import jax
import numpy as np
from jax import Array

from rarejax.core.pytree import PyTree
from rarejax.engine import lockstep
from rarejax.engine.replicas import Replicas
from rarejax.exact.control import average_rewards
from rarejax.markov.env import ClosedLoop, Controlled, Policy
from rarejax.markov.model import shaped
from rarejax.markov.problem import pose

_MOST_STATES = 20_000
_CHAINS = 512
_STEPS = 1200  # whole episodes of the puck worlds


def _simulate(shared: Any, _: None, inputs: Any) -> tuple[None, Array]:
    (env, policy), (params, stream) = shared, inputs
    problem = pose(env.under(policy, params, with_reward=True), None)

    def stage(carry: Any, steps: Array) -> Any:
        states, gain, time, stream = lockstep.walk(problem, carry[0], carry[1], steps)
        return (states, stream), gain.weight.sum() / time.sum()

    start = (lockstep.replicate(problem.start(), _CHAINS), stream)
    return None, jax.lax.scan(stage, start, jax.numpy.array([_STEPS, _STEPS]))[1][
        1
    ]  # after a burn-in


def score(env: Controlled, policy: Policy, batch: PyTree, streams: np.ndarray) -> np.ndarray:
    """One reward for each row of `batch`: exact if the model is small and finite."""
    if env.enumerable:
        try:
            return average_rewards(env, policy, batch, _MOST_STATES)
        except ValueError:  # too large, or with no single stationary law
            pass
    loop = ClosedLoop(env, policy, jax.tree.map(lambda x: x[0], batch)).traced(shaped(env.init))
    shared = loop.env, loop.policy
    return Replicas(len(streams)).apply(_simulate, shared, (batch, streams)).astype(float)
