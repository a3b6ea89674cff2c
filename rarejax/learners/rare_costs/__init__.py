"""FVRL: learn a policy whose costs are rare (Mastropietro, Majewski, Ayesta and Jonckheere 2022).

A threshold has its gradient only in the state at the threshold, which plain simulation never
reaches. So a rare-event method estimates how often the chain is there, and samples such states.
From each, copies that take different actions on common noise give the difference of Q.

Read `gradient.py` first, with `coupling.py`, and then the training loop in `fvrl.py`. `settings.py`
checks its arguments, `meter.py` keeps the particles from one step to the next, and `optimizers.py`
has steps that do not depend on the size of a gradient.
"""
