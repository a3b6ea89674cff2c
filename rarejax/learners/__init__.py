"""Learn a policy, or the value of one."""

from rarejax.learners.fvrl_loop import fvrl, fvrl_gradient
from rarejax.learners.optimizers import keep_within, sign_steps
from rarejax.learners.ascent import gpomdp, olpomdp
from rarejax.learners.conjugate_runs import conjpomdp, conjugate_ascent
from rarejax.learners.gradient import gpomdp_gradient, tune_gpomdp
