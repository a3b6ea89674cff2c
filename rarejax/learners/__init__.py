"""Learn a policy, or the value of one.

There is a folder for each paper: `policy_gradient` for ordinary rewards, `rare_costs` for a policy
whose costs are almost never seen, and `rare_failures` for values. Each learner is a jitted kernel
under a host loop, and trains independent runs side by side.

Read `log.py` first, which is that loop, with `arguments.py`, `optimizers.py` and `score.py`.
`paths.py` runs chains under a policy, and `guidance` finds the levels that rare costs need.
"""

from rarejax.core.training import Evaluation, Gradient, Training
from rarejax.learners.policy_gradient.conjpomdp import conjpomdp, conjugate_ascent
from rarejax.learners.policy_gradient.gpomdp import gpomdp
from rarejax.learners.policy_gradient.gradient import gpomdp_gradient
from rarejax.learners.policy_gradient.olpomdp import olpomdp
from rarejax.learners.policy_gradient.tuning import tune_gpomdp
from rarejax.learners.rare_costs.fvrl import fvrl, fvrl_gradient
from rarejax.learners.rare_costs.steps import keep_within, sign_steps
from rarejax.learners.rare_failures.asa import asa
from rarejax.learners.rare_failures.reasa import reasa, td
from rarejax.learners.rare_failures.step_sizes import halving_schedule, harmonic_schedule
from rarejax.learners.rare_failures.stratified import stratified_value

__all__ = [
    "Evaluation",
    "Gradient",
    "Training",
    "asa",
    "conjpomdp",
    "conjugate_ascent",
    "fvrl",
    "fvrl_gradient",
    "gpomdp",
    "gpomdp_gradient",
    "halving_schedule",
    "harmonic_schedule",
    "keep_within",
    "olpomdp",
    "reasa",
    "sign_steps",
    "stratified_value",
    "td",
    "tune_gpomdp",
]
