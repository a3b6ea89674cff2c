"""Where the error of an estimated value comes from (Frank, Mannor and Precup, section 6).

Each run counts the outcomes along one path and solves its own weighted model for V̂, which is what
batch TD converges to. With y = w (r + γV(s′)) at the true V, the error is exactly
V̂ - V = X̂ (δ_normal + δ_rare), where X̂ = (I - γP̂)⁻¹ and each δ(s) is the error of the mean of y
over that kind of step. To first order its covariance is X W Xᵀ, with W diagonal: the variance of y
over the number of visits (Mannor et al. 2007).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import checks, choice
from rarejax.core.pytree import PyTree
from rarejax.core.settings import ordinary_jax
from rarejax.core.stream import streams
from rarejax.engine import lockstep
from rarejax.exact.discounted import Outcomes
from rarejax.markov import noise
from rarejax.markov.env import Policy
from rarejax.markov.rare import RareControlled, check_discount


class ErrorPart(NamedTuple):
    """One part of the error in the value of the initial state. To first order its bias is 0."""

    bias: float
    bias_stderr: float
    variance: float
    variance_stderr: float
    first_order_variance: float


class ErrorSplit(NamedTuple):
    """The biases add up. The variances differ from their total by twice a covariance."""

    normal: ErrorPart
    rare: ErrorPart
    total: ErrorPart


@functools.partial(jax.jit, static_argnums=5)
def _counts(
    targets: Array, chances: Array, start: Any, stream: Array, steps: Any, runs: int
) -> Array:
    def body(carry: Any, uniforms: Array, _: Array) -> Any:
        states, counts = carry
        outcomes = jax.vmap(choice.choose)(chances[states], uniforms)
        counts = counts.at[jnp.arange(runs), states, outcomes].add(1)
        return targets[states, outcomes].astype(np.int32), counts

    first = jnp.full(runs, start, np.int32), jnp.zeros((runs, *chances.shape), np.int32)
    return lockstep.run_steps(body, first, stream, noise.uniform(), lanes=runs, steps=steps)[0][1]


@ordinary_jax()
def error_split(
    env: RareControlled,
    policy: Policy | None = None,
    params: PyTree = None,
    *,
    key: Array,
    steps: float,
    runs: int = 200,
    discount: float | None = None,
    proposal: Any = None,
) -> ErrorSplit:
    """Measure the normal and the rare part of the error over `runs` paths of a finite environment.

    `proposal` is the chance ε̂ of sampling a rare step, as one number or one for each state of
    `rj.exact.values`; by default the true ε. The other arguments are those of `rj.learners.reasa`.
    """
    from scipy.sparse.linalg import spsolve

    model, discount = Outcomes.of(env, policy, params), check_discount(discount, env)
    runs, steps = checks.count("runs", runs, least=2), checks.count("steps", steps)
    exact, chance = model.solve(discount), model.chances @ model.rare
    own = chance if proposal is None else checks.real("proposal", proposal, least=0, most=1)
    own = np.where((chance > 0) & (chance < 1), own, chance)
    if ((own == 0) & (chance > 0) | (own == 1) & (chance < 1)).any():
        raise ValueError("the proposal is zero where the target is not: keep it between 0 and 1")
    up, down = own / np.maximum(chance, 1e-300), (1 - own) / np.maximum(1 - chance, 1e-300)
    tilt, stream = np.where(model.rare, up[:, None], down[:, None]), streams(key, 1)[0]
    weights, tilted = 1 / np.where(tilt > 0, tilt, np.inf), model.chances * tilt
    counts = np.asarray(_counts(model.targets, tilted, model.start, stream, steps, runs))
    visits = counts.sum(axis=2, keepdims=True)
    targets = model.rewards + discount * exact.value[model.targets]
    start = np.eye(1, len(chance), model.start)[0]
    influence = lambda chances: spsolve(model.system(chances, discount).T, start)
    seen = counts * weights / np.maximum(visits, 1)
    rows, true_row = np.array([influence(own) for own in seen]), influence(model.chances)

    def part(mask: np.ndarray) -> ErrorPart:
        mean = (model.chances * targets) @ mask
        errors = (rows * ((seen * targets) @ mask - mean)).sum(axis=1)
        squares = (errors - errors.mean()) ** 2 * runs / (runs - 1)
        spread = (model.chances * weights * targets**2) @ mask - mean**2
        predicted = true_row**2 @ (spread / np.maximum(visits.mean(axis=0)[:, 0], 1))
        stderr = lambda x: x.std(ddof=1) / np.sqrt(runs)
        return ErrorPart(
            *map(float, (errors.mean(), stderr(errors), squares.mean(), stderr(squares), predicted))
        )

    return ErrorSplit(part(~model.rare), part(model.rare), part(np.ones_like(model.rare)))
