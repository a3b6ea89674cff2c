"""A level for a model that can be enumerated: minus the cost of the likeliest path to the event.

The cost of a jump is -log of its probability. One path says too little of a route that has very
many, so a hitting question takes the sum over paths. The level only guides the particles; the
answer still comes from them alone.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import rows
from rarejax.core.pytree import PyTree, struct
from rarejax.engine import hashing
from rarejax.engine.lockstep import take
from rarejax.engine.prefix import IN_RANGE
from rarejax.exact.graph import MAX_STATES, Graph, explore
from rarejax.exact.stationary import distances
from rarejax.markov.finite import FiniteChain
from rarejax.markov.problem import NEARLY, Problem
from rarejax.markov.questions.deadline import Deadline
from rarejax.markov.questions.hitting import Wrapper

_FIRST_LISTED = 10_000  # states, which take a tenth of a second and are enough for most models
_SIZES = (2**10, 2**14, 2**18, 2**20)  # of a table: few, so that a new capacity rarely compiles
_TOLL = 0.01  # on each jump of a single path
_MOST_JUMPS, _WORK = 4096, 1e8  # of the paths that are summed, and products: a tenth of a second
_DISCOUNT = 4.0  # over the longest of them
NEEDS_LEVEL = (
    "give level, a function of the state that grows toward the event, such as level=lambda x: x "
    "for the event x > 16. It is found automatically only if the event compares some number "
    "with a bound, or the states can be enumerated"
)


class NoLevel(ValueError):
    """No level was given, and none could be found."""


def _fingerprint(numbers: Any) -> Any:
    """A collision gives one state another's level, which biases nothing."""
    return hashing.hash_of(own.astype(np.float32) + np.float32(0.5) for own in numbers)


@struct
class _Table:
    """Levels by the state's slot or, with no hashes, by its index. The first is for unknowns."""

    levels: Any
    hashes: Any = None
    seeds: Any = None

    def __call__(self, state: PyTree) -> Array:
        place = state
        if self.hashes is not None:
            slot = hashing.slot_of(own := _fingerprint(rows.numbers(state)), self.seeds)
            place = jnp.where(take(jnp.asarray(self.hashes), slot) == own, slot, -1)
        return jnp.asarray(self.levels).at[place + 1].get(**IN_RANGE)


def level_from_graph(
    problem: Problem, bars: tuple[float, ...], routes: int, killing: float = 0.0, idle: bool = False
) -> _Table | None:
    """A level with a coordinate for each bar, toward the states where a visit earns that much.

    `routes` counts those of the event's margins. If it has some, they serve instead unless the
    first few states are enough: all of them, if there is a second route that a part may hide.
    All are needed too if the state has `idle` numbers, such as counts, which would soon take the
    particles beyond a part. `killing` is that of a `Deadline`.
    """
    whole_only = routes > 1 or routes and idle
    model, stop = problem.model, None
    if isinstance(model, Deadline):
        model, stop = model.inner, model.ends.won
    for limit in (_FIRST_LISTED, MAX_STATES):
        graph = explore(model, stop, limit, truncate=True)
        earnings = np.abs(graph.evaluate("event", problem.event)) * graph.holding
        targets = [earnings > NEARLY * bar for bar in bars]
        earns = targets[-1]
        # An endless model is listed only until well past the first states of the event.
        if graph.complete or (not whole_only and earns[: len(earns) // 4].any()):
            break
        if routes:
            return None
    if not (graph.complete or earns.any()):
        raise NoLevel(f"the event is not among the first {limit:,} states, so {NEEDS_LEVEL}")
    losses = np.log1p(killing * graph.holding) if model.continuous else killing * graph.holding
    if stop is not None:
        losses[1:][graph.evaluate("before", problem.model.ends.over)[1:] != 0] = np.inf
    summed = hasattr(problem.model, "ends")
    levels = np.stack([-_costs(graph, own, losses, summed) for own in targets], axis=1)
    return _tabulate(graph, levels)


def _costs(graph: Graph, earns: np.ndarray, losses: np.ndarray, summed: bool) -> np.ndarray:
    """`losses` are the logarithms of what a visit to each state divides the weight by."""
    from scipy import sparse

    jumps = graph.chances.tocoo()
    moves = jumps.row != jumps.col
    sources, targets, chances = jumps.row[moves], jumps.col[moves], jumps.data[moves]
    # Waiting in a state costs only its losses, and each jump a little, so that none is free.
    leaving = np.bincount(sources, chances)[sources] + np.expm1(losses[sources])
    lengths = _TOLL + np.log(leaving / chances)
    costs = distances(sparse.csr_array((lengths, (targets, sources)), shape=jumps.shape), earns)
    if summed:
        steps = sparse.csr_array((np.exp(_TOLL - lengths), (sources, targets)), shape=jumps.shape)
        costs = np.minimum(costs, _summed_costs(steps, earns))
    return np.where(np.isfinite(costs), costs, costs[np.isfinite(costs)].max(initial=0) + 1)


def _summed_costs(steps: Any, earns: np.ndarray) -> np.ndarray:
    """Of all paths up to some length. Each jump is discounted, so that no level is flat."""
    chances, count = earns.astype(float), int(min(_MOST_JUMPS, _WORK / (steps.nnz + 1)))
    for _ in range(count):
        chances = np.where(earns, 1, (1 - _DISCOUNT / count) * (steps @ chances))
    with np.errstate(divide="ignore"):
        return -np.log(chances)


def _tabulate(graph: Graph, levels: np.ndarray) -> _Table:
    model = graph.model.inner if isinstance(graph.model, Wrapper) else graph.model
    if isinstance(model, FiniteChain):
        table = np.tile(levels.min(axis=0), (model.embedded()[0].shape[0] + 1, 1))
        table[graph.states + 1] = levels
        return _Table(table)
    size = next(size for size in _SIZES if size >= len(levels))
    hashes, firsts = np.unique(_fingerprint(rows.flatten(graph.states).T), return_index=True)
    seeds, slots = hashing.assign_slots(hashes, size)
    table = np.tile(levels.min(axis=0), (hashing.SLOTS * size + 1, 1))
    owners = np.zeros(hashing.SLOTS * size, np.uint32)
    table[slots + 1], owners[slots] = levels[firsts], hashes
    return _Table(table, owners, seeds)
