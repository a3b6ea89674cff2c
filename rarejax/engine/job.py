"""The budget and the randomness of one question."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from rarejax.core.progress import Progress
from rarejax.core.stream import key_words, streams

HOST_ONLY = "this function runs on the host; under jit or vmap use rj.kernels"


class Job:
    """What the pilots and the main run of one estimate share: the key and the budget."""

    def __init__(self, key: Any, limit: int, progress: Progress) -> None:
        self.limit, self.used, self.compile_seconds = limit, 0, 0.0
        self.reserved, self.progress = 0, progress
        self._key, self._runs = key_words(key), 0
        if not isinstance(self._key, np.ndarray):
            raise TypeError(HOST_ONLY)

    @property
    def left(self) -> int:
        """The transitions that may still be computed."""
        return self.limit - self.reserved - self.used

    @contextlib.contextmanager
    def with_reserve(self) -> Iterator[None]:
        """Let the transitions that were kept back be spent."""
        reserved, self.reserved, before = self.reserved, 0, self.used
        try:
            yield
        finally:
            self.reserved = max(reserved - (self.used - before), 0)

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """Count the time of a block as compilation."""
        began = time.perf_counter()
        yield
        self.compile_seconds += time.perf_counter() - began

    def streams(self, count: int) -> np.ndarray:
        """Random streams that no earlier run has used."""
        self._runs += 1
        return streams(self._key, count, self._runs)

    def spend(self, work: int) -> None:
        """Count transitions."""
        self.used += work
        self.progress.update(work)
