import csv
import json

import numpy as np
import pytest
import xarray

import rarejax as rj
from rarejax.cli import main


def read(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    "grid",
    [
        {"n": [10**9, 10**10, 2**62 + 1]},
        {"n": [1, 10**20]},
        {"λ": [0.5, 0.7], "débit": ["μ", "ρ"]},
        {"float": [1], "arrival rate": [True, False]},
    ],
)
def test_grids_come_back_as_they_were(grid, key, tmp_path):
    result = lambda key, **point: {"σ²": 2**60 + 1, "jobs/s": [1.5, 2], "note": "é\udcff"}
    for name in ("a.nc", "a.csv"):
        rj.sweep(result, grid, key=key, out=tmp_path / name)
    saved, rows = xarray.load_dataset(tmp_path / "a.nc"), read(tmp_path / "a.csv")
    for name, values in grid.items():
        assert saved[name].values.tolist() == values and rows[-1][name] == str(values[-1])
    assert saved["σ²"].values.ravel().tolist()[0] == int(rows[0]["σ²"]) == 2**60 + 1
    assert saved["jobs_s"].values.ravel()[:2].tolist() == [1.5, 2]


def test_a_field_that_is_always_empty(key, tmp_path):
    rj.sweep(lambda key, n: {"hits": []}, {"n": [1, 2]}, key=key, out=tmp_path / "a.nc")
    assert xarray.load_dataset(tmp_path / "a.nc").hits.shape == (2, 1, 0)


def test_a_plain_sweep_stays_in_netcdf_3(key, tmp_path):
    rj.sweep(lambda key, n: n, {"n": [1, 2]}, key=key, out=tmp_path / "a.nc")
    assert xarray.load_dataset(tmp_path / "a.nc", engine="scipy").value.sum() == 3


@pytest.mark.parametrize(
    "grid, name",
    [
        ({"a/b": [1]}, "a.nc"),
        ({"n": [10**30 + 1]}, "a.nc"),
        ({"n": [0.5, 2**60 + 1]}, "a.nc"),
        ({"n": [1, "1"]}, "a.nc"),
        ({"format_version": [1]}, "a.csv"),
        ({"n": [1]}, "a.xlsx"),
    ],
)
def test_what_cannot_be_saved_is_refused_before_any_work(grid, name, key, tmp_path):
    calls = []
    with pytest.raises(ValueError, match="netCDF|rename"):
        rj.sweep(lambda key, **point: calls.append(1), grid, key=key, out=tmp_path / name)
    assert not calls and not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["a.nc", "a.csv"])
def test_no_field_is_overwritten(name, key, tmp_path):
    fields = {"error": 1, "error_result": 2, "a": {"b": 3}, "a_b": 4, "x": 5, "x_result": 6}
    fields |= {"seed": 7, "format_version": 8, "v": [9], "v_axis0": 10}
    found = rj.sweep(lambda key, x: fields, {"x": [0]}, key=key, out=tmp_path / name)
    assert found.error.item() == ""
    assert sorted(own.item() for k, own in found.items() if k != "error") == list(range(1, 11))
    if name == "a.csv":
        row = read(tmp_path / name)[0]
        assert (row["format_version"], float(row["format_version_result"])) == ("1", 8)


def test_text_stays_text_and_numbers_stay_numbers(key, tmp_path):
    texts = [
        "=1+1",
        "+2 servers",
        "-10% load",
        "@peak",
        "007",
        "1e5",
        "3/4",
        "TRUE",
        "SEPT2",
        "\tx",
        "'a",
    ]
    grid = {"case": [*texts, "plain", "2 servers", -3]}
    rj.sweep(lambda key, case: {"=v": -1.5, "echo": case}, grid, key=key, out=tmp_path / "a.csv")
    rows, cells = (
        read(tmp_path / "a.csv"),
        [*("'" + own for own in texts), "plain", "2 servers", "-3"],
    )
    assert [row["case"] for row in rows] == [row["echo"] for row in rows] == cells
    assert {row["'=v"] for row in rows} == {"-1.5"}


def test_parameters_named_like_results(tmp_path, capsys):
    (file := tmp_path / "m.py").write_text(
        "import rarejax as rj\n"
        "def build(low=1, value=1, interval=7):\n"
        "    return rj.models.MM1K(low, value, 1)\n"
    )
    flags = ["--low", "1", "3", "--method", "mc", "--json", "--plot", str(tmp_path / "a.png")]
    assert main(["sweep", f"{file}:build", *flags]) == 0
    row = json.loads(capsys.readouterr().out)["rows"][1]
    assert (row["low"], row["value"], row["interval"]) == (3, 1, 7)
    np.testing.assert_allclose([row["value_result"], *row["interval_result"]], 0.75, rtol=0.02)
