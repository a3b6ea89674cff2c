"""FVRL: learn a policy whose costs are rare (Mastropietro, Majewski, Ayesta and Jonckheere 2022).

A threshold has its gradient only in the state at the threshold, which plain simulation never
reaches. So a rare-event method estimates how often the chain is there, and samples such states.
From each, copies that take different actions on common noise give the difference of Q.

A cost may also come long after a decision, and be rare given it. Then the copies are split toward
it, along the levels of `learners.guidance`.

Read `gradient.py` first, with `coupling.py` for plain copies and `splitting.py` for split ones, and
then the training loop in `fvrl.py`. `settings.py` checks its arguments, and `meter.py` keeps the
particles from one step to the next and chooses between the two. `steps.py` has steps that do not
depend on the size of a gradient, and `outcome.py` the signs that a result is off.
"""
