"""Policies: pure functions `policy(params, observation)` that return action probabilities.

Read `thresholds.py` or `networks.py` first. `storage.py` keeps their parameters on disk.
"""

from rarejax.policies.networks import from_flax, linear_softmax, network, network_params, switched
from rarejax.policies.storage import load, save
from rarejax.policies.thresholds import Arrival, sigmoid_threshold, threshold

__all__ = [
    "Arrival",
    "from_flax",
    "linear_softmax",
    "load",
    "network",
    "network_params",
    "save",
    "sigmoid_threshold",
    "switched",
    "threshold",
]
