"""Policy gradients from one long path (Baxter, Bartlett and Weaver 2001).

A reward is credited to the actions before it through a trace, a fading sum of the gradients of
their log chances. The mean of reward × trace is the gradient of the average reward, up to a bias
that shrinks as the trace fades more slowly. It needs no model and no value function.

Read `traces.py` first, which is that estimate, and `gradient.py`, which gives it an error.
`baseline.py` makes that error smaller. Three learners use it: `gpomdp.py` in batches and
`olpomdp.py` at every step, both through `optimizing.py`, and `conjpomdp.py` with the line searches
of `search.py`, which `serving.py` runs side by side. `tuning.py` chooses β and T.
"""
