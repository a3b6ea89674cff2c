"""Run jitted calls side by side on the cores of a CPU, with no set-up by the user.

JAX's CPU back end has one pool of threads, to which it hands the operations of every loop body.
Ours take a microsecond each, so two calls that share the pool run no faster than one. Each core
therefore gets a client of its own with a single thread. A function is compiled once and loaded
into the others. Where that cannot be done, the call goes to the default back end.
"""

import contextlib
import contextvars
import functools
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from rarejax.core import progress
from rarejax.core.precision import is_64_bits
from rarejax.core.pytree import PyTree
from rarejax.core.settings import ordinary_jax
from rarejax.engine.serving import hardware, room, shelf
from rarejax.engine.serving.hardware import core_count

T = TypeVar("T")
_local = threading.local()
_lock, _lookup = threading.Lock(), threading.Lock()


def _compiler_options() -> dict[str, Any]:
    return {
        # XLA keeps to 256 bits unless told. Wide models gain a third, and older processors
        # ignore it.
        "xla_cpu_prefer_vector_width": 512,
        # The default of 3 takes longer to compile, and gives code that is no faster.
        "xla_backend_optimization_level": 2,
        # XLA compiles a program in 32 parts. Each has a fixed cost, so parts beyond the number of
        # cores only add time.
        "xla_cpu_parallel_codegen_split_count": min(core_count(), 32),
    }


def compile_seconds() -> float:
    """The time that this thread has spent `compiling`."""
    return getattr(_local, "compiled", 0.0)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Count the time of a block as compilation."""
    before, began = compile_seconds(), time.perf_counter()
    try:
        yield
    finally:
        _local.compiled = before + time.perf_counter() - began


def _as_here(function: Callable[..., T]) -> Callable[..., T]:
    """For another thread, since JAX's settings and the context's variables belong to a thread."""
    x64, context = is_64_bits(), contextvars.copy_context()
    accelerated, device = hardware.accelerated(), jax.default_device.value

    def work(*args: Any) -> T:
        with (
            jax.enable_x64(x64),
            jax.default_device(device),
            ordinary_jax(),
            hardware.as_accelerator(accelerated),
        ):
            return function(*args)

    return lambda *args: context.copy().run(work, *args)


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


class Workers:
    """A `with` block that has a thread for each core. Inside such a thread it has no others."""

    def __init__(self, most: int | None = None) -> None:
        cores = 1 if hasattr(_local, "core") else min(core_count(), room.most_cores())
        self.count, self._cancelled = min(cores, most or cores), threading.Event()
        free = list(range(self.count))
        claim = lambda: setattr(_local, "core", free.pop(0))
        self._pool = ThreadPoolExecutor(self.count, initializer=claim) if self.count > 1 else None

    def submit(self, function: Callable[..., T], *args: Any) -> Callable[[], T]:
        """Start a piece of work. The result waits for it or, with no threads, does it."""
        if self._pool:
            return self._pool.submit(_as_here(self._cancellable), function, *args).result
        return functools.partial(_as_here(function), *args)

    def _cancellable(self, function: Callable[..., T], *args: Any) -> T:
        progress.cancelled.set(self._cancelled)
        return function(*args)

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        """After Ctrl-C it does not wait for work that is under way, which may be the user's own."""
        self._cancelled.set()
        if self._pool:
            self._pool.shutdown(wait=kind is not KeyboardInterrupt, cancel_futures=True)


def in_threads(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """`[function(item) for item in items]` on all cores."""
    with Workers(len(items)) as workers:
        return [wait() for wait in [workers.submit(function, item) for item in items]]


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


@contextlib.contextmanager
def _cache_hits() -> Iterator[list[str]]:
    """A list that grows when JAX takes a program from its cache on disk."""
    hits: list[str] = []

    def listen(event: str, **_: Any) -> None:
        if event.endswith("cache_hits"):
            hits.append(event)

    jax.monitoring.register_event_listener(listen)
    try:
        yield hits
    finally:
        jax.monitoring.unregister_event_listener(listen)


class _Program:
    """One function at one signature, loaded into each core when it is first needed there."""

    def __init__(self, function: Callable[..., Any], structure: Any, signature: Any) -> None:
        self._function, self._structure = function, structure
        self._accelerated = hardware.accelerated()
        self._name = shelf.name_of(function, structure, signature)
        self._saved = shelf.fetch(self._name)
        self._building = threading.Lock()
        self.last_used = time.monotonic()
        self.unload()

    @property
    def copies(self) -> int:
        return len(self._loaded)

    def unload(self) -> None:
        """JAX keeps code for as long as its function lives, so that is replaced too."""
        function, structure, accelerated = self._function, self._structure, self._accelerated

        def flat(*leaves: Any) -> Any:
            with hardware.as_accelerator(accelerated):
                return function(*structure.unflatten(leaves))

        # So that JAX's cache misses where the shelf does. See `_compile` for why.
        self._flat, flat.__name__ = flat, self._name or "program"
        self._loaded: dict[int, Any] = {}
        self._common: Any = None

    def load(self, leaves: list[Any]) -> Callable[..., Any]:
        core, loaded, self.last_used = getattr(_local, "core", 0), self._loaded, time.monotonic()
        if core not in loaded:
            with self._building:
                if core not in loaded:
                    loaded[core] = self._common or self._build(core, leaves)
        return loaded[core]

    def _build(self, core: int, leaves: list[Any]) -> Any:
        room.admit(self)
        # The model's own errors surface in the first trace.
        own_client = self._saved or not jax.jit(self._flat).trace(*leaves).jaxpr.effects
        if own_client and not any(isinstance(leaf, jax.Array) for leaf in leaves):
            # This fails for a host callback, say, or for a jaxlib that has moved these names.
            with contextlib.suppress(Exception):
                with _lock:
                    device = _device(core)
                return self._compile(device, leaves)
        with hardware.host_arrays():
            common = self._common = jax.jit(self._flat).lower(*leaves).compile()
        return common

    def _compile(self, device: Any, leaves: list[Any]) -> Any:
        from jax.experimental import serialize_executable as saving

        if self._saved is not None:
            return saving.deserialize_and_load(*self._saved, device.client, [device])  # type: ignore[call-arg]
        here = jax.sharding.make_single_device_sharding(device)
        lowered = jax.jit(self._flat, in_shardings=here, out_shardings=here).lower(*leaves)
        with _cache_hits() as hits:
            compiled = lowered.compile(_compiler_options())
        # What came from JAX's cache would be saved without its code. Each core asks the cache.
        if not hits:
            self._saved = saving.serialize(compiled)
            shelf.store(self._name, self._saved)
        return compiled


_program = functools.lru_cache(maxsize=256)(_Program)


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
        program = _program(function, structure, (kinds, is_64_bits()))
    with compiling():
        program.load(leaves)

    def call(*args: PyTree) -> PyTree:
        leaves = jax.tree.leaves(args)
        return to_host(program.load(leaves)(*leaves))

    return call
