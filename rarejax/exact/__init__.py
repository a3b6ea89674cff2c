"""Exact answers for models whose states can be listed, to check simulations against.

The states are found by a search from the initial one, in float64. Elimination without subtraction
then gives even the smallest probability to full relative precision.

Read `graph.py` first, then `gth.py` and `stationary.py`. `iteration.py` takes over where the states
are too tightly linked. `passage.py` is for the way to a set, with `uniformisation.py` for a
deadline. `tables.py` lists an environment, for `control.py` and `discounted.py`. `answer.py` picks
the function for a question.
"""

from rarejax.exact.answer import solve
from rarejax.exact.control import average_reward, episode_return, reward_gradient
from rarejax.exact.discounted import values
from rarejax.exact.graph import TooLarge
from rarejax.exact.passage import hitting_probability, hitting_time
from rarejax.exact.stationary import stationary_distribution, stationary_mean

__all__ = [
    "TooLarge",
    "average_reward",
    "episode_return",
    "hitting_probability",
    "hitting_time",
    "reward_gradient",
    "solve",
    "stationary_distribution",
    "stationary_mean",
    "values",
]
