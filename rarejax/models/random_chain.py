"""The random chains of Frank, Mannor and Precup, section 8.1."""

import numpy as np

from rarejax.core import checks
from rarejax.core.pytree import struct
from rarejax.markov.rare import FiniteRareEnv, check_chance


@struct
class _RandomMDP(FiniteRareEnv):
    discount = 0.7


def random_mdp(
    states: int = 10, successors: int = 7, rare_chance: float = 1e-3, instance: int = 0
) -> FiniteRareEnv:
    """A random chain with one rare state, numbered last, whose discount is 0.7.

    Rewards are drawn once: around 1 for ordinary moves and 10/ε for entering the rare state.

    Args:
        states: the ordinary states.
        successors: how many others each of them can move to.
        rare_chance: ε, the chance of moving to the rare state instead.
        instance: the seed that draws the chain.
    """
    states = checks.count("states", states, least=2)
    successors = checks.count("successors", successors, most=states - 1)
    chance = check_chance(rare_chance)
    rng = np.random.default_rng(checks.count("instance", instance, least=0))
    normal, rare = np.zeros((2, states + 1, states + 1))
    for state, chances in enumerate(normal):
        others = rng.choice(np.setdiff1d(np.arange(states), state), successors, replace=False)
        chances[others] = rng.uniform(size=successors)
    rare[:, -1] = 1
    rewards = rng.normal(1, 0.5, normal.shape)
    while (rewards < 0).any():
        rewards = np.where(rewards < 0, rng.normal(1, 0.5, normal.shape), rewards)
    rewards[:, -1] = rng.normal(10, 1, states + 1) / (chance or 1)
    normal /= normal.sum(axis=1, keepdims=True)
    return _RandomMDP(normal, rare, np.append(np.full(states, chance), 0), rewards)
