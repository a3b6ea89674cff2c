"""One file for each command, with its flags as a dataclass and a `run` that returns the exit code.

Read `exact.py` first, which is the shortest, and then `estimate.py`.
"""
