"""Learn a policy, or the value of one."""

from rarejax.core.training import Gradient, Training
from rarejax.learners.asa_kernel import asa
from rarejax.learners.ascent import gpomdp, olpomdp
from rarejax.learners.conjugate_runs import conjpomdp, conjugate_ascent
from rarejax.learners.evaluation import Evaluation, halving_schedule, harmonic_schedule
from rarejax.learners.fvrl_loop import fvrl, fvrl_gradient
from rarejax.learners.gradient import gpomdp_gradient, tune_gpomdp
from rarejax.learners.optimizers import keep_within, sign_steps
from rarejax.learners.stratified import stratified_value
from rarejax.learners.values import reasa, td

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
