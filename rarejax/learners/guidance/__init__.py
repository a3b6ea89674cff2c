"""Find where a policy's rare costs and rare decisions lie, so that particles can be sent there.

What is found here only chooses levels and lengths. Gradients and rewards come from simulation
alone, so bad guidance risks variance and nothing else.

Read `advice.py` first, which is what the learners ask for. A small problem is drawn as a graph of
cells (`chart.py`). `law.py` runs it as a chain, `reading.py` works out the levels, and `cells.py`
looks them up. For a large one, `scouts.py` finds the costs, `kinds.py` sorts them by size,
`directions.py` says where they lie, and `learned.py` fits a network toward them. Both try out the
noise through the short list of `letters.py`, and end in a `guide.py`. `aimed.py` and `leaps.py` are
for a step in which many entries of the noise add up. `sensitivity.py` says how much a decision
depends on the parameters.
"""
