"""Importance sampling, for a mean and for learning from another policy's episodes.

Draws from one law give a mean under another if each is weighted by the ratio of the two. The error
is small only while no few weights carry the sum, so each estimate here warns when they do.

Read `plain.py` first, then `off_policy.py` and `surrogate.py`.
"""

from rarejax.importance.off_policy import Episodes, collect, off_policy_gradient
from rarejax.importance.plain import Weighted, best_proposal, estimate, sample, variance
from rarejax.importance.surrogate import surrogate_ascent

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
