"""Estimate rare events and learn to control them, in JAX."""

from rarejax import exact, kernels, learners, models, noise, plots, policies
from rarejax.core.env import Env
from rarejax._version import __version__
from rarejax.core.chain import Chain
from rarejax.core.finite import FiniteChain
from rarejax.core.jump import JumpProcess
from rarejax.core.result import ConvergenceWarning, Estimate
from rarejax.estimators.estimate import estimate, hitting_probability

__all__ = [
    "Chain",
    "ConvergenceWarning",
    "Estimate",
    "FiniteChain",
    "JumpProcess",
    "__version__",
    "estimate",
    "exact",
    "hitting_probability",
    "kernels",
    "models",
    "noise",
    "plots",
]
