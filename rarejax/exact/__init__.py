"""Exact answers for models whose states can be listed, to check simulations against."""

from rarejax.exact.control import average_reward, episode_return, reward_gradient
from rarejax.exact.discounted import values
from rarejax.exact.graph import TooLarge
from rarejax.exact.stationary import hitting_probability, stationary_distribution, stationary_mean

__all__ = [
    "TooLarge",
    "average_reward",
    "episode_return",
    "hitting_probability",
    "reward_gradient",
    "stationary_distribution",
    "stationary_mean",
    "values",
]
