"""The chance of a set within a time, from sums of positive numbers alone.

A continuous chain is a discrete one that is stepped at the ticks of a Poisson clock. Few ticks are
taken one by one. For very many, the matrix of a short time is squared again and again.
"""

import math
import operator
from typing import Any

import numpy as np

from rarejax.exact.graph import Graph, TooLarge, explore, too_many
from rarejax.markov.model import Model
from rarejax.markov.questions.hitting import Ends

_FIRST, _GROWTH = 4000, 4  # states that are listed at first, and the factor on them after that
_LOST = 1e-11  # of the answer, which the ticks and the states that are left out may hold
_MOST_WORK = 5e10  # products in sparse steps, which take about a minute
_CALL, _DENSE = 5000, 0.02  # as many of them as a step's overhead, and as a dense product takes
_MOST_DENSE = 5000  # states, whose three matrices take 600 MB
_TERMS = 40  # of the series for a short time. There are more such times than states to cross
_LOG_TINY = math.log(1e-280)  # of a chance that underflow may have had a part in
_LOG_NOTHING = -1e5  # of the weight of a number of ticks, at which a sum that is still 0 is ended


def log_chance_within(model: Model, ends: Ends, within: float, max_states: int) -> float:
    """More states are listed until next to nothing gets beyond them in time."""
    limit = min(_FIRST, max_states)
    while True:
        graph = explore(model, ends.over, limit, truncate=True, leave_first=ends.leave_first)
        won = graph.evaluate("target", ends.won) != 0
        if won[0] or not within or graph.complete and not won.any():
            return 0.0 if won[0] else -math.inf
        lost = graph.evaluate("before", ends.over) != 0
        matrix, rate = _ticks(graph, won, lost)
        hit, beyond = _chances(matrix, rate * within, model.continuous, _Plain)
        if max(hit, beyond) < _LOG_TINY:
            hit, beyond = _chances(matrix, rate * within, model.continuous, _Logarithms)
        if beyond <= math.log(_LOST) + hit:
            return min(hit, 0.0)
        if limit == max_states:
            raise too_many(max_states)
        limit = min(_GROWTH * limit, max_states)


def _ticks(graph: Graph, won: np.ndarray, lost: np.ndarray) -> tuple[Any, float]:
    """The chances of one tick, and the rate of the ticks.

    The last three states keep what has failed, what has reached the target and what has gone beyond
    the list.
    """
    from scipy import sparse

    going = np.diff(graph.chances.indptr) > 0
    count, jumps = going.sum(), graph.chances[going].tocoo()
    merged = np.select([going, won, lost], [np.cumsum(going) - 1, count + 1, count], count + 2)
    moves = merged[jumps.col] != jumps.row
    sources, targets = jumps.row[moves], merged[jumps.col[moves]]
    rates = jumps.data[moves] / graph.holding[going][sources]
    out = np.bincount(sources, rates, count + 3)
    if graph.model.continuous:
        rate = 1.01 * out.max() or 1.0  # so that no chance of staying is a small difference
        stays = 1 - out / rate
    else:
        rate = 1.0
        stays = np.append(np.bincount(jumps.row[~moves], jumps.data[~moves], count), [1] * 3)
    leaving = sparse.csr_array((rates / rate, (sources, targets)), shape=(count + 3,) * 2)
    return sparse.csr_array(leaving + sparse.diags_array(stays)), rate


class _Plain:
    """Arithmetic on chances as they are. A matrix on the left of `product` may be sparse."""

    cost = _DENSE
    of, add, times, over, product = np.asarray, np.add, np.multiply, np.divide, operator.matmul
    of_log, log = np.exp, np.log


class _Logarithms:
    """The same on their logarithms, for chances that no float holds. It is far slower."""

    cost = 10.0
    of, add, times, over = np.log, np.logaddexp, np.add, np.subtract
    of_log = log = np.asarray

    @staticmethod
    def product(left: Any, right: np.ndarray) -> np.ndarray:
        if isinstance(left, np.ndarray):
            if left.ndim == 1:
                return np.logaddexp.reduce(left[:, None] + right, axis=0)
            return np.stack([_Logarithms.product(row, right) for row in left])
        terms = (np.log(left.data) + right[left.indices].T).T
        sums, filled = np.full((left.shape[0], *right.shape[1:]), -np.inf), np.diff(left.indptr) > 0
        sums[filled] = np.logaddexp.reduceat(terms, left.indptr[:-1][filled])
        return sums


def _chances(matrix: Any, ticks: float, poisson: bool, numbers: Any) -> list[float]:
    """The logarithms of those of the last two states after so many ticks, or so many on average."""
    size = matrix.shape[0]
    one_by_one = (ticks + 10 * math.sqrt(ticks)) * (matrix.nnz * max(numbers.cost, 1) + _CALL)
    squarings = math.log2(ticks + 1) + 1
    dense = squarings * size**3 * numbers.cost
    if min(one_by_one, dense if size <= _MOST_DENSE else math.inf) > _MOST_WORK:
        raise TooLarge(
            f"the time is too long for the exact solver: {size:,} states would take "
            f"{ticks:.1e} steps. Use rj.hitting_probability"
        )
    few = one_by_one < dense or size > _MOST_DENSE or ticks < size
    with np.errstate(divide="ignore"):
        start = numbers.of(np.eye(1, size)[0])
        law = (_one_by_one if few else _by_squaring)(start, matrix, ticks, poisson, numbers)
        return list(numbers.log(law[-2:]).tolist())


def _one_by_one(law: np.ndarray, matrix: Any, ticks: float, poisson: bool, numbers: Any) -> Any:
    transposed, total, tick = matrix.T.tocsr(), numbers.of(np.zeros(2)), 0
    while poisson or tick < ticks:
        law, tick = numbers.product(transposed, law), tick + 1
        if poisson:
            log_weight = tick * math.log(ticks) - ticks - math.lgamma(tick + 1)
            total = numbers.add(total, numbers.times(numbers.of_log(log_weight), law[-2:]))
            # Past their mode, the weights fall faster than a geometric series.
            if tick > ticks:
                rest = numbers.of_log(log_weight + math.log(tick / (tick - ticks) / _LOST))
                if rest <= total.max() or log_weight < _LOG_NOTHING:
                    return total
    return law


def _by_squaring(law: np.ndarray, matrix: Any, ticks: float, poisson: bool, numbers: Any) -> Any:
    count, power = int(ticks), numbers.of(matrix.toarray())
    if poisson:
        count = 2 ** math.ceil(math.log2(ticks))
        power = _short_time(matrix, ticks / count, numbers)
    while count:
        law = numbers.product(law, power) if count & 1 else law
        if count := count >> 1:
            # Rounding in the sums of the rows would double with each squaring.
            power = _normalised(numbers.product(power, power), numbers)
    return law


def _normalised(matrix: np.ndarray, numbers: Any) -> np.ndarray:
    return numbers.over(matrix, numbers.add.reduce(matrix, axis=1, keepdims=True))


def _short_time(matrix: Any, ticks: float, numbers: Any) -> np.ndarray:
    """The chances after a Poisson number of ticks, whose mean is at most 1."""
    total = term = numbers.of(np.eye(matrix.shape[0]))
    for count in range(1, _TERMS):
        term = numbers.times(numbers.product(matrix, term), numbers.of(ticks / count))
        total = numbers.add(total, term)
    return _normalised(total, numbers)
