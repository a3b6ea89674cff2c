"""Estimate rare events and learn to control them, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from rarejax import exact, noise
from rarejax._version import __version__
from rarejax.core.result import ConvergenceWarning, Estimate
from rarejax.estimators.estimate import estimate, hitting_probability, hitting_time, tail
from rarejax.estimators.learn import learn_level
from rarejax.estimators.simulate import simulate
from rarejax.markov.chain import Chain
from rarejax.markov.env import Env
from rarejax.markov.finite import FiniteChain
from rarejax.markov.jump import JumpProcess
from rarejax.markov.rare import FiniteRareEnv, RareEnv

if TYPE_CHECKING:
    from rarejax import formats, importance, kernels, learners, models, plots, policies
    from rarejax.studies.comparison import compare
    from rarejax.studies.error_parts import error_split
    from rarejax.studies.sweeps import sweep

_STUDIES = {"compare": "comparison", "error_split": "error_parts", "sweep": "sweeps"}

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
    "formats",
    "hitting_probability",
    "hitting_time",
    "importance",
    "kernels",
    "learn_level",
    "learners",
    "models",
    "noise",
    "plots",
    "policies",
    "simulate",
    "sweep",
    "tail",
]


def __getattr__(name: str) -> Any:
    """Import the rest when it is first used, so that `import rarejax` stays quick."""
    if name in _STUDIES:
        return getattr(importlib.import_module(f"rarejax.studies.{_STUDIES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"rarejax.{name}")
    raise AttributeError(f"module 'rarejax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
