"""Run independent replicas on every core or device.

With one CPU device, each replica is a call from a pool of threads: it stays in one core's cache,
and the user needs no set-up before importing JAX. Otherwise the replicas are stacked and split
over the local devices by `shard_map`.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from rarejax.core.pytree import PyTree

T = TypeVar("T")
Advance = Callable[[PyTree, PyTree, PyTree], tuple[PyTree, PyTree]]
_local = threading.local()


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextlib.contextmanager
def _as_worker(x64: bool) -> Iterator[None]:
    _local.is_worker = True
    with jax.enable_x64(x64):  # the setting belongs to a thread
        yield


def in_threads(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """`[function(item) for item in items]` on all cores. Nested calls stay on their thread."""
    if len(items) < 2 or cores() < 2 or getattr(_local, "is_worker", False):
        return [function(item) for item in items]
    x64 = jax.config.read("jax_enable_x64")

    def work(item: Any) -> T:
        with _as_worker(x64):
            return function(item)

    pool = ThreadPoolExecutor(min(cores(), len(items)))
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)


def map_replicas(function: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
    """Map over the first axis inside traced code: in turn on a CPU, all at once elsewhere."""
    return lax.platform_dependent(
        inputs, cpu=functools.partial(lax.map, function), default=jax.vmap(function)
    )


@functools.cache
def _jitted(function: Advance) -> Advance:
    return jax.jit(function)


@functools.cache
def _sharded(function: Advance, devices: tuple[Any, ...]) -> Advance:
    def local(shared: PyTree, states: PyTree, inputs: PyTree) -> Any:
        return map_replicas(lambda own: function(shared, *own), (states, inputs))

    split = PartitionSpec("replicas")
    return jax.jit(
        jax.shard_map(
            local,
            mesh=Mesh(np.array(devices), ("replicas",)),
            in_specs=(PartitionSpec(), split, split),
            out_specs=split,
            check_vma=False,
        )
    )


class Replicas:
    """Independent states that stay on their devices between calls."""

    def __init__(self, count: int) -> None:
        self.count = count
        devices = jax.local_devices()
        self._threaded = len(devices) == 1 and devices[0].platform == "cpu"
        # The most devices that share the replicas evenly, so that no padding is computed.
        used = max(n for n in range(1, len(devices) + 1) if count % n == 0)
        self._devices = tuple(devices[:used])
        self._states: Any = [None] * count if self._threaded else None

    def apply(self, function: Advance, shared: PyTree, inputs: PyTree) -> PyTree:
        """Run `state, output = function(shared, state, input)` for each replica.

        The first state is None. `inputs` and the result, which is on the host, have one row for
        each replica. An interrupt leaves the states as they were.
        """
        if not self._threaded:
            states, outputs = _sharded(function, self._devices)(shared, self._states, inputs)
            outputs = jax.device_get(outputs)
            self._states = states
            return outputs

        def run(index: int) -> tuple[PyTree, PyTree]:
            state, output = self._call(function, shared, inputs, index)
            return state, jax.tree.map(np.asarray, output)

        self._states, outputs = zip(*in_threads(run, range(self.count)), strict=True)
        return jax.tree.map(lambda *rows: np.stack(rows), *outputs)

    def warm_up(self, function: Advance, shared: PyTree, inputs: PyTree) -> None:
        """Compile `function` by a call whose result is dropped."""
        if self._threaded:
            jax.block_until_ready(self._call(function, shared, inputs, 0))
        else:
            jax.block_until_ready(_sharded(function, self._devices)(shared, self._states, inputs))

    def _call(self, function: Advance, shared: PyTree, inputs: PyTree, index: int) -> Any:
        own = jax.tree.map(lambda rows: rows[index], inputs)
        return _jitted(function)(shared, self._states[index], own)
