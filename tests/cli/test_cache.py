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
        return json.loads(subprocess.check_output(command, env=names | places))["value"]

    first = run("3 * x", "--no-cache")
    assert abs(first - 1 / 4) < 0.01 and not kept()
    assert run("3 * x") == first and (stored := kept())
    assert run("3 * x") == first and kept() == stored
    for own in stored:  # so that the programs have to come from JAX's own cache
        own.write_bytes(own.read_bytes()[:-9])
    assert run("3 * x") == first
    assert abs(run("x / 3") - 3 / 4) < 0.01


def test_a_call_from_python_sets_no_option(capsys):
    before = dict(jax.config.values)
    assert main(["exact", "mm1k", "--no-cache"]) == main(["exact", "mm1k"]) == 0
    assert jax.config.values == before
