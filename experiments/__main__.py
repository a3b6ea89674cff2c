"""`python -m experiments` draws every figure quickly, or with `--paper` at full scale."""

import importlib
import time

SCRIPTS = ("fleming_viot", "fvrl", "three_state", "call_admission", "pucks", "rare_failures")

for name in SCRIPTS:
    began = time.perf_counter()
    importlib.import_module(f"experiments.{name}").main()
    print(f"{name}: {time.perf_counter() - began:.0f} s\n", flush=True)
