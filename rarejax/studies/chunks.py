"""Gather a sweep's rows into chunks as its points end, in whatever order, and save each chunk."""

import functools
from collections.abc import Sequence

import jax

from rarejax.core.progress import Progress
from rarejax.studies import sharing
from rarejax.studies.dataset import Row
from rarejax.studies.store import CHUNK, Store

_NOT_REACHED = {"error": "interrupted"}


class Chunks:
    """The rows so far. `finished` has the whole chunks by number, those from the store included."""

    def __init__(self, total: int, finished: dict[int, list[Row]], store: Store | None) -> None:
        self.total, self.finished, self._store = total, finished, store
        self._open = dict.fromkeys(own for own in range(-(-total // CHUNK)) if own not in finished)
        self._loose: dict[int, tuple[Row, str | None]] = {}

    @property
    def complete(self) -> bool:
        """Whether every point has its row."""
        return not self._open

    def _own_points(self, number: int) -> Sequence[int]:
        return sharing.own_part(range(self.total)[number * CHUNK :][:CHUNK])

    def due(self) -> list[Sequence[int]]:
        """The points that this process has to run, by chunk."""
        return list(map(self._own_points, self._open))

    def add(self, index: int, row: Row, trace: str | None, bar: Progress) -> None:
        """Take the row of one point."""
        self._loose[index] = row, trace
        if jax.process_count() == 1:
            self._close(index // CHUNK)
        else:
            self.close_in_order()
        bar.update(jax.process_count())

    def close_in_order(self) -> None:
        """Several processes have to exchange their rows for the same chunk at the same time."""
        while self._open and self._close(next(iter(self._open))):
            pass

    def _close(self, number: int) -> bool:
        points = self._own_points(number)
        if not all(own in self._loose for own in points):
            return False
        rows, traces = map(
            list, zip(*sharing.gather([self._loose[own] for own in points]), strict=True)
        )
        if self._store:
            sharing.on_first(functools.partial(self._store.save, number, rows, traces))
        self.finished[number] = rows
        del self._open[number]
        return True

    def rows(self) -> list[Row]:
        """Of all the points, also those that were not reached."""
        return [
            self.finished[index // CHUNK][index % CHUNK]
            if index // CHUNK in self.finished
            else self._loose.get(index, [_NOT_REACHED])[0]
            for index in range(self.total)
        ]
