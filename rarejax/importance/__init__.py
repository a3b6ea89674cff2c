"""Importance sampling, for a mean and for learning from another policy's episodes."""

from rarejax.importance.off_policy import Episodes, collect, off_policy_gradient, surrogate_ascent
from rarejax.importance.plain import Weighted, best_proposal, estimate, sample, variance

__all__ = [
    "Episodes",
    "Weighted",
    "best_proposal",
    "collect",
    "estimate",
    "off_policy_gradient",
    "sample",
    "surrogate_ascent",
    "variance",
]
