"""Moves many particles in lockstep, and many populations over cores and devices."""
