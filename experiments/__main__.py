"""`python -m experiments` draws every figure quickly, or with `--paper` at full scale."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax

# The longest come first, so that none is left to run alone at the end.
SCRIPTS = ("pucks", "fvrl", "three_state", "rare_failures", "call_admission", "fleming_viot")


def run(name: str) -> int:
    """Run one script in a new process, print its output whole, and give its exit status."""
    began = time.perf_counter()
    command = [sys.executable, "-m", f"experiments.{name}", *sys.argv[1:]]
    done = subprocess.run(command, stdout=subprocess.PIPE, encoding="utf-8")
    print(f"{done.stdout}{name}: {time.perf_counter() - began:.0f} s\n", flush=True)
    return done.returncode


# Compilation leaves a core idle, which a second script fills. An accelerator serves one at a time.
with ThreadPoolExecutor(2 if jax.default_backend() == "cpu" else 1) as pool:
    sys.exit(any(list(pool.map(run, SCRIPTS))))
