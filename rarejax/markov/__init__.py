"""What a model is, and the question that is put to it.

A model is one step of one chain: a next state from a state and some declared noise, and the mean
time of the visit. An environment under a policy is such a model too. Every question becomes the
long-run mean of a function of the state, so one driver answers them all.

Read `model.py` and `noise.py` first. Then come the kinds of model: `chain.py`, `jump.py` with
`lattice.py` and `resetting.py`, `finite.py` with `matrices.py`, and the controlled ones in `env.py`
and `rare.py`. `problem.py` adds the function whose mean is wanted, and `questions/` builds one for
each question.
"""
