"""From a question to an answer that can be believed.

Whatever the method, a run is a table of what each population earned in each segment. The start is
cut off, the spread between the populations gives the interval, and the run grows until that is
narrow enough. Before it is believed, a search looks where it did not go: see `diagnostics/`.

Read `estimate.py` first, and `questions/` for what each question adds. `choice.py` picks a method,
and `driver.py` runs any. `leveling.py` picks the ensemble's level among `candidates.py`, and
`learn.py` offers a learned one by itself. `routes.py` takes over if a run misses a route, and
`modes/` if the chain has several modes. `report.py` makes the result. `kernels.py` offers the
methods with fixed budgets and none of this, and `simulate.py` plain paths.
"""
