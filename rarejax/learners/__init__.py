"""Learn a policy, or the value of one."""

from rarejax.learners.fvrl import fvrl, fvrl_gradient
from rarejax.learners.optimizers import keep_within, sign_steps
