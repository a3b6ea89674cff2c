"""What every other folder uses: checks, results, pytrees, random streams and scaled numbers.

Two facts shape the library. A rare event's weight is far below float32's range, so numbers carry an
exponent of their own. And compiled code is found by the structure of its inputs, so everything that
a user may change is a leaf of a pytree.

Read `pytree.py` first, then `scaled.py` and `stream.py`. `result.py`, `training.py` and `status.py`
are what users get back. `tracing/` handles their functions. The rest are small tools.
"""
