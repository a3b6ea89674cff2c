"""Choose GPOMDP's β and T from one long run (Baxter, Bartlett and Weaver 2001, section 5.5)."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from rarejax.core import checks, rows
from rarejax.core.pytree import PyTree
from rarejax.core.result import announce
from rarejax.core.settings import ordinary_jax
from rarejax.learners.arguments import check_decay
from rarejax.learners.policy_gradient.gradient import gpomdp_gradient
from rarejax.markov.env import Controlled, Policy

_BURN_IN = 8  # a fraction of the steps, which builds up the slowest trace that can be steady


class Tuning(NamedTuple):
    """What `tune_gpomdp` chose, and why.

    Attributes:
        trace_decay: the smallest β whose direction is near the reference's.
        steps: the transitions, over all chains, after which its direction has settled.
        reference: the largest β whose direction was steady over the whole run.
        angles: the degrees between each candidate's direction and the reference's.
        noise: the standard error of each candidate's direction, in degrees.
    """

    trace_decay: float
    steps: int
    reference: float
    angles: np.ndarray
    noise: np.ndarray


@ordinary_jax()
def tune_gpomdp(
    env: Controlled,
    policy: Policy,
    params: PyTree,
    *,
    key: Array,
    candidates: Any = (0.0, 0.5, 0.8, 0.9, 0.95, 0.98, 0.99),
    steps: int = 16384,
    chains: int = 256,
    angle: float = 10.0,
    baseline: bool = False,
) -> Tuning:
    """Choose β and T from one long run of all the `candidates` (the paper's section 5.5).

    A direction is steady, or near another, within `angle` degrees. The noise is measured between
    independent chains. The other arguments are those of `gpomdp_gradient`.
    """
    decays = np.atleast_1d(check_decay(candidates, several=True))
    angle = checks.real("angle", checks.positive("angle", angle), most=90)
    run: Any = {"steps": steps, "chains": chains, "burn_in": steps // _BURN_IN, "key": key}
    found = gpomdp_gradient(env, policy, params, trace_decay=decays, baseline=baseline, **run)
    value, stderr = (rows.flatten(jax.device_get(own)).astype(float) for own in found[:2])
    sizes = np.linalg.norm(value, axis=1)
    if not (np.isfinite(sizes).all() and sizes.all()):
        raise ValueError("the gradient is zero or not finite here: it has no direction to tune by")
    spread = np.linalg.norm(stderr, axis=1) / sizes
    noise = np.degrees(np.arctan(spread))
    steady = noise <= angle / 2
    if not steady.any():
        guess = f"no direction is steady to {angle / 2:g} degrees, so this is a guess: raise steps"
        announce([guess])
    best = int(np.where(steady, decays, -1).argmax() if steady.any() else noise.argmin())
    angles = np.degrees(np.arccos(np.clip(value @ value[best] / (sizes * sizes[best]), -1, 1)))
    chosen = int(np.where(angles <= angle, decays, 2).argmin())
    enough = steps * chains * (spread[chosen] / np.tan(np.radians(angle))) ** 2
    return Tuning(float(decays[chosen]), int(enough) + 1, float(decays[best]), angles, noise)
