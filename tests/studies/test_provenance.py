import json
import pathlib
import shutil
import types

import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from scipy import interpolate, sparse

import rarejax as rj
from rarejax.cli import main
from rarejax.studies import provenance

HERE = pathlib.Path(__file__).parent


class Config:
    load = 0.5

    def twice(self):
        return 2 * self.load


def holders():
    """Each holds a load of 0.5, with a way to read it and a way to change it."""
    space, module, own = types.SimpleNamespace(load=0.5), types.ModuleType("site_data"), Config()
    module.load, kind = 0.5, type("Kind", (), {"load": 0.5})
    matrix, table = sparse.csr_array([[0.5]]), pandas.DataFrame({"load": [0.5]})
    array, curve = np.full(100, 0.5), interpolate.CubicSpline([0, 1], [0.5, 0.5])
    return {
        "namespace": (lambda: space.load, lambda: setattr(space, "load", 0.9)),
        "module": (lambda: module.load, lambda: setattr(module, "load", 0.9)),
        "getattr": (lambda: getattr(module, "load", 0), lambda: setattr(module, "load", 0.9)),
        "curve": (lambda: float(curve(0)), lambda: curve.c[-1].fill(0.9)),
        "class": (lambda: kind.load, lambda: setattr(kind, "load", 0.9)),
        "method": (lambda: own.twice() / 2, lambda: setattr(own, "load", 0.9)),
        "sparse": (lambda: matrix[0, 0], lambda: matrix.data.fill(0.9)),
        "table": (lambda: table.load[0], lambda: table.update({"load": [0.9]})),
        "array": (lambda: (jnp.ones(()) * array)[7], lambda: array.fill(0.9)),
    }


def queue(read):
    rates = lambda p, x: jnp.array([read() * (x < 2), x > 0])
    return rj.JumpProcess(0, [1, -1], rates), lambda x: x == 2


@pytest.mark.parametrize("name", holders())
def test_a_changed_value_is_not_served_stale_code(name, key, agrees):
    read, change = holders()[name]
    question = queue(read)
    for load in (0.5, 0.9):
        truth = load**2 / (1 + load + load**2)
        agrees(rj.estimate(*question, key=key, method="mc", rtol=0.1), truth)
        assert rj.exact.stationary_mean(*question) == pytest.approx(truth)
        change()


@pytest.mark.parametrize("name", holders())
@pytest.mark.parametrize("kind", ["model", "model after an upgrade", "function"])
def test_a_changed_value_does_not_resume(name, kind, key, tmp_path, monkeypatch):
    read, change = holders()[name]
    target = (lambda key, a, **_: read()) if kind == "function" else lambda a: queue(read)
    run = lambda: rj.sweep(
        target, {"a": [1]}, key=key, out=tmp_path / "a.nc", method="mc", rtol=0.1
    )
    first = run()
    if "upgrade" in kind:
        monkeypatch.setattr(provenance, "_tracer", lambda: "a later one")
    assert run().identical(first)
    change()
    with pytest.raises(ValueError, match="other settings"):
        run()


def test_a_trace_sees_what_no_reading_of_the_code_can(key, tmp_path):
    (file := tmp_path / "load").write_text("0.5")
    target = lambda a: queue(lambda: float(file.read_text()))
    run = lambda: rj.sweep(
        target, {"a": [1]}, key=key, out=tmp_path / "a.nc", method="mc", rtol=0.1
    )
    run()
    file.write_text("0.9")
    with pytest.raises(ValueError, match="has changed"):
        run()


def test_a_count_of_calls_is_no_change(key, tmp_path):
    calls = types.SimpleNamespace(count=0)

    def target(key, a):
        calls.count += 1
        return a

    for _ in range(2):
        rj.sweep(target, {"a": [1, 2]}, key=key, out=tmp_path / "a.nc")
    assert calls.count == 2


@pytest.mark.parametrize("folder", ["version_1_half", "version_1_with_provenance"])
def test_half_finished_sweeps_resume(folder, key, tmp_path, capsys):
    shutil.copytree(HERE / folder, tmp_path, dirs_exist_ok=True)
    file = HERE / "released_targets.py"
    saved = lambda name: [
        row["value"]
        for row in json.loads((tmp_path / f"{name}.parts/chunk-000000.json").read_text())[
            "content"
        ]["rows"]
    ]
    before = saved("python.csv"), saved("command.nc")

    names = {"__name__": "released_targets"}
    exec(compile(file.read_text(), file, "exec"), names)
    out = tmp_path / "python.csv"
    found = rj.sweep(names["build"], {"number": range(34)}, key=key, rtol=0.1, method="mc", out=out)
    assert found.value[:32, 0].values.tolist() == before[0]
    assert found.value[32:, 0].values == pytest.approx([1 / 4, 1 / 15], rel=0.02)

    flags = "--seeds 34 --method mc --json --out".split()  # noqa: SIM905
    assert main(["sweep", f"{file}:queue", *flags, str(tmp_path / "command.nc")]) == 0
    values = [row["value"] for row in json.loads(capsys.readouterr().out)["rows"]]
    assert values[:32] == before[1] and values[32:] == pytest.approx([1 / 15] * 2, rel=0.02)
