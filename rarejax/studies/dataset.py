"""Rows of results as an xarray Dataset, and that as a file."""

import csv
import dataclasses
import importlib.metadata
import itertools
import json
import pathlib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from rarejax._version import __version__
from rarejax.core.files import write_atomically
from rarejax.core.result import Estimate
from rarejax.core.training import Training
from rarejax.learners.evaluation import Evaluation
from rarejax.learners.runs import flatten_rows

Row = dict[str, Any]
_KEPT = {
    Estimate: "value log10 stderr steps method converged warnings seconds",
    Training: "reward steps method warnings seconds",
    Evaluation: "value proposal steps method warnings seconds",
}


def as_row(result: Any) -> Row:
    """The fields of any result, as plain numbers, strings and nested lists."""
    if type(result) in _KEPT:
        fields = {name: getattr(result, name) for name in _KEPT[type(result)].split()}
        fields["warnings"] = "\n".join(result.warnings)
        if isinstance(result, Estimate):
            fields |= {"low": result.interval[0], "high": result.interval[1]}
        if isinstance(result, Training):
            fields["params"] = flatten_rows(result.params)
    elif (
        isinstance(result, Mapping)
        or hasattr(result, "_asdict")
        or dataclasses.is_dataclass(result)
    ):
        fields = (
            result._asdict() if hasattr(result, "_asdict") else getattr(result, "__dict__", result)
        )
    else:
        fields = {"value": result}
    row = {}
    for path, leaf in jax.tree_util.tree_leaves_with_path(
        dict(fields), is_leaf=lambda x: isinstance(x, list)
    ):
        if np.asarray(leaf).dtype.kind not in "biufU":
            raise TypeError(
                f"a result must hold numbers, arrays and strings, but it holds {leaf!r}"
            )
        row[jax.tree_util.keystr(path, simple=True, separator="_")] = np.asarray(leaf).tolist()
    return row


def _column(values: list[Any]) -> np.ndarray:
    """One field of all rows. Where it is missing or short it is NaN, False or empty."""
    arrays = {i: np.asarray(own) for i, own in enumerate(values) if own is not None}
    kinds, depth = (
        {own.dtype.kind for own in arrays.values()},
        max(own.ndim for own in arrays.values()),
    )
    if "U" in kinds:
        return np.array(["" if own is None else str(own) for own in values], object)
    arrays = {i: own.reshape(own.shape + (1,) * (depth - own.ndim)) for i, own in arrays.items()}
    shape = np.max([own.shape for own in arrays.values()], axis=0).astype(int)
    column = np.full((len(values), *shape), False if kinds == {"b"} else np.nan)
    for i, own in arrays.items():
        index: Any = (i, *map(slice, own.shape))
        column[index] = own
    return column


def attributes(settings: dict[str, Any], words: Any) -> dict[str, Any]:
    """What a study carries besides its numbers."""
    versions = {
        f"{name}_version": importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")
    }
    seed = str(int(words[0]) << 32 | int(words[1]))
    return {
        "settings": json.dumps(settings),
        "seed": seed,
        "rarejax_version": __version__,
        **versions,
    }


def assemble(rows: list[Row], axes: dict[str, list[Any]], attrs: dict[str, Any]) -> Any:
    """A Dataset with a dimension for each axis. The rows run through the last axis first."""
    import xarray

    shape, variables = [len(own) for own in axes.values()], {}
    for name in dict.fromkeys(itertools.chain.from_iterable(rows)):
        column = _column([row.get(name) for row in rows])
        extra = [f"{name}_axis{i}" for i in range(column.ndim - 1)]
        variables[name + "_" * (name in axes) + "result" * (name in axes)] = (
            [*axes, *extra],
            column.reshape(*shape, *column.shape[1:]),
        )
    plain = lambda own: (
        own
        if all(np.isscalar(x) for x in own)
        else [x if isinstance(x, str) else json.dumps(x) for x in own]
    )
    return xarray.Dataset(variables, {name: plain(own) for name, own in axes.items()}, attrs)


def to_rows(dataset: Any) -> list[Row]:
    """One dict for each point, with its coordinates first."""
    axes = [name for name in next(iter(dataset.data_vars.values())).dims if name in dataset.coords]
    points = list(itertools.product(*(dataset[name].values.tolist() for name in axes)))
    columns = {
        name: own.values.reshape(len(points), *own.shape[len(axes) :]).tolist()
        for name, own in dataset.items()
    }
    return [
        dict(zip(axes, point, strict=True)) | {name: own[i] for name, own in columns.items()}
        for i, point in enumerate(points)
    ]


def export(dataset: Any, out: pathlib.Path) -> None:
    """Write netCDF or CSV, by the file's ending."""

    def write_csv(draft: pathlib.Path) -> None:
        rows = [
            row | {"format_version": dataset.attrs["format_version"]} for row in to_rows(dataset)
        ]
        with draft.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)

    write_netcdf = lambda draft: draft.write_bytes(dataset.to_netcdf(engine="scipy"))
    write_atomically(out, write_csv if out.suffix.lower() == ".csv" else write_netcdf)
