"""Steps a second beside the usual ways, on one core. Each is the best of three."""

import functools
import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

from experiments.common import row


def rate(work: Callable[[], Any], steps: float | None = None) -> float:
    """`work` returns a result with `steps`, unless they are given. The first call compiles."""
    import jax

    best = 0.0
    for _ in range(3):
        began = time.perf_counter()
        result = jax.block_until_ready(work())
        best = max(best, (steps or float(result.steps)) / (time.perf_counter() - began))
    return best


def second_core(work: Callable[[], Any], turns: int = 9) -> float:
    """How much faster `work` is with two cores (Linux).

    A shared machine's speed drifts, so one and two take turns, and the median ratio counts.
    """
    allowed = sorted(os.sched_getaffinity(0))

    def seconds(cores: int) -> float:
        os.sched_setaffinity(0, allowed[:cores])
        began = time.perf_counter()
        work()
        return time.perf_counter() - began

    try:
        seconds(2)
        return statistics.median(seconds(1) / seconds(2) for _ in range(turns))
    finally:
        os.sched_setaffinity(0, allowed)


def _queue(method: str, steps: float, *question: Any) -> Any:
    import jax

    import rarejax as rj

    shared = {"key": jax.random.key(0), "rtol": None, "method": method, "max_steps": steps}
    return rj.estimate(*question or [rj.models.MM1K()], **shared)


_METHODS = {
    "Monte Carlo": ("mc", 1.5e9),
    "Fleming-Viot": ("fv", 4e8),
    "weighted ensemble": ("ensemble", 2e8),
}


def gains() -> dict[str, float]:
    return {name: second_core(functools.partial(_queue, *own)) for name, own in _METHODS.items()}


def estimators() -> dict[str, float]:
    import jax.numpy as jnp

    import rarejax as rj
    from experiments.benchmarks import baselines

    rates = lambda p, x: p[0] * jnp.array([x < p[1], x > 0])
    users = rj.JumpProcess(0, [1, -1], rates, (jnp.array([0.7, 1.0]), 40), lambda x: x == 40)
    runs = _METHODS | {"Monte Carlo, a user's JumpProcess": (*_METHODS["Monte Carlo"], users)}
    return {name: rate(functools.partial(_queue, *own)) for name, own in runs.items()} | {
        "C loop": max(baselines.c_loop("queue", 2e8)[1] for _ in range(3)),
        "JAX, a key for each particle": rate(lambda: baselines.key_per_particle(2**24), 2**24),
        "SimPy": rate(lambda: baselines.simpy_queue(50_000), 50_000),
    }


def learners() -> dict[str, list[float]]:
    import jax

    import rarejax as rj
    from experiments.benchmarks import baselines

    key, puck, chain, network = (
        jax.random.key(0),
        rj.models.Puck(),
        rj.models.random_mdp(),
        rj.models.Network(),
    )
    problem = puck, puck.policy, puck.initial_params(key)
    return {
        "puck GPOMDP, 256 chains": [
            rate(
                lambda: rj.learners.gpomdp_gradient(
                    *problem, key=key, trace_decay=0.95, steps=20_000
                )
            ),
            rate(lambda: baselines.numpy_puck(3000), 3000),
        ],
        "tabular REASA, 256 runs": [
            rate(lambda: rj.learners.reasa(chain, key=key, steps=4e4, runs=256)),
            rate(lambda: baselines.numpy_reasa(10_000), 10_000),
        ],
        "network REASA, 128 runs": [
            rate(
                lambda: rj.learners.reasa(network, key=key, steps=7300, runs=128, step_size=2**-13)
            ),
            rate(lambda: baselines.numpy_network(network, 3650), 3650),
        ],
    }


def on_cores(count: int, call: str, module: str = "throughput") -> Any:
    """The result of a call in a fresh process that may use `count` cores (Linux)."""
    cores = sorted(os.sched_getaffinity(0))[:count]
    code = f"import os, json; os.sched_setaffinity(0, {cores}); "
    code += f"import {__package__}.{module} as b; print(json.dumps(b.{call}))"
    return json.loads(subprocess.check_output([sys.executable, "-W", "ignore", "-c", code]))


def main(parts: list[str]) -> None:
    if "estimators" in parts:
        one, two = on_cores(1, "estimators()"), on_cores(2, "gains()")
        row(["M/M/1/40", "million steps/s on one core", "× the C loop", "two cores over one"], True)
        for name, own in one.items():
            row(
                [
                    name,
                    f"{own / 1e6:.3g}",
                    f"{own / one['C loop']:.2g}",
                    f"{two[name]:.2f}" if name in two else "",
                ]
            )
    if "learners" in parts:
        row(["one core", "million steps/s", "NumPy loop, thousand steps/s", "ratio"], True)
        for name, (own, plain) in on_cores(1, "learners()").items():
            row([name, f"{own / 1e6:.3g}", f"{plain / 1e3:.3g}", f"{own / plain:.0f}"])


if __name__ == "__main__":
    main(sys.argv[1:] or ["estimators", "learners"])
