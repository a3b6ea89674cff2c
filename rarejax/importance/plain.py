"""Importance sampling: the mean of f under p, from draws of q weighted by p/q. On the host."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from rarejax.core import checks
from rarejax.core.result import announce
from rarejax.core.stream import streams

_FEW, _TINY_SHARE = 30, 1e-3  # effective draws: too few for a normal interval, or a heavy tail


class Weighted(NamedTuple):
    """An importance-sampling estimate.

    Attributes:
        value: the estimate.
        log10: the logarithm of its size, which holds where `value` underflows.
        stderr: its standard error.
        effective_size: (Σ|t|)² / Σt² over its terms t, or over the weights if self-normalised.
    """

    value: float
    log10: float
    stderr: float
    effective_size: float


def effective_size(terms: np.ndarray) -> float:
    """How many equal terms these are worth."""
    terms = np.abs(terms) / max(np.abs(terms).max(), 1e-300)
    return float(terms.sum() ** 2 / max((terms**2).sum(), 1))


def warn_if_few(size: float, count: int) -> None:
    """Warn when a few draws carry an estimate."""
    if size < max(min(_FEW, count / 2), count * _TINY_SHARE):
        message = (
            f"the effective sample size is {size:.3g} of {count:,} draws, so the estimate and its "
            "error are unreliable: draw more, or use a proposal nearer to the target"
        )
        announce([message])


def estimate(
    values: Any, log_target: Any, log_proposal: Any, *, normalise: bool = False
) -> Weighted:
    """The mean under the target, from f, log p and log q at independent draws of the proposal.

    With `normalise` the weights are divided by their sum, so p and q need only be known up to a
    factor, at the price of a bias of order 1/n.

    Example:
        >>> import numpy as np, rarejax as rj
        >>> x = np.random.default_rng(0).normal(30, 1, 100_000)
        >>> round(rj.importance.estimate(x > 30, -x**2 / 2, -(x - 30)**2 / 2).log10)
        -197
    """
    given = [np.asarray(x, float) for x in (values, log_target, log_proposal)]
    values, log_target, log_proposal = given
    if values.ndim != 1 or len(values) < 2 or any(own.shape != values.shape for own in given):
        raise ValueError(
            "values, log_target and log_proposal must be vectors of one length, 2 or more"
        )
    checks.real("values", values)
    if not ((log_target < np.inf) & (log_proposal < np.inf)).all():
        raise ValueError("log_target and log_proposal must not be NaN or +inf")
    possible = log_target > -np.inf
    if (missed := possible & (log_proposal == -np.inf)).any():
        raise ValueError(f"the proposal is zero where the target is not, at draw {missed.argmax()}")
    counted = possible & (normalise | (values != 0))
    logs = np.where(counted, log_target - np.where(counted, log_proposal, 0), -np.inf)
    if not counted.any():
        warn_if_few(0, len(values))
        return Weighted(0.0, -math.inf, math.inf, 0.0)
    top, weights = float(logs.max()), np.exp(logs - logs.max())
    if normalise:
        top, weights = 0.0, weights / weights.mean()
    mean = float((weights * values).mean())
    residuals = weights * (values - mean) if normalise else weights * values - mean
    size = effective_size(weights if normalise else weights * values)
    warn_if_few(size, len(values))
    log10 = math.log10(abs(mean)) + top / math.log(10) if mean else -math.inf
    stderr = math.sqrt((residuals**2).sum() / (len(values) * (len(values) - 1)))
    return Weighted(float(mean * np.exp(top)), log10, float(stderr * np.exp(top)), size)


def _law(name: str, chances: Any, size: int) -> np.ndarray:
    chances = np.asarray(checks.rate(name, chances))
    if chances.shape != (size,) or abs(chances.sum() - 1) > 1e-6:
        raise ValueError(f"{name} must hold {size} probabilities that sum to 1, got {chances}")
    return chances / chances.sum()


def _finite(
    values: Any, target: Any, proposal: Any, normalise: bool = False
) -> tuple[np.ndarray, ...]:
    values = np.atleast_1d(checks.real("values", values))
    target, proposal = _law("target", target, len(values)), _law("proposal", proposal, len(values))
    if (missed := (proposal == 0) & (target > 0) & (normalise | (values != 0))).any():
        raise ValueError(
            f"the proposal is zero where the target is not, at outcome {missed.argmax()}"
        )
    return values, target, proposal


def sample(
    values: Any, target: Any, proposal: Any, *, key: Array, draws: int, normalise: bool = False
) -> Weighted:
    """Draw from a proposal on a finite support, and `estimate`. Vectors are by outcome.

    The proposal may be zero only where the target is or, unless `normalise`, where the value is.
    """
    values, target, proposal = _finite(values, target, proposal, normalise)
    rng = np.random.default_rng(np.asarray(streams(key, 1)[0]))
    picks = rng.choice(len(values), checks.count("draws", draws, least=2), p=proposal)
    with np.errstate(divide="ignore"):
        return estimate(values[picks], *np.log([target, proposal])[:, picks], normalise=normalise)


def best_proposal(values: Any, target: Any) -> np.ndarray:
    """The proposal of least variance on a finite support, q ∝ p|f|. For f ≥ 0 it has none."""
    values, target, _ = _finite(values, target, target)
    shares = target * np.abs(values)
    return shares / shares.sum() if shares.any() else target


def variance(values: Any, target: Any, proposal: Any) -> float:
    """The exact variance of one weighted draw on a finite support."""
    values, target, proposal = _finite(values, target, proposal)
    used = proposal > 0
    return float(proposal[used] @ ((values * target)[used] / proposal[used] - values @ target) ** 2)
