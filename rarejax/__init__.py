"""Estimate rare events and learn to control them, in JAX."""

from rarejax import exact, importance, kernels, learners, models, noise, plots, policies
from rarejax._version import __version__
from rarejax.core.chain import Chain
from rarejax.core.env import Env
from rarejax.core.finite import FiniteChain
from rarejax.core.jump import JumpProcess
from rarejax.core.rare import FiniteRareEnv, RareEnv
from rarejax.core.result import ConvergenceWarning, Estimate
from rarejax.estimators.estimate import estimate, hitting_probability
from rarejax.studies.comparison import compare
from rarejax.studies.error_parts import error_split
from rarejax.studies.sweeps import sweep

__all__ = [
    "Chain",
    "ConvergenceWarning",
    "Env",
    "Estimate",
    "FiniteChain",
    "FiniteRareEnv",
    "JumpProcess",
    "RareEnv",
    "__version__",
    "compare",
    "error_split",
    "estimate",
    "exact",
    "hitting_probability",
    "importance",
    "kernels",
    "learners",
    "models",
    "noise",
    "plots",
    "policies",
    "sweep",
]
