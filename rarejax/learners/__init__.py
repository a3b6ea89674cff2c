"""Learn a policy, or the value of one."""

from rarejax.core.training import Gradient, Training
from rarejax.learners.policy_gradient.conjpomdp import conjpomdp, conjugate_ascent
from rarejax.learners.policy_gradient.gpomdp import gpomdp, olpomdp
from rarejax.learners.policy_gradient.gradient import gpomdp_gradient, tune_gpomdp
from rarejax.learners.rare_costs.fvrl import fvrl, fvrl_gradient
from rarejax.learners.rare_costs.optimizers import keep_within, sign_steps
from rarejax.learners.rare_failures.asa import asa
from rarejax.learners.rare_failures.evaluation import (
    Evaluation,
    halving_schedule,
    harmonic_schedule,
)
from rarejax.learners.rare_failures.reasa import reasa, td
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
