"""Exact rewards and policy gradients of finite environments."""

from typing import Any

import jax
import numpy as np

from rarejax.core import checks
from rarejax.core.pytree import PyTree
from rarejax.core.rows import at
from rarejax.exact.graph import MAX_STATES, Graph
from rarejax.exact.stationary import probabilities
from rarejax.exact.tables import Tables, as_floats
from rarejax.markov.env import Controlled, Policy


def tables_at(env: Controlled, policy: Policy, params: PyTree) -> tuple[Tables, PyTree]:
    """The tables for one set of parameters, and those as floats."""
    params = as_floats(params)
    return Tables.of(env, policy, at(params, None)), params


def _law(matrix: Any) -> np.ndarray:
    from scipy.sparse import csgraph

    # Other policies of a batch may reach states that this one does not.
    reached = csgraph.breadth_first_order(matrix, 0, return_predecessors=False)
    law, own = np.zeros(matrix.shape[0]), matrix[reached][:, reached]
    law[reached] = probabilities(Graph(None, None, own, np.ones(len(reached))))  # type: ignore[arg-type]
    return law


def average_reward(env: Controlled, policy: Policy, params: PyTree = None) -> float:
    """The long-run reward per step, right to rounding however rare the rewards are."""
    batch = at(as_floats(params), None)
    return float(average_rewards(env, policy, batch)[0])


def average_rewards(
    env: Controlled, policy: Policy, batch: PyTree, max_states: int = MAX_STATES
) -> np.ndarray:
    """`average_reward` for parameters stacked in the first axis."""
    tables, leaves = Tables.of(env, policy, batch, max_states), jax.tree.leaves(batch)
    runs = range(len(leaves[0]) if leaves else 1)
    chains = (tables.chain(tables.actions(at(batch, run))) for run in runs)
    return np.array([_law(matrix) @ rewards for matrix, rewards in chains])


def reward_gradient(
    env: Controlled, policy: Policy, params: PyTree, *, trace_decay: float = 1.0
) -> PyTree:
    """The gradient of the average reward, Σₓ p(x) Σₐ Q(x, a) ∇π(a | x).

    With `trace_decay` (β) below 1, Q is discounted by it, which gives the limit of GPOMDP.

    Example:
        >>> import rarejax as rj
        >>> queue = rj.models.QueueAdmission(x_ref=25)
        >>> f"{rj.exact.reward_gradient(queue, rj.policies.threshold, 22.5):.4e}"
        '7.3019e-05'
    """
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    decay = checks.real("trace_decay", trace_decay, least=0, most=1)
    tables, params = tables_at(env, policy, params)
    matrix, rewards = tables.chain(tables.actions(params))
    law = _law(matrix)
    system = sparse.csr_array(sparse.eye_array(len(law)) - decay * matrix)
    # Undiscounted values are fixed only up to a constant: pin that of the commonest state.
    free = np.flatnonzero((np.arange(len(law)) != law.argmax()) | (decay < 1))
    later = np.zeros(len(law))
    if len(free):
        later[free] = spsolve(system[free][:, free].tocsc(), (rewards - law @ rewards)[free])
    if not np.isfinite(later).all():
        raise ValueError(
            "the gradient does not exist: a small change of the policy traps the chain"
        )
    return tables.pull_back(params, law[:, None] * tables.action_values(decay * later))


def episode_return(
    env: Controlled, policy: Policy, params: PyTree, *, horizon: int, discount: float = 1.0
) -> tuple[float, PyTree]:
    """The mean discounted sum of the first `horizon` rewards from `env.init`, and its gradient."""
    discount = checks.real("discount", discount, least=0, most=1)
    tables, params = tables_at(env, policy, params)
    matrix, rewards = tables.chain(tables.actions(params))
    laws = [np.eye(1, len(rewards))[0]]
    for _ in range(checks.count("horizon", horizon) - 1):
        laws.append(discount * laws[-1] @ matrix)
    later, weights = np.zeros(len(rewards)), np.zeros(tables.chances.shape[:2])
    for law in reversed(laws):
        weights += law[:, None] * tables.action_values(discount * later)
        later = rewards + discount * (matrix @ later)
    return float(later[0]), tables.pull_back(params, weights)
