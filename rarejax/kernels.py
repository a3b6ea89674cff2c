"""The estimators as pure functions with fixed budgets, for your own `jit`, `vmap` and `scan`."""

from rarejax.core.status import Status
from rarejax.estimators.kernels import KernelResult, fleming_viot, monte_carlo, weighted_ensemble

__all__ = ["KernelResult", "Status", "fleming_viot", "monte_carlo", "weighted_ensemble"]
