"""The stationary law of a sparse chain, by elimination without subtraction.

Grassmann, Taksar and Heyman's method removes one state at a time and reroutes the flow through it.
It only adds, multiplies and divides positive numbers, so every entry of the answer is right to
rounding, however small. The states are ordered to keep the front (those linked to the removed
ones) narrow. It is held as a dense matrix and updated a block of states at a time.
"""

from typing import Any, NamedTuple

import numpy as np

from rarejax.core.scaled import EMPTY, Scaled
from rarejax.exact.graph import TooLarge

_BLOCK = 64  # states eliminated at once, so that most of the work is matrix products
_MAX_FLOPS = 2e12  # about a minute
_MAX_BYTES = 1.5e9  # which a small notebook machine can spare


class _Block(NamedTuple):
    front: np.ndarray
    inflow: np.ndarray
    """For each removed state, the flow into it from the front, over its own outflow."""


def stationary_law(rates: Any) -> Scaled:
    """Weights in proportion to the stationary law of an irreducible chain."""
    order = _narrow_order(rates)
    rates = rates[order][:, order]
    size = len(order)
    mantissa, exponent = np.zeros(size), np.full(size, EMPTY, np.int64)
    mantissa[-1], exponent[-1] = 1, 0
    for front, inflow in reversed(_eliminate(rates)):
        own, scale = mantissa[front], exponent[front]
        for k in reversed(range(len(inflow))):
            parts, powers = np.frexp(own[k + 1 :] * inflow[k, k + 1 :])
            powers = np.where(parts > 0, powers + scale[k + 1 :], EMPTY)
            scale[k] = powers.max()
            own[k] = np.ldexp(parts, powers - scale[k]).sum()
        mantissa[front], exponent[front] = own, scale
    place = np.argsort(order)
    return Scaled(mantissa[place], exponent[place])


def small_log_laws(rates: np.ndarray) -> np.ndarray:
    """The logarithms of such weights for many small dense matrices, which are in the first axis.

    Where a jump's chance underflows, they are not finite.
    """
    rates, size = rates.copy(), rates.shape[-1]
    outflow, logs = np.ones(rates.shape[:2]), np.zeros(rates.shape[:2])
    with np.errstate(all="ignore"):
        for k in range(size - 1, 0, -1):
            outflow[:, k] = rates[:, k, :k].sum(axis=1)
            onward = rates[:, k, :k] / outflow[:, k, None]
            rates[:, :k, :k] += rates[:, :k, k, None] * onward[:, None, :]
        inflow = np.log(rates) - np.log(outflow)[:, None, :]
        for k in range(1, size):
            logs[:, k] = np.logaddexp.reduce(logs[:, :k] + inflow[:, :k, k], axis=1)
    return logs


def _narrow_order(rates: Any) -> np.ndarray:
    from scipy.sparse import csgraph

    links = (rates + rates.T).tocsr()
    degree = np.diff(links.indptr)
    # A state linked to very many others would make every other one its near neighbour.
    hub = degree > 8 * np.median(degree)
    rest = np.flatnonzero(~hub)
    rest = rest[csgraph.reverse_cuthill_mckee(links[rest][:, rest], symmetric_mode=True)]
    return np.concatenate([rest, np.flatnonzero(hub)])


def _entries(rates: Any) -> np.ndarray:
    """The block at which each state joins the front. Refuses a front that grows too wide."""
    links, size = rates.tocoo(), rates.shape[0]
    first = np.arange(size)
    np.minimum.at(first, links.row, links.col)
    np.minimum.at(first, links.col, links.row)
    joined = np.cumsum(np.bincount(first // _BLOCK))
    widths = (joined - _BLOCK * np.arange(len(joined))).astype(float)
    memory = 8 * (_BLOCK * widths.sum() + 3 * widths.max() ** 2)
    if 2 * _BLOCK * (widths**2).sum() > _MAX_FLOPS or memory > _MAX_BYTES:
        raise TooLarge(
            f"the model's {size:,} states are too tightly linked for the exact solver: "
            f"{widths.max():,.0f} of them would be held at once. Shrink it, or use rj.estimate"
        )
    return first // _BLOCK


def _eliminate(rates: Any) -> list[_Block]:
    size, entries = rates.shape[0], _entries(rates)
    joining = np.argsort(entries, kind="stable")
    bounds = np.searchsorted(entries[joining], np.arange(size // _BLOCK + 2))
    links = rates.tocoo()
    due = np.minimum(links.row, links.col) // _BLOCK
    by_block = np.argsort(due, kind="stable")
    ends = np.searchsorted(due[by_block], np.arange(size // _BLOCK + 2))

    blocks, front, flows = [], np.zeros(0, int), np.zeros((0, 0))
    for number, start in enumerate(range(0, size - 1, _BLOCK)):
        wider = np.union1d(front, joining[bounds[number] : bounds[number + 1]])
        matrix = np.zeros((len(wider),) * 2)
        matrix[np.ix_(*[np.searchsorted(wider, front)] * 2)] = flows
        new = by_block[ends[number] : ends[number + 1]]
        places = np.searchsorted(wider, links.row[new]), np.searchsorted(wider, links.col[new])
        matrix[places] += links.data[new]
        count = min(_BLOCK, size - 1 - start)
        inflow, flows = _remove(matrix, count)
        blocks.append(_Block(wider, inflow))
        front = wider[count:]
    return blocks


def _remove(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Remove the first `count` states. Returns their inflows and the flows among the others."""
    from scipy.linalg import solve_triangular

    # The last column stands for all the other states.
    inner = np.column_stack([matrix[:count, :count], matrix[:count, count:].sum(axis=1)])
    outflow = np.empty(count)
    for k in range(count):
        row = inner[k, k + 1 :]
        outflow[k] = row.sum()
        if outflow[k] < 1e-306:
            raise ValueError("the exact solver underflowed: a jump has a chance below 1e-306")
        row /= outflow[k]
        inner[k + 1 :, k + 1 :] += inner[k + 1 :, k, None] * row
    inner = inner[:, :count]
    # Both triangles are negative off the diagonal, so the solves only ever add.
    solve = lambda a, b: solve_triangular(a, b, lower=True, check_finite=False)
    onward = solve(np.diag(outflow) - np.tril(inner, -1), matrix[:count, count:])
    inward = solve(np.eye(count) - np.triu(inner, 1).T, matrix[count:, :count].T)
    inflow = np.hstack([inner.T, inward]) / outflow[:, None]
    return inflow, matrix[count:, count:] + inward.T @ onward
