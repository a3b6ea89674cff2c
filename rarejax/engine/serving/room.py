"""Keep loaded programs within Linux's limit on the memory maps of a process.

XLA maps each operation of a program by itself, on each core. One estimate takes 3,000 maps on two
cores, the usual limit is 65,530, and beyond it the compiler ends the process with no message.
"""

import functools
import gc
import sys
import threading
import weakref
from pathlib import Path
from typing import Protocol

_FULL = 0.45  # of the limit, which leaves half of it to the user's own programs
_FOR_A_CORE = (
    1000  # maps, which hold the largest program and the small ones that take turns with it
)
# Programs that take turns in a fit would be loaded again at once. So the last few stay, unless they
# are on so many cores that they may be what fills the room.
_IN_USE = 6  # programs
_FEW_CORES = 8
_lock = threading.Lock()


class Tenant(Protocol):
    """A program that can be loaded again when it is next needed."""

    last_used: float

    @property
    def copies(self) -> int:
        """The cores that it is loaded into."""

    def unload(self) -> None:
        """Let go of the code."""


_tenants: "weakref.WeakSet[Tenant]" = weakref.WeakSet()


def maps() -> int:
    """How many this process has."""
    return Path("/proc/self/maps").read_bytes().count(b"\n")


@functools.cache
def most_maps() -> int:
    """How many it may have."""
    return int(Path("/proc/sys/vm/max_map_count").read_text())


def most_cores() -> int:
    """Those whose programs fit within the limit. With the usual one they are 29."""
    try:
        return max(int(_FULL * most_maps() / _FOR_A_CORE), 2)
    except OSError:  # other systems have no such limit
        return sys.maxsize


def _crowded() -> bool:
    try:
        return maps() > _FULL * most_maps()
    except OSError:  # other systems have no such limit
        return False


def admit(newcomer: Tenant) -> None:
    """Make room for a program's code, by unloading those that have been idle the longest."""
    with _lock:
        idle = sorted(set(_tenants) - {newcomer}, key=lambda tenant: tenant.last_used)
        idle[-_IN_USE:] = [tenant for tenant in idle[-_IN_USE:] if tenant.copies > _FEW_CORES]
        while idle and _crowded():
            half = (len(idle) + 1) // 2
            for tenant in idle[:half]:
                tenant.unload()
                _tenants.remove(tenant)
            del idle[:half]
            gc.collect()  # JAX's caches let go only when their keys are collected
        _tenants.add(newcomer)
