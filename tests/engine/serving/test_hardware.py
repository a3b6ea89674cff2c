import subprocess
import sys

import pytest

from rarejax.engine.serving import hardware


@pytest.mark.parametrize(
    "files, cores",
    [
        ({"cpu.max": "250000 100000\n"}, 3),
        ({"cpu.max": "max 100000\n"}, 192),
        ({"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 192),
        ({}, 192),
    ],
)
def test_a_containers_quota_is_respected(files, cores, tmp_path, monkeypatch):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(hardware, "_CGROUP", tmp_path)
    monkeypatch.setattr(hardware, "_cpu_quota", hardware._cpu_quota.__wrapped__)
    monkeypatch.setattr(hardware.os, "sched_getaffinity", lambda _: range(192), raising=False)
    assert hardware.core_count() == cores


MANY_CORES = """
import math, os
os.sched_getaffinity = lambda _: range(192)
import jax, jax.numpy as jnp, rarejax as rj
from rarejax.engine.serving import hardware, room

hardware._cpu_quota, room.most_maps = lambda: math.inf, lambda: 65530
rates = lambda p, x: jnp.array([1.0, 2.0 * (x[0] > 0), 4.0 * (x[1] > 0)])
tandem = rj.JumpProcess([0, 0], [[1, 0], [-1, 1], [0, -1]], rates)
assert rj.estimate(tandem, lambda x: x[1] >= 15, key=jax.random.key(0), populations=256).converged
print(room.maps())
"""
CHOSEN_DEVICE = """
import jax
jax.config.update("jax_num_cpu_devices", 3)
import rarejax as rj
from rarejax.engine.serving import accelerator, hardware

used, compiled = set(), accelerator._compiled
accelerator._compiled = lambda *args: used.update(args[2].devices.flat) or compiled(*args)
key, queue, chosen = jax.random.key(0), rj.models.MM1K(capacity=3), jax.devices()[2]
with jax.default_device(chosen):
    assert rj.simulate(queue, [1.0], key=key).states.devices() == {chosen}
    with hardware.as_accelerator():
        assert rj.estimate(queue, key=key, method="mc").converged and used == {chosen}
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_192_cores_take_under_half_of_the_memory_maps():
    print(maps := int(subprocess.check_output([sys.executable, "-c", MANY_CORES])))
    assert maps < 65530 / 2


@pytest.mark.slow
def test_the_default_device_is_honoured():
    subprocess.run([sys.executable, "-c", CHOSEN_DEVICE], check=True)
