"""`rarejax benchmark`."""

import dataclasses
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from rarejax import models
from rarejax.cli import flags, output
from rarejax.cli.options import Caching
from rarejax.core import checks
from rarejax.engine.serving import hardware
from rarejax.engine.serving.cores import compile_seconds
from rarejax.estimators.estimate import estimate
from rarejax.studies.sweeps import sweep

_STEPS = {"mc": 2e9, "fv": 6e8, "ensemble": 6e8}  # which take two cores a few seconds each
_FASTER = 10  # times as many on an accelerator, so that the runs are long enough to fill it
_SWEEPS = {"easy": (6, 0.05, 1000), "deep": (40, 0.1, 128)}  # the capacity, rtol and the points


@dataclasses.dataclass
class Flags(Caching):
    """Measure this device's steps a second on M/M/1/40, and a sweep's points a second.

    Args:
        scale: multiply the work, which takes under a minute, by this.
        batch: the points of a sweep that are under way at once; by default what suits the device.
        json: print JSON.
    """

    scale: float = 1.0
    batch: int | None = None
    json: bool = False


def _steps_a_second(method: str, scale: float) -> float:
    steps = round(_STEPS[method] * scale * (_FASTER if hardware.accelerated() else 1)) + 1
    result = estimate(
        models.MM1K(), key=jax.random.key(0), method=method, rtol=None, max_steps=steps
    )
    return result.steps / result.seconds


def _sweep(name: str, given: Flags) -> dict[str, Any]:
    capacity, rtol, count = _SWEEPS[name]
    loads = np.linspace(0.5, 0.7, max(round(count * given.scale), 2))
    options: dict[str, Any] = {"capacity": capacity, "rtol": rtol, "batch": given.batch}
    began = time.perf_counter() - compile_seconds()
    found = sweep(models.MM1K, {"arrival_rate": loads}, key=jax.random.key(0), **options).sel(
        seed=0
    )
    seconds = time.perf_counter() - compile_seconds() - began
    truth = (1 - loads) * loads**capacity / (1 - loads ** (capacity + 1))
    return {
        "points": len(loads),
        "points_per_second": len(loads) / seconds,
        "steps_per_point": float(found.steps.mean()),
        "covered": float(((found.low <= truth) & (truth <= found.high)).mean()),
    }


def run(arguments: Sequence[str]) -> int:
    """Parse, measure and print."""
    given = flags.parse("benchmark", ["", *arguments], lambda: None, Flags)[1]
    checks.positive("--scale", given.scale)
    devices, began = jax.local_devices(), compile_seconds()
    count = len(devices) if hardware.accelerated() else hardware.core_count()
    sweeps = {name: _sweep(name, given) for name in _SWEEPS}
    speeds = {method: _steps_a_second(method, given.scale) for method in _STEPS}
    found = {"device": devices[0].device_kind, "count": count, "jax": jax.__version__}
    found |= {
        "steps_per_second": speeds,
        "sweeps": sweeps,
        "compile_seconds": compile_seconds() - began,
    }
    by_method = [[name, own / 1e6] for name, own in speeds.items()]
    by_sweep = [[name, *own.values()] for name, own in sweeps.items()]
    parts = (
        f"{count} × {found['device']}, jax {found['jax']}. "
        f"The figures leave out {found['compile_seconds']:.1f} s of compiling.",
        output.table(["method", "million steps/s"], by_method),
        output.table(["sweep", "points", "points/s", "steps a point", "covered"], by_sweep),
    )
    return output.report(given.json, found, "\n\n".join(parts))
