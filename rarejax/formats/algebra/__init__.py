"""The expressions of a model file, whatever its format.

Read `expressions.py` first. `arithmetic.py` computes them, with NumPy or with JAX. `scope.py` knows
the constants and the ranges, `regions.py` where a guard can hold, and `lowering.py` moves every
number that may change out of the code.
"""
