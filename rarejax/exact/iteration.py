"""The stationary law of a chain that is too tightly linked for elimination, with a proved error.

Each round divides the balance equations by the law as it stands, so that a state of 1e-40 counts as
much as the likeliest, and solves them by a Krylov method. The matrix is then that of the chain run
backward. So no weight is further off, relative to itself, than the largest relative imbalance times
the steps that the backward chain takes to the likeliest state. That bound must be small.
"""

from typing import Any

import numpy as np

from rarejax.core.scaled import Scaled

TOLERANCE = 1e-7
"""On every weight, relative to itself."""
_ROUNDS, _SWEEPS = 12, 20  # each round gains some digits, and its sweeps mend the smallest weights
_MOST_WORK = 4e9  # products of one Krylov solve, which take a quarter of a minute
_ROUNDING = 4 * np.finfo(float).eps  # of an imbalance, per square root of the jumps into a state
_LEAST = 1e-290  # a weight that underflow may have had a part in


def iterated_law(chances: Any) -> Scaled | None:
    """Weights in proportion to the stationary law of an irreducible chain, or None."""
    from scipy import sparse

    moves = sparse.csr_array(chances - sparse.diags_array(chances.diagonal()))
    leaving = moves.sum(axis=1)  # and not 1 less the chance of staying, which would lose digits
    inflow = sparse.csr_array(sparse.diags_array(1 / leaving) @ moves.T)
    sweep = _triangle(inflow)
    later, law = sparse.triu(inflow, format="csr"), np.ones(len(leaving))
    worst = np.inf
    for _ in range(_ROUNDS):
        for _ in range(_SWEEPS):
            law = sweep(later @ law)
            law /= law.max()
        if not law.min() > _LEAST:
            return None
        others = np.arange(len(law)) != law.argmax()
        backward = sparse.csr_array(sparse.diags_array(1 / law) @ inflow @ sparse.diags_array(law))
        imbalance = (backward.sum(axis=1) - 1)[others]
        noise = _ROUNDING * np.sqrt(np.diff(backward.indptr).max())
        backward, before, worst = backward[others][:, others], worst, np.abs(imbalance).max()
        if worst < 4 * noise or before / 2 < worst < TOLERANCE:
            break
        # A weight that is far too large is known only to be so, and the next round finds it.
        law[others] *= np.maximum(1 + _solve(backward, imbalance, 1e-8), 1e-6)
    else:
        return None
    steps = _solve(backward, np.ones(len(imbalance)), 1e-2 / np.sqrt(len(imbalance)))
    gained = (steps - backward @ steps).min()  # if positive, steps / gained bounds the true ones
    proved = gained > 0 and (worst + noise) * steps.max() / gained <= TOLERANCE
    mantissa, exponent = np.frexp(law)
    return Scaled(mantissa, exponent.astype(np.int64)) if proved else None


def _triangle(matrix: Any, lower: bool = True) -> Any:
    """The function that solves (1 - a triangle of the matrix) x = b, which only ever adds."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    part = sparse.tril(matrix, -1) if lower else sparse.triu(matrix, 1)
    system = sparse.csc_array(sparse.eye_array(matrix.shape[0]) - part)
    return splu(system, permc_spec="NATURAL", diag_pivot_thresh=0).solve


def _solve(matrix: Any, right: np.ndarray, rtol: float) -> np.ndarray:
    """About the x with x = matrix @ x + right, preconditioned by a sweep each way."""
    from scipy.sparse.linalg import LinearOperator, bicgstab

    down, up, size = _triangle(matrix), _triangle(matrix, lower=False), np.abs(right).max()
    system = LinearOperator(matrix.shape, lambda x: x - matrix @ x, dtype=float)
    sweeps = LinearOperator(matrix.shape, lambda x: up(down(x)), dtype=float)
    most = int(min(_MOST_WORK / (4 * matrix.nnz), 2000))
    with np.errstate(all="ignore"):
        found = bicgstab(system, right / size, rtol=rtol, maxiter=most, M=sweeps)[0]
    return np.nan_to_num(found, posinf=0, neginf=0) * size
