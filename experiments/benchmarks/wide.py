"""Models with many jumps, as a user would write them, beside the same in a plain C loop."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import rarejax as rj
from experiments.benchmarks.baselines import c_loop
from experiments.benchmarks.throughput import on_cores, rate, second_core
from experiments.common import row

_SECONDS = 6  # that the C loop would take for the steps of each measurement
_METHODS = ("mc", "ensemble")


def futile_cycle() -> rj.JumpProcess:
    """E1 + A ⇌ C1 → E1 + B and E2 + B ⇌ C2 → E2 + A. The state is (E1, A, C1, E2, B, C2)."""
    jumps = [[-1, -1, 1, 0, 0, 0], [1, 1, -1, 0, 0, 0], [1, 0, -1, 0, 1, 0]]
    jumps += [[0, 0, 0, -1, -1, 1], [0, 0, 0, 1, 1, -1], [0, 1, 0, 1, 0, -1]]
    rates = lambda p, x: p * jnp.array([x[0] * x[1], x[2], x[2], x[3] * x[4], x[5], x[5]])
    speeds = jnp.array([1, 1, 0.1, 1, 1, 0.1])
    return rj.JumpProcess(
        [1, 50, 0, 1, 50, 0], jumps, rates, speeds, lambda x: x[1] >= 97, lambda x: x[1]
    )


def line() -> rj.JumpProcess:
    """Eight queues in a row, at load 0.5."""
    jumps = np.eye(9, 8, dtype=int) - np.eye(9, 8, -1, dtype=int)
    rates = lambda p, x: jnp.concatenate([p[:1], p[1:] * (x > 0)])
    speeds = jnp.array([0.5] + [1.0] * 8)
    return rj.JumpProcess([0] * 8, jumps, rates, speeds, lambda x: x.sum() >= 50, jnp.sum)


def units() -> rj.JumpProcess:
    """24 units that fail and are repaired by themselves."""
    jumps = np.vstack([np.eye(24, dtype=int), -np.eye(24, dtype=int)])
    rates = lambda p, x: jnp.concatenate([p[0] * (1 - x), p[1] * x])
    speeds = jnp.linspace(0.1, 0.2, 24), jnp.ones(24)
    return rj.JumpProcess([0] * 24, jumps, rates, speeds, lambda x: x.sum() >= 18, jnp.sum)


MODELS = {own.__name__: own for own in (futile_cycle, line, units)}


def _run(name: str, method: str, plain_rate: float) -> rj.Estimate:
    steps = round(_SECONDS * plain_rate)
    model, key = MODELS[name](), jax.random.key(0)
    return rj.estimate(model, key=key, method=method, rtol=None, max_steps=steps)


def speeds(name: str) -> dict[str, float]:
    """Steps a second of whole estimates, and of the C loop, which must agree on the mean level."""
    model, key = MODELS[name](), jax.random.key(0)
    means, rates = zip(*(c_loop(name, 3e7) for _ in range(3)), strict=True)
    own = rj.estimate(
        model, model.level, key=key, method="mc", rtol=0.02, populations=8, particles=8
    )
    assert abs(own.value / means[0] - 1) < 0.1, (own, means)
    found = {own: rate(functools.partial(_run, name, own, max(rates))) for own in _METHODS}
    return found | {"C": max(rates)}


def gain(name: str, plain_rate: float) -> float:
    return second_core(functools.partial(_run, name, "mc", plain_rate))


def main() -> None:
    columns = ["C loop", "Monte Carlo", "× C", "ensemble", "× C", "two cores over one"]
    row(["million steps/s on one core", *columns], True)
    for name in MODELS:
        one = on_cores(1, f"speeds({name!r})", "wide")
        cells = [x for own in _METHODS for x in (one[own] / 1e6, one[own] / one["C"])]
        two = on_cores(2, f"gain({name!r}, {one['C']})", "wide")
        row([name, *(f"{own:.3g}" for own in (one["C"] / 1e6, *cells, two))])


if __name__ == "__main__":
    main()
