"""Read a matrix as people write it: labelled, rounded, or with the last entry left to Python."""

import decimal
import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

_TOLERANCE = 1e-6  # a row written in float32 still adds up
_REMARKABLE = 2e-3  # a row that misses by more is rounded coarsely enough to change an answer
_MOST_ROUNDED = 10_000  # entries of a row, whose digits are read one by one
_REMEDY = ". If that is rounding, give more digits, or work one entry out from the others"


def chances(given: Any, name: str = "a transition matrix") -> Any:
    """A sparse matrix of probabilities whose rows sum to 1."""
    matrix = _square(name, given)
    _refuse_negative(name, matrix, "anywhere")
    sums = matrix.sum(axis=1)
    _check_rows(name, matrix, 1, np.ones(len(sums)))
    rounded = np.repeat(np.abs(sums - 1) > _TOLERANCE, np.diff(matrix.indptr))
    matrix.data[rounded] /= np.repeat(sums, np.diff(matrix.indptr))[rounded]
    return matrix


def rates(given: Any, name: str = "a generator") -> Any:
    """The sparse matrix of a generator's rates, without its diagonal."""
    from scipy import sparse

    matrix = _square(name, given)
    moves = sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))
    _refuse_negative(name, moves, "off the diagonal")
    _check_rows(name, matrix, 0, moves.sum(axis=1))
    return moves


def _label(label: Any) -> str:
    """One spelling. A file's header is read as text, and its first column as numbers."""
    return str(label).strip().casefold().removesuffix(".0")


def aligned(name: str, table: Any) -> Any:
    """A pandas or xarray table with its columns in the order of its rows. Others pass unchanged."""
    if isinstance(table, Mapping):
        raise TypeError(f"{name} must be a matrix, got a dict: pandas.DataFrame can make one of it")
    if hasattr(table, "to_pandas") and table.ndim == 2:
        table = table.to_pandas()
    if not hasattr(table, "columns") or not hasattr(table, "index"):
        return table
    rows, columns = (list(map(_label, own)) for own in (table.index, table.columns))
    if len(rows) > 1 and not {*rows} & {*columns}:  # as "from up" and "to up"
        for own in (rows, columns):
            prefix = "" if own[0].isdigit() else os.path.commonprefix(own)
            own[:] = [label.removeprefix(prefix) for label in own]
    if sorted(map(str, table.index)) == sorted(map(str, table.columns)):  # "a" may differ from "A"
        rows, columns = (list(map(str, own)) for own in (table.index, table.columns))
    values = np.asarray(table)
    if sorted(rows) == sorted(columns) and len(set(rows)) == len(rows):
        place = {label: i for i, label in enumerate(columns)}
        return values[:, [place[label] for label in rows]]
    unlabelled = [str(i) for i in range(len(rows))] in (rows, columns)
    if rows == columns or (len(rows) == len(columns) and (unlabelled or not {*rows} & {*columns})):
        return values
    raise ValueError(
        f"{name} must be square, with the same labels on its rows and its columns, but only one "
        f"side has {sorted({*rows} ^ {*columns})}"
    )


def _square(name: str, given: Any) -> Any:
    from scipy import sparse

    given = aligned(name, given)
    matrix = given if sparse.issparse(given) else np.asarray(given, float)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise ValueError(f"{name} must be a square matrix, got shape {matrix.shape}")
    matrix = sparse.csr_array(matrix, dtype=float, copy=True)
    matrix.sum_duplicates()
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{name} must be finite, but this one holds NaN or infinity")
    # 1 - 0.8 - 0.2 is -6e-17, and means 0.
    precision = np.finfo(np.float32 if getattr(given, "dtype", None) == np.float32 else float).eps
    scale = np.repeat(abs(matrix).sum(axis=1), np.diff(matrix.indptr))
    matrix.data[(matrix.data < 0) & (matrix.data > -8 * precision * scale)] = 0
    return matrix


def _refuse_negative(name: str, matrix: Any, where: str) -> None:
    entries = matrix.tocoo()
    if (entries.data < 0).any():
        i = entries.data.argmin()
        raise ValueError(
            f"{name} must not be negative {where}, "
            f"but entry ({entries.row[i]}, {entries.col[i]}) is {entries.data[i]}"
        )


def _rounding(entries: np.ndarray) -> float:
    """How far the entries may be from what they were rounded from. 0.5 and 0.03 count as exact."""
    slack = 0.0
    for entry in entries[:_MOST_ROUNDED].tolist():
        _, digits, exponent = decimal.Decimal(f"{entry:.7g}").as_tuple()
        if len(digits) > 1 and int(exponent) < -1:
            slack += 10.0 ** int(exponent) / 2
    return slack


def _check_rows(name: str, matrix: Any, wanted: int, scale: np.ndarray) -> None:
    sums = matrix.sum(axis=1)
    misses = np.abs(sums - wanted)
    for row in np.flatnonzero(misses > _TOLERANCE * scale):
        entries = matrix.data[matrix.indptr[row] : matrix.indptr[row + 1]]
        if misses[row] >= 0.999 * _rounding(entries):
            across = np.abs(matrix.sum(axis=0) - wanted) <= _REMARKABLE * np.abs(matrix).sum(axis=0)
            raise ValueError(
                f"each row of {name} must sum to {wanted}, but row {row} sums to {sums[row]:.9g}"
                + (". Its columns do, so give its transpose" if across.all() else _REMEDY)
            )
    if (coarse := misses > _REMARKABLE * scale).any():
        warnings.warn(
            f"row {coarse.argmax()} of {name} sums to {sums[coarse.argmax()]:.9g}, which is taken "
            f"for rounding and made {wanted}. A rare event may need more digits",
            stacklevel=4,
        )
