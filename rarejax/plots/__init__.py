"""Each plot takes a result and optional Matplotlib axes, and returns the axes."""

from rarejax.plots.estimates import convergence, levels, survival

__all__ = ["convergence", "levels", "survival"]
from rarejax.plots.training import learning_curve, puck_path
