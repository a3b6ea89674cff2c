"""A sweep of M/M/1/K to ±10%: time, memory and coverage. The argument is the number of loads."""

import resource
import sys
import time

import jax
import numpy as np

import rarejax as rj


def main(loads: int) -> None:
    grid = {"arrival_rate": np.linspace(0.5, 0.9, loads), "capacity": range(11, 61)}
    began = time.perf_counter()
    found = rj.sweep(rj.models.MM1K, grid, key=jax.random.key(0), rtol=0.1)
    load, capacity = found.arrival_rate, found.capacity
    exact = (1 - load) * load**capacity / (1 - load ** (capacity + 1))
    covered = (found.low <= exact) & (exact <= found.high)
    print(
        f"{covered.size} points in {time.perf_counter() - began:.0f} s and "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB; "
        f"{found.converged.mean():.1%} converged, {covered.mean():.1%} covered"
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 20)
