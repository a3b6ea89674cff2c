"""Reproductions of the papers' figures, statistical checks and benchmarks."""
