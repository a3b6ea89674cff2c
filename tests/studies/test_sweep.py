import csv
import errno
import json
import os
import pathlib
import shutil
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
import xarray

import rarejax as rj

GRID = {"x": range(100)}


def noisy(key, x, scale=1.0):
    if x == 7:
        raise ValueError("seven")
    return {"value": x + scale * jax.random.uniform(key), "pair": np.array([x, -x])}


def sweep(key, **options):
    with pytest.warns(rj.ConvergenceWarning, match="1 of 100 points failed"):
        return rj.sweep(noisy, GRID, key=key, **options)


def test_estimates_on_a_grid(key):
    grid = {"arrival_rate": [0.5, 0.7], "capacity": [5, 30]}
    found = rj.sweep(rj.models.MM1K, grid, key=key, seeds=2, rtol=0.1)
    load, capacity = found.arrival_rate, found.capacity
    exact = (1 - load) * load**capacity / (1 - load ** (capacity + 1))
    assert found.converged.all() and (abs(found.value - exact) < 4 * found.stderr).all()
    assert (
        found.value.dims == ("arrival_rate", "capacity", "seed")
        and found.attrs["jax_version"] == jax.__version__
    )
    alone = rj.sweep(rj.models.MM1K, {"capacity": 30, "arrival_rate": 0.7}, key=key, rtol=0.1)
    assert alone.value.item() == found.value[1, 1, 0] != found.value[1, 1, 1]
    assert len(rj.plots.sweep(found).containers) == 2


def test_a_learner(key):
    learn = lambda key, steps: rj.learners.reasa(
        rj.models.random_mdp(), key=key, steps=steps, runs=16
    )
    with pytest.warns(rj.ConvergenceWarning, match="1 of 2 points cannot be trusted"):
        found = rj.sweep(learn, {"steps": [10, 10_000]}, key=key)
    assert (
        found.value.shape == (2, 1, 16) and found.value[0].mean() < 20 < 34 < found.value[1].mean()
    )


@pytest.mark.parametrize("name", ["a.nc", "a.csv"])
def test_files_and_a_failed_point(name, key, tmp_path):
    found = sweep(key, out=tmp_path / name)
    assert found.error[7] == "ValueError: seven" and np.isnan(found.value).sum() == 1
    if name == "a.nc":
        xarray.testing.assert_identical(xarray.load_dataset(tmp_path / name), found)
    else:
        assert float(list(csv.DictReader((tmp_path / name).open()))[9]["value"]) == found.value[9]


def test_other_settings_never_mix(key, tmp_path):
    sweep(key, out=(out := tmp_path / "a.nc"))
    before = out.read_bytes()
    for target, seed, options in [
        (noisy, 1, {}),
        (noisy, 0, {"scale": 2}),
        (lambda key, x: x, 0, {}),
    ]:
        with pytest.raises(ValueError, match="other settings"):
            rj.sweep(target, GRID, key=jax.random.key(seed), out=out, **options)
    shutil.rmtree(tmp_path / "a.nc.parts")
    with pytest.raises(ValueError, match="choose another name"):
        rj.sweep(noisy, GRID, key=key, out=out)
    assert out.read_bytes() == before


def test_a_full_disk_and_a_damaged_chunk_lose_nothing(key, tmp_path, monkeypatch):
    out, parts = tmp_path / "a.nc", tmp_path / "a.nc.parts"

    def fsync(descriptor):
        if len(list(parts.glob("chunk*"))) == 2:
            raise OSError(errno.ENOSPC, "No space left on device")

    with (
        monkeypatch.context() as patch,
        pytest.raises(OSError, match="chunk-000002.json: No space"),
    ):
        patch.setattr(os, "fsync", fsync)
        rj.sweep(noisy, GRID, key=key, out=out)
    damaged, kept = sorted(parts.glob("chunk*"))
    damaged.write_text(damaged.read_text().replace("seven", "eight"))
    with pytest.raises(ValueError, match="chunk-000000.json is damaged"):
        rj.sweep(noisy, GRID, key=key, out=out)
    damaged.unlink()
    written = kept.stat().st_mtime_ns
    xarray.testing.assert_equal(sweep(key, out=out), sweep(key))
    assert kept.stat().st_mtime_ns == written


def test_version_1_still_resumes(key, tmp_path):
    shutil.copytree(pathlib.Path(__file__).with_name("version_1.nc.parts"), tmp_path / "a.nc.parts")
    found = rj.sweep(rj.models.MM1K, {"capacity": [3]}, key=key, rtol=0.1, out=tmp_path / "a.nc")
    saved = json.loads((tmp_path / "a.nc.parts/chunk-000000.json").read_text())["content"]["rows"][
        0
    ]
    assert found.seconds.item() == saved["seconds"] and found.value.item() == saved["value"]


def test_unknown_names_are_refused_before_any_work(key):
    with pytest.raises(TypeError, match="capcity"):
        rj.sweep(rj.models.MM1K, {"capcity": [3]}, key=key)


SCRIPT = """
import os, signal, sys, jax
out, mode = sys.argv[1:3]
if mode == "process":
    address, index = sys.argv[3], int(sys.argv[4])
    jax.distributed.initialize(
        address, 2, index, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
jax.config.update("jax_num_cpu_devices", 4) if "devices" in mode else None
import rarejax as rj
from rarejax.engine.serving.hardware import as_accelerator

def queue(capacity):
    if capacity == 34 and sys.argv[2] == "killed":
        os.kill(os.getpid(), signal.SIGKILL)
    return rj.models.MM1K(0.6, 1.0, 20 + capacity % 3)

grid = {"capacity": range(36)}
options = {"method": "ensemble", "rtol": 0.3}
if "accelerator" in mode:
    grid, options = {"capacity": range(3)}, options | {"batch": 2, "resample_every": 4}
with as_accelerator("accelerator" in mode):
    rj.sweep(queue, grid, key=jax.random.key(0), out=out, **options)
"""


@pytest.mark.long
def test_a_kill_four_devices_and_two_processes_change_no_number(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    start = lambda name, *more: subprocess.Popen(
        [sys.executable, script, tmp_path / f"{name}.nc", *more]
    )
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    assert (
        start("killed", "killed").wait(300) == -9
        and len(list(tmp_path.glob("killed*/chunk*"))) == 1
    )
    for batch in (
        lambda: [start("alone", "plain"), start("killed", "plain"), start("devices", "devices")],
        lambda: [start("processes", "process", address, index) for index in "01"],
        lambda: [start("one", "accelerator"), start("four", "accelerator devices")],
    ):
        assert not any([process.wait(300) for process in batch()])
    values = lambda name: xarray.load_dataset(tmp_path / f"{name}.nc").value
    for name in ("killed", "devices", "processes"):
        xarray.testing.assert_equal(values(name), values("alone"))
    xarray.testing.assert_allclose(values("four"), values("one"), rtol=1e-5, atol=0)


LATE = """
import sys, time, jax
address, index = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(
    address, 2, index, coordinator_bind_address=address, cluster_detection_method="deactivate"
)
import rarejax as rj

jax.devices()
time.sleep(40 * index)
found = rj.sweep(lambda key, n: n, {"n": range(4)}, key=jax.random.key(0))
assert found.value.values.ravel().tolist() == [0, 1, 2, 3]
"""


@pytest.mark.slow
def test_two_processes_that_start_40_seconds_apart():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = [subprocess.Popen([sys.executable, "-c", LATE, address, index]) for index in "01"]
    assert not any([process.wait(300) for process in processes])
