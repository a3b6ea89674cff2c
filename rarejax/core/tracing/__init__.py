"""A user's function, as the program that it traces to.

Python cannot tell whether a function still means what it did: it may read a dict, a module or an
array that has changed since. So each entry point traces the user's functions afresh, and from then
on only the traces are used. Equal traces share compiled code. A trace is also replayed with more
care than JAX takes: integers do not wrap, and loops end.

Read `traced.py` first, then `jaxprs.py`, `replay.py` and `integers.py`. With `lifting.py` and
`recall.py` the points of a sweep share traces. `rounding.py` closes gaps that rounding has left,
and `mistakes.py` explains code that cannot be traced.
"""
