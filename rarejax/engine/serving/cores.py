"""Run jitted calls side by side on the cores of a CPU, with no set-up by the user.

JAX's CPU back end has one pool of threads, to which it hands the operations of every loop body.
Ours take a microsecond each, so two calls that share the pool run no faster than one. Each core
therefore gets a client of its own with a single thread. A function is compiled once and loaded
into the others. Where that cannot be done, the call goes to the default back end.
"""

import contextvars
import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from rarejax.core.pytree import PyTree
from rarejax.core.settings import ordinary_jax

T = TypeVar("T")
_local = threading.local()
_lock, _lookup = threading.Lock(), threading.Lock()


def core_count() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _as_here(function: Callable[..., T]) -> Callable[..., T]:
    """For another thread, since JAX's settings and the context's variables belong to a thread."""
    x64, context = jax.config.read("jax_enable_x64"), contextvars.copy_context()

    def work(*args: Any) -> T:
        with jax.enable_x64(x64), ordinary_jax():
            return context.copy().run(function, *args)

    return work


def meanwhile(function: Callable[[], T]) -> Callable[[], T]:
    """Start work on a spare core, and return a function that waits for it.

    Where no core is spare, the work is left until its result is asked for.
    """
    if core_count() < 2 or hasattr(_local, "core"):
        return functools.cache(function)
    pool = ThreadPoolExecutor(1)
    future = pool.submit(_as_here(function))
    pool.shutdown(wait=False)
    return future.result


def in_threads(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """`[function(item) for item in items]` on all cores. Nested calls stay on their thread."""
    workers = min(core_count(), len(items))
    if workers < 2 or hasattr(_local, "core"):
        return [function(item) for item in items]
    free = list(range(workers))
    pool = ThreadPoolExecutor(workers, initializer=lambda: setattr(_local, "core", free.pop()))
    try:
        return list(pool.map(_as_here(function), items))
    finally:
        pool.shutdown(cancel_futures=True)


@functools.cache
def _device(core: int) -> Any:
    """The device of a core's own client. Call it with the lock held."""
    from jaxlib import xla_client

    jax.devices()  # the default back end must not see the variable
    before = os.environ.get("PJRT_NPROC")
    os.environ["PJRT_NPROC"] = "1"
    try:
        client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
        return client.local_devices()[0]
    finally:
        del os.environ["PJRT_NPROC"]
        if before is not None:
            os.environ["PJRT_NPROC"] = before


class _Program:
    """One function at one signature, loaded into each core when it is first needed there."""

    def __init__(self, function: Callable[..., Any], structure: Any) -> None:
        self._flat = lambda *leaves: function(*structure.unflatten(leaves))
        self._shared = jax.jit(self._flat)
        self._loaded: dict[int, Any] = {}
        self._saved: Any = None
        self._building = threading.Lock()

    def load(self, leaves: list[Any]) -> Callable[..., Any]:
        core = getattr(_local, "core", 0)
        if core not in self._loaded:
            with self._building:
                if core not in self._loaded:
                    self._loaded[core] = self._build(core, leaves)
        return self._loaded[core]

    def _build(self, core: int, leaves: list[Any]) -> Any:
        from jax.experimental import serialize_executable as saving

        traced = self._shared.trace(*leaves)  # the model's own errors surface here
        on_host = not any(isinstance(leaf, jax.Array) for leaf in leaves)
        if core_count() > 1 and on_host and not traced.jaxpr.effects:
            try:
                with _lock:
                    device = _device(core)
                if self._saved is not None:
                    return saving.deserialize_and_load(*self._saved, device.client, [device])  # type: ignore[call-arg]
                here = jax.sharding.SingleDeviceSharding(device)
                own = jax.jit(self._flat, in_shardings=here, out_shardings=here)
                compiled = own.lower(*leaves).compile()
                self._saved = saving.serialize(compiled)
                return compiled
            except Exception:  # a host callback, say, or a jaxlib that has moved these names
                pass
        return traced.lower().compile()


@functools.lru_cache(maxsize=256)
def _program(function: Callable[..., Any], structure: Any, signature: Any) -> _Program:
    return _Program(function, structure)


def to_host(tree: PyTree) -> PyTree:
    """The same pytree with NumPy arrays. Python numbers and keys stay as they are."""

    def fetch(leaf: Any) -> Any:
        plain = isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype)
        return np.asarray(leaf) if plain else leaf

    return jax.tree.map(fetch, tree)


def compile_for_cores(function: Callable[..., Any], *args: PyTree) -> Callable[..., Any]:
    """Compile `function` for host arguments like these. The result maps such to host values."""
    leaves, structure = jax.tree.flatten(args)
    kinds: Any = tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
    with _lookup:
        program = _program(function, structure, (kinds, jax.config.read("jax_enable_x64")))
    program.load(leaves)

    def call(*args: PyTree) -> PyTree:
        leaves = jax.tree.leaves(args)
        return to_host(program.load(leaves)(*leaves))

    return call
