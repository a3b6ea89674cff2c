"""The ways to estimate a long-run mean, all behind one contract.

Each method moves independent populations of particles, and each population reports what it earned
and how long that took. Methods differ in where they keep their particles. Plain Monte Carlo lets
them go where the chain goes, Fleming-Viot keeps them outside the common states, and the weighted
ensemble spreads them along a level. Burn-in, intervals and stopping are the driver's work.

Read `contract.py` first, and then `monte_carlo.py`, which is the least that keeps it. `options.py`
has the arguments that every method takes, and `pilots.py` what their pilots share. To add a method,
give it a folder and a place in `_ALL`.
"""

from rarejax.methods.contract import Method
from rarejax.methods.ensemble.method import WeightedEnsemble
from rarejax.methods.fleming_viot.method import FlemingViot
from rarejax.methods.monte_carlo import MonteCarlo

_ALL: list[type[Method]] = [MonteCarlo, FlemingViot, WeightedEnsemble]
METHODS = {own.name: own for own in _ALL}
