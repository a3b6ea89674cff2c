"""Many estimates at once: sweeps, comparisons of methods, and their saved results.

A point's randomness depends on the key and the point alone. So points can run in any order and in
any batch, and a sweep that was killed resumes to the same numbers.

Read `sweeps.py` first, with `tasks.py`, `chunks.py`, `sharing.py` and `dataset.py`. `store.py`
keeps finished chunks, `identity.py` and `provenance.py` tell whose they are, and `export.py` writes
the result. `comparison.py` and `error_parts.py` are studies of their own.
"""
