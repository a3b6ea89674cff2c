"""The long-run mean of a chain with several modes, which no single run moves between.

Each mode gets a core: a ball around its usual states. A chain that starts in one core, and is sent
back there from any other, has just one mode. Ordinary estimates on it give that mode's mean, and
the rate at which it is left for each other one. The stationary law of those rates weighs the means.

Read `confined.py` for that chain, `cores.py` for how a core is found, `parts.py` for one such
estimate, and `composition.py` for their sum and its interval.
"""
