"""The request to run compiled code on some rows, such as the populations of a run."""

from collections.abc import Callable, Generator, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from rarejax.core.precision import is_64_bits
from rarejax.core.pytree import PyTree, as_function, static_field, struct
from rarejax.core.rows import count, mapped
from rarejax.engine.serving.packing import Form, Packed, pack, pack_rows

Kernel = Callable[[PyTree, PyTree], PyTree]
"""A pure function of what the rows share, and of one row."""
Outcome = tuple[list[Any] | Exception, float]
"""The results of the requests of one kind, or their error, and the seconds that they took."""


def attempt(function: Callable[..., Any], *args: Any) -> Any:
    """The result, or the error, which belongs to the questions that asked and not to the batch."""
    try:
        return function(*args)
    except Exception as error:
        return error


def in_their_precision(start: Callable[..., Any], calls: Sequence["Call"], *args: Any) -> Any:
    """`attempt` to start some calls of one kind."""
    with jax.enable_x64(calls[0].x64):
        return attempt(start, calls, *args)


class Stage(NamedTuple):
    """A kernel of fixed length that an accelerator repeats, so often for each row."""

    kernel: Kernel
    turns: np.ndarray


class Call(NamedTuple):
    """`kernel` of each row. Awaiting it gives the results, packed.

    On an accelerator, what `kernel` gives may then go through `stages`, and last through `finish`.
    """

    kernel: Kernel
    shared: Packed
    rows: Packed
    lanes: int
    """Of one row."""
    work: float
    """About the transitions of one row."""
    stages: Sequence[Stage] = ()
    finish: Kernel | None = None
    x64: bool = False
    """Whether it was awaited in 64 bits, which other questions of its batch may not be in."""

    @property
    def total_work(self) -> float:
        """Never 0, so that time can be shared by it."""
        return self.work * len(self.rows.words) + 1

    @property
    def kind(self) -> Hashable:
        """Calls of one kind can be made as one."""
        apart = tuple(map(id, self.shared.apart))
        return self.kernel, self.shared.form, self.rows.form, apart, self.x64

    def __await__(self) -> Generator["Call", Packed, Packed]:
        return (yield self._replace(x64=is_64_bits()))


@struct
class Table:
    """The rows of several calls of one kind. Each begins with what its own call shares."""

    kernel: Kernel = static_field()
    shared: Form = static_field()
    own: Form = static_field()
    words: Any
    apart: tuple[Any, ...]

    @staticmethod
    def of(calls: Sequence[Call]) -> "Table":
        first, ends = calls[0], np.cumsum([len(call.rows.words) for call in calls])
        shared, own = first.shared.form, first.rows.form
        words = np.empty((ends[-1], shared.width + own.width), np.uint32)
        for call, end in zip(calls, ends, strict=True):
            rows = words[end - len(call.rows.words) : end]
            rows[:, : shared.width], rows[:, shared.width :] = call.shared.words, call.rows.words
        return Table(first.kernel, shared, own, words, first.shared.apart)

    def read(self, row: Any) -> tuple[PyTree, PyTree]:
        """A kernel's two arguments."""
        middle = self.shared.width
        return self.shared.unpack(row[:middle], self.apart), self.own.unpack(row[middle:])


def by_row(calls: Sequence[Call], values: Sequence[Any]) -> np.ndarray:
    """From a value for each call to one for each row."""
    return np.repeat(values, [len(call.rows.words) for call in calls])


def by_call(calls: Sequence[Call], form: Form, words: np.ndarray) -> list[Packed]:
    """Each call's own results. They are copies, so that a kept one does not keep all the others."""
    ends = np.cumsum([len(call.rows.words) for call in calls]).tolist()
    return [
        Packed(form, words[low:high].copy()) for low, high in zip([0, *ends], ends, strict=False)
    ]


async def apply(kernel: Kernel, shared: Any, row: PyTree, lanes: int, steps: int = 1) -> PyTree:
    """`kernel(shared, row)` for a single row. `shared` may be packed already."""
    shared = shared if isinstance(shared, Packed) else pack(shared)
    rows = pack_rows(jax.tree.map(lambda leaf: np.asarray(leaf)[None], row))
    results = await Call(kernel, shared, rows, lanes, lanes * steps)
    return results.form.unpack(results.words[0])


async def each(function: Any, batch: PyTree) -> PyTree:
    """`rows.each` as a call, which the other questions of a batch can join."""
    return await apply(mapped, as_function(function), batch, count(batch))
