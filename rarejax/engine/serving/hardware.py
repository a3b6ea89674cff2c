"""Which cores and devices there are, and so whether the work takes a CPU's layout or another."""

import contextlib
import contextvars
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

FULL = 2**17
"""The lanes that fill an accelerator. A launch takes about as long for any fewer."""
_BATCH = {False: 128, True: 256}  # questions: enough to spread the host's work, and to fill one
_CGROUP = Path("/sys/fs/cgroup")
_before_host_arrays = contextvars.ContextVar[list[Any]]("before_host_arrays")
_pretended = jax.make_user_context(None)  # part of the key of every cache of traces


@functools.cache
def _cpu_quota() -> float:
    """The cores' worth of time that a container grants, by version 2 or 1 of Linux's cgroups."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):  # there is no such file, or it says "max"
            quota, period = map(int, " ".join((_CGROUP / x).read_text() for x in names).split())
            return quota / period if quota > 0 else math.inf
    return math.inf


def core_count() -> int:
    """The number of cores that this process may use."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(allowed or 1, _cpu_quota()))


def chosen_device() -> Any:
    """The user's `jax.default_device`, which is a device or the name of a platform, or None."""
    return _before_host_arrays.get([jax.default_device.value])[0]


def devices() -> list[Any]:
    """Those to work on: the one that the user has chosen, or else all of this process's."""
    chosen = chosen_device()
    if chosen is None or isinstance(chosen, str):
        return list(jax.local_devices(backend=chosen))
    return [chosen]


def accelerated() -> bool:
    """Whether to run many lanes side by side, in loops of fixed length."""
    return devices()[0].platform != "cpu" if _pretended.value is None else _pretended.value


def as_accelerator(wanted: bool = True) -> contextlib.AbstractContextManager[None]:
    """Take an accelerator's path in this thread, or a CPU's, whatever the device."""
    return contextlib.nullcontext() if wanted == accelerated() else _pretended(wanted)


def usual_batch() -> int:
    """How many questions to serve at once."""
    return _BATCH[accelerated()]


@contextlib.contextmanager
def host_arrays() -> Iterator[None]:
    """Keep the small arrays of host code, and of the user's builder, off an accelerator.

    Each would have to be read back from it.
    """
    with contextlib.ExitStack() as stack:
        if devices()[0].platform != "cpu":
            stack.callback(_before_host_arrays.reset, _before_host_arrays.set([chosen_device()]))
            with contextlib.suppress(RuntimeError):  # the user has left the CPU's back end out
                stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield
