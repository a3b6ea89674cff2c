"""Exact discounted values of a finite environment with rare steps."""

from typing import Any, NamedTuple

import numpy as np

from rarejax.core.pytree import PyTree
from rarejax.core.rows import at, sorted_order
from rarejax.exact.control import tables_at
from rarejax.markov.env import Policy
from rarejax.markov.rare import RareControlled, check_discount, own_policy


class Values(NamedTuple):
    """Each field has an entry for each reachable state, in sorted order.

    Attributes:
        states: the states.
        value: V, the mean discounted sum of rewards.
        rare_part: T*, what the rare outcomes of the first step add to V.
        normal_part: U*, what the others add.
        best_chance: ε* = |T*| / (|T*| + |U*|), the chance at which to sample rare steps.
    """

    states: PyTree
    value: np.ndarray
    rare_part: np.ndarray
    normal_part: np.ndarray
    best_chance: np.ndarray


class Outcomes(NamedTuple):
    """An environment under its policy. Arrays are indexed by sorted state and by outcome."""

    states: PyTree
    start: int
    targets: np.ndarray
    rewards: np.ndarray
    chances: np.ndarray
    rare: np.ndarray
    """For each outcome, whether it is a rare one."""

    @staticmethod
    def of(env: RareControlled, policy: Any, params: PyTree) -> "Outcomes":
        """List them. This is the model, and no value."""
        tables, params = tables_at(env, own_policy(env, policy), params)
        chances = tables.actions(params)[:, :, None] * tables.chances
        order = sorted_order(tables.states)
        place, flat = np.argsort(order), lambda x: x[order].reshape(len(order), -1)
        rare = np.tile(np.arange(chances.shape[2]) >= chances.shape[2] // 2, chances.shape[1])
        used = flat(chances).any(axis=0)
        arrays = (flat(x)[:, used] for x in (place[tables.targets], tables.rewards, chances))
        return Outcomes._make([at(tables.states, order), int(place[0]), *arrays, rare[used]])

    def system(self, chances: np.ndarray, discount: float) -> Any:
        """I - γP, sparse, for some chances of the outcomes."""
        from scipy import sparse

        rows = np.repeat(np.arange(len(chances)), chances.shape[1])
        entries = chances.ravel(), (rows, self.targets.ravel())
        matrix = sparse.csc_array(entries, shape=(len(chances),) * 2)
        return sparse.csc_array(sparse.eye_array(len(chances)) - discount * matrix)

    def solve(self, discount: float) -> Values:
        """The values."""
        from scipy.sparse.linalg import spsolve

        rewards = (self.chances * self.rewards).sum(axis=1)
        value = spsolve(self.system(self.chances, discount), rewards)
        parts = self.chances * (self.rewards + discount * value[self.targets])
        rare, normal = parts @ self.rare, parts @ ~self.rare
        best = abs(rare) / np.maximum(abs(rare) + abs(normal), 1e-300)
        return Values(self.states, value, rare, normal, best)


def values(
    env: RareControlled,
    policy: Policy | None = None,
    params: PyTree = None,
    *,
    discount: float | None = None,
) -> Values:
    """V, its rare and its normal part, and the best chance to sample rare steps at (equation 6).

    The policy and the discount are by default the environment's own.
    """
    return Outcomes.of(env, policy, params).solve(check_discount(discount, env))
