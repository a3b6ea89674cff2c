"""Sweeps and comparisons beside their yardsticks. The arguments name the parts to run.

Each time is taken in a fresh process, and includes compilation.
"""

import math
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import rarejax as rj
from experiments.benchmarks.baselines import c_loop
from experiments.benchmarks.throughput import on_cores
from experiments.common import row
from rarejax.engine.serving import accelerator, hardware


def _full(load: Any, capacity: Any = 6) -> Any:
    return (1 - load) * load**capacity / (1 - load ** (capacity + 1))


def with_params(load: Any) -> rj.JumpProcess:
    """M/M/1/6."""
    rates = lambda p, x: jnp.array([p * (x < 6), x > 0])
    return rj.JumpProcess(0, [1, -1], rates, load, lambda x: x == 6, lambda x: x)


def with_closure(load: Any) -> rj.JumpProcess:
    """The same, with rates that have to be traced at each point."""
    rates = lambda _, x: jnp.array([load * (x < 6), x > 0])
    return rj.JumpProcess(0, [1, -1], rates, None, lambda x: x == 6, lambda x: x)


def continuous(pull: Any) -> rj.Chain:
    """An autoregression, whose states cannot be listed, so that each point needs a search."""
    return rj.Chain(
        0.0, lambda p, x, z: p * x + z, rj.noise.normal(), pull, lambda x: x > 2, lambda x: x
    )


EASY: dict[str, Callable[[Any], Any]] = {
    "with_params": _full,
    "with_closure": _full,
    "continuous": np.vectorize(lambda pull: math.erfc(math.sqrt(2 - 2 * pull**2)) / 2),
}


def _timed(target: Any, grid: dict[str, Any], truth: Any, **options: Any) -> dict[str, float]:
    began = time.perf_counter()
    found = rj.sweep(target, grid, key=jax.random.key(0), **options).sel(seed=0)
    seconds, exact = time.perf_counter() - began, truth(*(found[name] for name in grid))
    return {
        "seconds": seconds,
        "steps": float(found.steps.mean()),
        "converged": float(found.converged.mean()),
        "covered": float(((found.low <= exact) & (exact <= found.high)).mean()),
        "MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }


def easy_sweep(name: str, points: int, **options: Any) -> dict[str, float]:
    """To ±5%."""
    target = globals()[name]
    grid = {target.__code__.co_varnames[0]: np.linspace(0.5, 0.9, points)}
    return _timed(target, grid, EASY[name], **options)


def deep_sweep(loads: int = 20, capacities: int = 50, **options: Any) -> dict[str, float]:
    """M/M/1/K to ±10%, down to 4e-19."""
    grid = {
        "arrival_rate": np.linspace(0.5, 0.9, loads),
        "capacity": np.linspace(11, 60, capacities, dtype=int),
    }
    return _timed(rj.models.MM1K, grid, _full, rtol=0.1, **options)


def mapped_kernel(name: str, points: int) -> float:
    """The seconds of `vmap` over the kernel, at 1.2e6 steps a point."""
    began, budget = time.perf_counter(), {"steps": 256, "burn_in": 32, "particles": 256}
    one = lambda x, key: rj.kernels.monte_carlo(globals()[name](x), key=key, **budget).value
    keys = jax.random.split(jax.random.key(0), points)
    jax.jit(jax.vmap(one))(jnp.linspace(0.5, 0.9, points), keys).block_until_ready()
    return time.perf_counter() - began


def comparison() -> float:
    """The seconds of 200 runs of 1e6 steps, for each of three methods."""
    began = time.perf_counter()
    rj.compare(rj.models.MM1K(), key=jax.random.key(0), runs=200, max_steps=1e6)
    return time.perf_counter() - began


def _fresh(call: str) -> Any:
    return on_cores(2, call, "sweep")


def _cells(found: dict[str, float]) -> list[str]:
    shares = (f"{found[name]:.1%}" for name in ("converged", "covered"))
    return [f"{found['seconds']:.1f}", f"{found['steps']:.2g}", *shares, f"{found['MB']:.0f}"]


_COLUMNS = ["seconds", "steps a point", "converged", "covered", "MB"]


def easy() -> None:
    row(["model", "points", *_COLUMNS, "kernel, seconds", "ratio"], True)
    for name, points in [*((own, 1000) for own in EASY), ("with_params", 10_000)]:
        rounds = [
            (
                _fresh(f"easy_sweep({name!r}, {points})"),
                _fresh(f"mapped_kernel({name!r}, {points})"),
            )
            for _ in range(3 if points == 1000 else 1)
        ]
        own, kernel = (
            min((own for own, _ in rounds), key=lambda x: x["seconds"]),
            min(x for _, x in rounds),
        )
        row([name, points, *_cells(own), f"{kernel:.1f}", f"{own['seconds'] / kernel:.2f}"])


def deep() -> None:
    row(["points", *_COLUMNS], True)
    row([1000, *_cells(_fresh("deep_sweep()"))])


def compare() -> None:
    rounds = [(_fresh("comparison()"), 6e8 / c_loop("queue", 6e8)[1]) for _ in range(3)]
    own, plain = np.min(rounds, axis=0)
    print(f"compare takes {own:.1f} s, and the C loop {plain:.1f} s: {own / plain:.2f} times")


def layouts() -> None:
    """Counts, which are the same on any device, of 256 points in an accelerator's layout."""
    row(
        ["sweep", "steps over the CPU's", "covered", "reads a point", "turns over those wanted"],
        True,
    )
    runs = {"easy": lambda: easy_sweep("with_params", 256), "deep": lambda: deep_sweep(16, 16)}
    for name, run in runs.items():
        plain, accelerator.traffic = run(), accelerator.Traffic()
        with hardware.as_accelerator():
            own, traffic = run(), accelerator.traffic
        idle = traffic.turns / traffic.wanted_turns
        cells = own["steps"] / plain["steps"], own["covered"], traffic.reads / 256, idle
        row([name, *(f"{x:.3g}" for x in cells)])


PARTS = {own.__name__: own for own in (easy, deep, compare, layouts)}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
