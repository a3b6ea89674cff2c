"""Make calls on the cores of a CPU.

A core takes rows one after another, so each stays in its cache and gets only the steps that it
asked for. The table of a call has a fixed size and says how many of its rows are real. So there is
one compilation, and a row's numbers are the same to the bit in any batch.
"""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rarejax.core.pytree import replaced
from rarejax.engine import loops
from rarejax.engine.serving import hardware
from rarejax.engine.serving.cores import Workers, compile_for_cores, to_host
from rarejax.engine.serving.kernels import (
    Call,
    Outcome,
    Table,
    attempt,
    by_call,
    by_row,
    in_their_precision,
)
from rarejax.engine.serving.packing import Packed, pack_traced

_LANES, _WORDS = 2**16, 2**18  # of a table. More rows take longer to hand over than they save
_MOST_WORK = 2**24  # transitions of one table, few enough that Ctrl-C can wait for it


def _in_turn(table: Table) -> Packed:
    """The last row of the table holds only the number of real ones."""
    one = jax.jit(lambda row: pack_traced(table.kernel(*table.read(row))), inline=True)

    def add(index: Any, results: Any) -> Any:
        row = lax.dynamic_index_in_dim(table.words, index, 0, False, allow_negative_indices=False)
        return lax.dynamic_update_index_in_dim(results, one(row).words, index, 0)

    with loops.fusing():
        form = one.eval_shape(table.words[0]).form
        empty = jnp.zeros((len(table.words) - 1, form.width), np.uint32)
        return Packed(
            form, lax.fori_loop(np.int32(0), table.words[-1, 0].astype(np.int32), add, empty)
        )


def _cuts(work: np.ndarray, capacity: int, cores: int) -> list[int]:
    """Where to cut the rows: into as few tables as give each core an equal share.

    A table takes up to 2 ms to hand over, in fresh memory, however few of its rows are real.
    """
    cuts, before = [0], np.append(0, np.cumsum(work))
    each = math.ceil(max(before[-1] / _MOST_WORK, len(work) / capacity, 1) / cores)
    share = before[-1] / (each * cores)
    while (first := cuts[-1]) < len(work):
        last = int(np.searchsorted(before, before[first] + share * (1 - 1e-9)))
        cuts.append(min(max(last, first + 1), first + capacity, len(work)))
    return cuts


def start(calls: Sequence[Call], workers: Workers) -> Callable[[], tuple[list[Packed], float]]:
    """Hand calls of one kind to the workers. The result waits for them."""
    table = to_host(Table.of(calls))
    width = table.words.shape[1]
    capacity = max(min(_LANES // max(calls[0].lanes, 64), _WORDS // width), 1)

    def part(low: int, high: int) -> Table:
        words = np.empty((capacity + 1, width), np.uint32)
        words[: high - low], words[-1, 0] = table.words[low:high], high - low
        return replaced(table, words=words)

    with hardware.as_accelerator(False):
        program = compile_for_cores(_in_turn, part(0, 0))

    def timed(leaves: list[Any]) -> tuple[Packed, float]:
        began = time.perf_counter()
        return program(leaves), time.perf_counter() - began

    cuts = _cuts(by_row(calls, [call.work + 1 for call in calls]), capacity, workers.count)
    spans = list(zip(cuts, cuts[1:], strict=False)) or [(0, 0)]
    pending = [workers.submit(timed, jax.tree.leaves(part(*own))) for own in spans]

    def wait() -> tuple[list[Packed], float]:
        results, seconds = zip(*(own() for own in pending), strict=True)
        real = [own.words[: high - low] for own, (low, high) in zip(results, spans, strict=True)]
        return by_call(calls, results[0].form, np.concatenate(real)), sum(seconds)

    return wait


def launch(groups: Sequence[Sequence[Call]], workers: Workers) -> Callable[[], list[Outcome]]:
    """Start the calls of every kind. The result waits for them all."""
    started = [in_their_precision(start, calls, workers) for calls in groups]

    def outcome(wait: Any) -> Outcome:
        found = wait if isinstance(wait, Exception) else attempt(wait)
        return (found, 0.0) if isinstance(found, Exception) else found

    return lambda: list(map(outcome, started))
