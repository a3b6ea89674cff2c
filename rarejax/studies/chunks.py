"""Gather a sweep's rows into chunks as its points end, in whatever order, and save each chunk."""

import functools
import sys
from collections.abc import Sequence

import jax

from rarejax.core.progress import Progress, is_interrupt
from rarejax.studies import sharing
from rarejax.studies.dataset import Row
from rarejax.studies.store import CHUNK, NOT_REACHED, Saved, Store


class Chunks:
    """The rows so far. `saved` has those of the points that need not run, by their numbers."""

    def __init__(self, total: int, saved: dict[int, Saved], store: Store | None) -> None:
        self.total, self._store, self._known = total, store, dict(saved)
        self._open: dict[int, list[int]] = {}
        """The points to run, of each chunk that has not been saved with them."""
        for index in range(total):
            if index not in saved:
                self._open.setdefault(index // CHUNK, []).append(index)

    @property
    def complete(self) -> bool:
        """Whether every point has its row."""
        return not self._open

    def due(self) -> list[Sequence[int]]:
        """The points that this process has to run, by chunk."""
        return list(map(sharing.own_part, self._open.values()))

    def add(self, index: int, row: Row, trace: str | None, bar: Progress) -> None:
        """Take the row of one point."""
        self._known[index] = Saved(row, trace)
        if jax.process_count() == 1:
            self._close(index // CHUNK)
        elif not is_interrupt(sys.exception()):
            self.close_in_order()
        bar.update(jax.process_count())

    def close_in_order(self) -> None:
        """Several processes have to exchange their rows for the same chunk at the same time."""
        while self._open and self._close(next(iter(self._open))):
            pass

    def _close(self, number: int) -> bool:
        points = sharing.own_part(self._open.get(number, []))
        if number not in self._open or not all(index in self._known for index in points):
            return False
        gathered = sharing.gather([self._known[index] for index in points])
        self._known.update(zip(self._open[number], map(Saved._make, gathered), strict=True))
        if self._store:
            inputs = sharing.exchange(self._store.inputs.record())
            sharing.on_first(functools.partial(self._store.save, number, self._of(number), inputs))
        del self._open[number]
        return True

    def _of(self, number: int) -> list[Saved]:
        points = range(self.total)[number * CHUNK :][:CHUNK]
        return [self._known.get(index, NOT_REACHED) for index in points]

    def save_the_rest(self) -> None:
        """After an interrupt, keep the finished points of the chunks that are not whole.

        Each process writes its own, since the others may be anywhere by now.
        """
        if self._store and self._store.folder.is_dir():
            for number, points in self._open.items():
                if any(index in self._known for index in points):
                    inputs = [self._store.inputs.record()]
                    self._store.save(number, self._of(number), inputs, jax.process_index())

    def rows(self) -> list[Row]:
        """Of all the points, also those that were not reached."""
        return [self._known.get(index, NOT_REACHED).row for index in range(self.total)]
