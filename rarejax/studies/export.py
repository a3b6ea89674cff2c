"""Write a sweep's result as netCDF or CSV, and find out beforehand whether that can be done."""

import csv
import io
import itertools
import pathlib
import re
import tempfile
from typing import Any

import numpy as np

from rarejax.core.files import write_atomically
from rarejax.studies.dataset import Row, assemble, field, free_name, to_rows

_VERSION_COLUMN = "format_version"
# What a spreadsheet would turn into a formula, a number, a date, a time or a truth value.
_MISREAD = re.compile(
    r"(\d\d?[ -]?)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(t|ch|il|e|y)?[ -]?\d+|"
    r"\s*([=+\-@'].*|[$€£(]?[.,]?\d[\d\s.,/:\-]*(e[+-]?\d+)?\s*[%)]?|true|false)\s*|[\t\r].*",
    re.IGNORECASE | re.DOTALL,
)


def check_saveable(axes: dict[str, list[Any]], out: pathlib.Path) -> None:
    """Refuse a file or a grid that the finished sweep could not be written to, or not whole."""
    import xarray

    if out.suffix.lower() not in (".nc", ".csv"):
        raise ValueError(f"out must end in .nc (netCDF) or .csv, got {out}")
    if out.is_dir():
        raise ValueError(f"out must name a file, but {out} is a folder")
    if out.suffix.lower() == ".csv":
        if _VERSION_COLUMN in axes:
            raise ValueError(f"{_VERSION_COLUMN} is a column of every .csv: rename that parameter")
        return
    for name, values in axes.items():
        alone = assemble([{"error": ""}] * len(values), {name: values}, {})
        numeric = all(isinstance(x, int | float) for x in values)
        with tempfile.TemporaryDirectory() as folder:
            try:
                _write_netcdf(alone, file := pathlib.Path(folder, "trial.nc"))
                back = xarray.load_dataset(file)[name].values.tolist()
                wanted = values if numeric else alone[name].values.tolist()
                whole = all(a == b or a != a for a, b in zip(wanted, back, strict=True))
                whole &= len(set(back)) == len(back)
            except (ValueError, TypeError, OverflowError, LookupError, OSError):
                whole = False
        if not whole:
            raise ValueError(
                f"netCDF cannot hold the grid's {name!r} = {values} exactly: give it a plain name "
                "and values of one kind that fit in 64 bits, or save to a .csv"
            )


def export(dataset: Any, axes: dict[str, list[Any]], rows: list[Row], out: pathlib.Path) -> None:
    """Write netCDF or CSV, by the file's ending. `dataset` was assembled of `axes` and `rows`."""
    if out.suffix.lower() == ".csv":
        write_atomically(out, lambda draft: draft.write_bytes(_as_csv(dataset, axes, rows)))
    else:
        write_atomically(out, lambda draft: _write_netcdf(dataset, draft))


def _printable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode().replace("\0", "\\x00")


def _write_netcdf(dataset: Any, path: pathlib.Path) -> None:
    """In version 3, which every reader opens, unless a name or an integer needs version 4."""
    dataset, taken = dataset.copy(), {*dataset.variables, *dataset.dims}
    for name in [own for own in dataset.data_vars if dataset[own].dtype == object]:
        dataset[name].data = np.vectorize(_printable, otypes=[object])(dataset[name].data)
    for name in [own for own in dataset.coords if dataset[own].dtype == object]:
        dataset[name] = dataset[name].values.astype(float)  # integers beyond 64 bits
    for name in sorted(taken - set(dataset.coords)):
        if (plain := _printable(name).replace("/", "_").strip(". ") or "_") != name:
            dataset = dataset.rename({name: free_name(plain, taken)})
    wide = lambda x: x.dtype.kind in "iu" and (x.values.astype(np.int32) != x.values).any()
    simple = all(own.isascii() and own.isidentifier() for own in taken)
    simple &= all(dataset.sizes.values())  # version 3 takes a length of 0 for an unlimited one
    if simple and not any(map(wide, dataset.variables.values())):
        try:
            path.write_bytes(dataset.to_netcdf(engine="scipy"))
            return
        except ValueError:  # a name that version 3 reserves, such as "float"
            pass
    dataset.to_netcdf(path, engine="h5netcdf")


def _cell(value: Any) -> Any:
    """A leading apostrophe is how a spreadsheet is told that a cell is text."""
    if not isinstance(value, str):
        return value
    return _printable("'" * bool(_MISREAD.fullmatch(value)) + value)


def _as_csv(dataset: Any, axes: dict[str, list[Any]], rows: list[Row]) -> bytes:
    table = to_rows(dataset)
    # An array that holds both text and numbers has made text of them all.
    for cells, point, row in zip(table, itertools.product(*axes.values()), rows, strict=True):
        given = {field(dataset, name): own for name, own in row.items()}
        given |= dict(zip(axes, point, strict=True))
        is_number = lambda x: isinstance(x, int | float)
        cells |= {k: v for k, v in given.items() if is_number(v) and isinstance(cells[k], str)}
    taken = {*table[0], _VERSION_COLUMN}
    header = [free_name(own, taken) if own == _VERSION_COLUMN else own for own in table[0]]
    text, version = io.StringIO(), dataset.attrs[_VERSION_COLUMN]
    lines = [[*header, _VERSION_COLUMN], *([*cells.values(), version] for cells in table)]
    csv.writer(text).writerows(map(_cell, line) for line in lines)
    # Without the mark, Excel reads the file in the local code page.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")
