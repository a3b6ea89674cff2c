import json
import os
import subprocess
import sys

import jax
import pytest

from rarejax.cli import main

MODEL = """
import jax.numpy as jnp, rarejax as rj
rates = lambda p, x: jnp.array([x < 1, {service}])
model = rj.JumpProcess(0, [1, -1], rates, event=lambda x: x == 1)
"""


@pytest.mark.long
def test_the_command_keeps_what_it_compiled_and_serves_nothing_stale(tmp_path):
    folder, file = tmp_path / "cache", tmp_path / "queue.py"
    kept = lambda: {
        own for own in folder.rglob("*") if own.is_file() and own.parent.name == "programs"
    }

    def run(service, *flags):
        file.write_text(MODEL.format(service=service))
        command = [sys.executable, "-m", "rarejax", "estimate", f"{file}:model", "--json", *flags]
        places = {"XDG_CACHE_HOME": str(folder), "HOME": str(folder), "LOCALAPPDATA": str(folder)}
        names = {name: own for name, own in os.environ.items() if not name.startswith("JAX_")}
        done = subprocess.run(command, env=names | places, capture_output=True, check=True)
        assert b"Warning" not in done.stderr
        return json.loads(done.stdout)["value"]

    first = run("3 * x", "--no-cache")
    assert abs(first - 1 / 4) < 0.01 and not kept()
    assert run("3 * x") == first and (stored := kept())
    assert run("3 * x") == first and kept() == stored
    for own in stored:  # so that the programs have to come from JAX's own cache
        own.write_bytes(own.read_bytes()[:-9])
    assert run("3 * x") == first
    for entry in (damaged := list(folder.rglob("jax/*-cache"))):
        entry.write_bytes(b"damaged")
    assert abs(run("x / 3") - 3 / 4) < 0.01
    assert damaged and not any(
        entry.exists() and entry.read_bytes() == b"damaged" for entry in damaged
    )


@pytest.mark.slow
def test_output_in_a_windows_code_page(tmp_path):
    (file := tmp_path / "queue.py").write_text(
        "import rarejax as rj\nmodel = rj.Chain({'λ': 0}, lambda p, x, u: x, rj.noise.uniform())",
        encoding="utf-8",
    )
    command = [sys.executable, "-m", "rarejax", "simulate", f"{file}:model", "--until", "2"]
    output = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert rb"mean \u03bb" in output


def test_a_call_from_python_sets_no_option(capsys):
    before = dict(jax.config.values)
    assert main(["exact", "mm1k", "--no-cache"]) == main(["exact", "mm1k"]) == 0
    assert jax.config.values == before
