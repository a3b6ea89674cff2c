"""Policies: pure functions `policy(params, observation)` that return action probabilities."""

from rarejax.policies.thresholds import Arrival, sigmoid_threshold, threshold
