"""The value of a policy under rare, costly failures (Frank, Mannor and Precup 2008).

A simulator can make a failure happen more often than it would. Weighting each step by the ratio of
its true chance to the one used keeps TD learning on the true values. REASA learns the chance to
use, which is the share of the value that failures make up.

Read `weighted_td.py` first, which is the update, and then `reasa.py`. `asa.py` is the method that
the paper compares with, and `stratified.py` gives a reference value. `evaluation.py` is the host
loop, `doubts.py` and `misfit.py` have its warnings, and `step_sizes.py` the schedules.
"""
