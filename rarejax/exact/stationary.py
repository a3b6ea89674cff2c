"""Exact stationary means."""

import math
from typing import Any

import numpy as np

from rarejax.core import checks
from rarejax.core.pytree import PyTree
from rarejax.core.rows import at, sorted_order
from rarejax.core.scaled import EMPTY, Scaled
from rarejax.exact.graph import MAX_STATES, Graph, TooLarge, explore
from rarejax.exact.gth import stationary_law
from rarejax.exact.iteration import iterated_law
from rarejax.markov.model import Model, refuse_timed
from rarejax.markov.problem import StateFunction, check_model, pose


def stationary_mean(
    model: Model,
    event: StateFunction | None = None,
    *,
    log10: bool = False,
    max_states: int = MAX_STATES,
) -> float:
    """The long-run mean of `event`, right to rounding however small it is.

    If the states are too tightly linked to eliminate, it is right to a proved 2e-7 of itself.

    Args:
        model: a `JumpProcess`, a `FiniteChain`, or a `Chain` whose noise is finite.
        event: a function of the state; by default the model's own.
        log10: return the logarithm of the mean's size, which holds below 1e-308 too.
        max_states: refuse a model with more reachable states than this.

    Example:
        >>> import rarejax as rj
        >>> f"{rj.exact.stationary_mean(rj.models.MM1K(capacity=640)):.6e}"
        '2.187091e-100'
    """
    event = pose(model, event).event
    graph = explore(model, max_states=checks.count("max_states", max_states))
    return weighted_mean(graph.evaluate("event", event), time_shares(graph), log10)


def stationary_distribution(
    model: Model, *, max_states: int = MAX_STATES
) -> tuple[PyTree, np.ndarray]:
    """The reachable states, stacked in the first axis in sorted order, and their probabilities."""
    check_model(model)
    refuse_timed(model)
    graph = explore(model, max_states=checks.count("max_states", max_states))
    order = sorted_order(graph.states)
    return at(graph.states, order), probabilities(graph)[order]


def distances(lengths: Any, sources: np.ndarray, **options: Any) -> np.ndarray:
    """The shortest way to each state from any of those flagged in `sources`."""
    from scipy.sparse import csgraph

    if not sources.any():
        return np.full(len(sources), np.inf)
    return csgraph.dijkstra(lengths, indices=np.flatnonzero(sources), min_only=True, **options)


def time_shares(graph: Graph) -> Scaled:
    """Weights in proportion to the time spent in each state."""
    counts = visits(graph.chances)
    mantissa, exponent = np.frexp(counts.mantissa * graph.holding)
    return Scaled(mantissa, exponent + counts.exponent)


def probabilities(graph: Graph) -> np.ndarray:
    """The stationary probability of each state."""
    mantissa, exponent = time_shares(graph)
    shares = np.ldexp(mantissa, exponent - exponent.max())
    return shares / shares.sum()


def closed_classes(chances: Any) -> list[np.ndarray]:
    """The states of each class that the chain can enter and never leave."""
    from scipy.sparse import csgraph

    classes = csgraph.connected_components(chances, connection="strong")[1]
    jumps = chances.tocoo()
    leaky = classes[jumps.row[classes[jumps.row] != classes[jumps.col]]]
    inside = np.flatnonzero(~np.isin(classes, leaky))
    inside = inside[np.argsort(classes[inside], kind="stable")]
    return np.split(inside, np.flatnonzero(np.diff(classes[inside])) + 1)


def visits(chances: Any) -> Scaled:
    """Weights in proportion to the visits that each state gets in the long run."""
    closed = closed_classes(chances)
    if len(closed) > 1:
        raise ValueError(
            f"the chain can be trapped in any of {len(closed)} closed classes of states, so it has "
            "no single stationary law; for the chance of each, use hitting_probability"
        )
    inside, size = closed[0], chances.shape[0]
    mantissa, exponent = np.zeros(size), np.full(size, EMPTY, np.int64)
    try:
        law = stationary_law(chances := chances[inside][:, inside])
    except TooLarge:
        if (found := iterated_law(chances)) is None:
            raise
        law = found
    mantissa[inside], exponent[inside] = law
    return Scaled(mantissa, exponent)


def weighted_mean(values: np.ndarray, weights: Scaled, log10: bool, per: Any = 1) -> float:
    """Σ weights × values over Σ weights × `per`, or the logarithm of its size."""

    def total(mantissa: np.ndarray) -> tuple[float, int]:
        top = int(np.where(mantissa != 0, weights.exponent, EMPTY).max())
        return math.fsum(np.ldexp(mantissa, np.minimum(weights.exponent - top, 0))), top

    (gain, high), (time, low) = total(values * weights.mantissa), total(per * weights.mantissa)
    if not log10:
        with np.errstate(over="ignore"):
            return float(np.ldexp(gain / time, max(high - low, -4000)))
    return math.log10(abs(gain) / time) + (high - low) * math.log10(2) if gain else -math.inf
