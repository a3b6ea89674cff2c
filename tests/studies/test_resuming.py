"""What a sweep keeps, what it tries again and what it refuses, for a target that takes `key`."""

import contextlib
import functools
import pathlib
import signal
import sqlite3
import subprocess
import sys
import threading
import time

import filelock
import h5py
import numpy as np
import pytest

import rarejax as rj
from rarejax.studies import provenance

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::rarejax.ConvergenceWarning")


@pytest.fixture
def sweep(key, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda target, size=3: rj.sweep(target, {"n": range(size)}, key=key, out="a.csv")


def write_hdf5(load):
    with h5py.File("load.h5", "w") as file:
        file["load"] = load


def read_hdf5(key, n):
    with h5py.File("load.h5") as file:
        return file["load"][()]


def write_table(load):
    with contextlib.closing(sqlite3.connect("load.db")) as base:
        base.executescript(f"drop table if exists t; create table t as select {load}")


def read_table(key, n):
    with contextlib.closing(sqlite3.connect(f"{'load'}.db".lower())) as base:
        return base.execute("select * from t").fetchone()[0]


def write_texts(last):
    for n, load in enumerate([0.1, 0.2, last]):
        pathlib.Path(f"load{n}.txt").write_text(str(load))


def read_text(key, n):
    with open("calls.txt", "a") as log:
        print(n, file=log)
    return float(np.loadtxt(f"load{n}.txt"))


def calls():
    return list(map(int, pathlib.Path("calls.txt").read_text().split()))


@pytest.mark.parametrize(
    "write, read", [(write_texts, read_text), (write_hdf5, read_hdf5), (write_table, read_table)]
)
def test_other_data_is_refused_by_name(write, read, sweep):
    write(0.5)
    assert sweep(read).identical(sweep(read))
    write(0.9)
    with pytest.raises(ValueError, match=r"the file load\S+, which the target reads, has changed"):
        sweep(read)


def test_a_file_that_a_failed_point_has_read_for_all_counts(sweep):
    load = functools.cache(lambda: float(np.loadtxt("load" + str(2) + ".txt")))
    write_texts(0.5)
    sweep(target := lambda key, n: load() / n, 2)
    write_texts(0.9)
    with pytest.raises(ValueError, match="load2.txt"):
        sweep(target, 2)


def test_a_folder_with_other_files_in_it_is_told(sweep):
    target = lambda key, n: len(list(pathlib.Path().glob("*.txt")))
    assert sweep(target).identical(sweep(target))
    write_texts(0.5)
    with pytest.warns(UserWarning, match="other files in it"):
        sweep(target)


def test_what_cannot_be_checked_is_told(sweep, monkeypatch):
    target = lambda key, n: subprocess.call([sys.executable, "-S", "-c", ""])
    sweep(target, 1)
    with pytest.warns(UserWarning, match="another program"):
        sweep(target, 1)
    monkeypatch.setattr(provenance, "_tracer", lambda: "a later one")
    with pytest.warns(UserWarning, match="another"), pytest.warns(match="another version"):
        sweep(target, 1)


def test_only_the_failed_point_runs_again_once_its_file_is_mended(sweep):
    write_texts("no number")
    assert "ValueError" in sweep(read_text).error[2].item()
    pathlib.Path("load2.txt").write_text("0.3")
    assert sweep(read_text).value.values.ravel().tolist() == [0.1, 0.2, 0.3]
    assert sorted(calls()) == [0, 1, 2, 2]
    assert "0.3" in pathlib.Path("a.csv").read_text()


def test_an_edited_result_is_not_overwritten(sweep):
    write_texts("no number")
    sweep(read_text)
    pathlib.Path("a.csv").write_text("my notes")
    pathlib.Path("load2.txt").write_text("0.3")
    with pytest.warns(UserWarning, match="left as it is"):
        sweep(read_text)
    assert pathlib.Path("a.csv").read_text() == "my notes"
    assert "0.3" in pathlib.Path("a.csv.parts/result.csv").read_text()


def test_a_second_sweep_is_kept_out(sweep):
    pathlib.Path("a.csv.parts").mkdir()
    with filelock.FileLock("a.csv.parts/lock"), pytest.raises(OSError, match="another sweep"):
        sweep(read_text)


def stopped_at(key, n):
    if (marker := pathlib.Path(f"stop{n}")).exists():
        marker.unlink()
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.2)
    with open("calls.txt", "a") as log:
        print(n, file=log)
    time.sleep(0.002)
    return n


@pytest.mark.parametrize("moment", [0, 5, 31, 32, 39])
def test_ctrl_c_keeps_every_finished_point(moment, sweep):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    pathlib.Path(f"stop{moment}").touch()
    pathlib.Path("calls.txt").touch()
    first = sweep(stopped_at, 40)
    signal.signal(signal.SIGINT, before)
    finished = set(np.flatnonzero(first.error == "").tolist())
    assert first.attrs["interrupted"] and len(finished) >= moment - 4
    time.sleep(0.3)
    pathlib.Path("calls.txt").write_text("")
    assert sweep(stopped_at, 40).value.values.ravel().tolist() == list(range(40))
    assert set(calls()) == set(range(40)) - finished
