"""Sweeps, comparisons of methods and saved results."""
