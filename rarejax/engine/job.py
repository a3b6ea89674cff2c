"""The budget and the randomness of one question."""

import contextlib
from collections.abc import Awaitable, Callable, Iterator
from typing import Any

import numpy as np

from rarejax.core.progress import Progress
from rarejax.core.pytree import PyTree
from rarejax.core.stream import key_words, streams
from rarejax.engine.serving.server import Seat

HOST_ONLY = "this function runs on the host; under jit or vmap use rj.kernels"


class Job:
    """What the pilots and the main run of one estimate share: the key and the budget."""

    def __init__(self, key: Any, limit: int, progress: Progress, seat: Seat) -> None:
        self.limit, self.used, self.seat = limit, 0, seat
        self.reserved, self.progress = 0, progress
        self.on_visit: Callable[[PyTree], Awaitable[None]] | None = None
        """It is shown some states after each segment of every run, by population and lane."""
        self._whole: Job | None = None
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

    def streams(self, count: int) -> np.ndarray:
        """Random streams that no earlier run has used."""
        self._runs += 1
        return streams(self._key, count, self._runs)

    def generator(self) -> np.random.Generator:
        """The same, for draws on the host."""
        self._runs += 1
        return np.random.default_rng([*self._key.tolist(), self._runs])

    def part(self, share: float) -> "Job":
        """A job with this share of what is left, and its own noise. Its work counts here too."""
        part = Job(self.streams(1)[0, :2], max(int(share * self.left), 1), self.progress, self.seat)
        part._whole, part.on_visit = self, self.on_visit
        return part

    def spend(self, work: int) -> None:
        """Count transitions."""
        self.used += work
        if self._whole:
            self._whole.spend(work)
        else:
            self.progress.update(work)
