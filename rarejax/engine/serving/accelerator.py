"""Make calls on an accelerator, or on several.

The rows of many questions are mapped side by side, in loads of one size that fill the devices. A
launch is one turn of a stage, whose loops all have fixed lengths, and the host queues the turns
without waiting. Rows that need fewer turns than their load stand still. When everything is queued,
all the results are read at once.
"""

import dataclasses
import functools
import itertools
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rarejax.core.precision import is_64_bits
from rarejax.core.pytree import PyTree, replaced, where
from rarejax.engine.serving import hardware
from rarejax.engine.serving.cores import compiling
from rarejax.engine.serving.kernels import (
    Call,
    Kernel,
    Outcome,
    Table,
    attempt,
    by_call,
    by_row,
    in_their_precision,
)
from rarejax.engine.serving.packing import Packed, pack_traced

_ROWS_EACH, _FEWEST_ROWS = 16, 32  # of a question. Its pilot is padded to the size of its main run
_SPLIT, _WHOLE = PartitionSpec("rows"), PartitionSpec()


@dataclasses.dataclass
class Traffic:
    """What has passed between the host and the devices."""

    reads: int = 0
    turns: int = 0
    """Those of one row each, also where it was padding or stood still."""
    wanted_turns: int = 0


traffic = Traffic()


def _open(kernel: Kernel, table: Table, row: Any) -> PyTree:
    return kernel(*table.read(row))


def _turn(kernel: Kernel, table: Table, row: Any, carry: PyTree, left: Any) -> tuple[PyTree, Any]:
    return where(left > 0, kernel(table.read(row)[0], carry), carry), left - 1


def _finish(kernel: Kernel, table: Table, row: Any, carry: PyTree) -> Packed:
    return pack_traced(kernel(table.read(row)[0], carry))


def _whole(kernel: Kernel, table: Table, row: Any) -> Packed:
    return pack_traced(kernel(*table.read(row)))


@functools.lru_cache(maxsize=256)
def _program(part: Callable[..., Any], kernel: Kernel, mesh: Mesh, shapes: Any) -> Any:
    """`part` of every row of a load, compiled."""

    def mapped(table: Table, *rows: PyTree) -> PyTree:
        return jax.vmap(functools.partial(part, kernel, table))(*rows)

    arguments = shapes[0].unflatten(shapes[1])
    specs = (_WHOLE, *[_SPLIT] * (len(arguments) - 1))
    sharded = jax.shard_map(mapped, mesh=mesh, in_specs=specs, out_specs=_SPLIT, check_vma=False)
    placed = tuple(NamedSharding(mesh, own) for own in specs)
    with compiling():
        return jax.jit(sharded, in_shardings=placed).lower(*arguments).compile()


def _compiled(part: Callable[..., Any], kernel: Kernel, mesh: Mesh, *arguments: PyTree) -> Any:
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    return _program(part, kernel, mesh, (structure, shapes, is_64_bits()))


def _schedule(calls: Sequence[Call]) -> tuple[list[Kernel], np.ndarray]:
    """The stages in order, and the turns of each row in each. Shorter lists begin alike."""
    longest = max((call.stages for call in calls), key=len)
    ends = np.cumsum([0, *(len(call.rows.words) for call in calls)])
    turns = np.zeros((len(longest), ends[-1]), np.int32)
    for call, (low, high) in zip(calls, itertools.pairwise(ends), strict=True):
        for number, stage in enumerate(call.stages):
            turns[number, low:high] = stage.turns
    return [stage.kernel for stage in longest], turns


def _load_size(calls: Sequence[Call], batch: int, devices: int) -> int:
    """It follows from the batch and not from who is waiting, since each size is a compilation."""
    each = max(len(call.rows.words) for call in calls)
    likely = batch if each == 1 else max(batch * _ROWS_EACH, _FEWEST_ROWS, each)
    return min(-(-likely // devices), max(hardware.FULL // calls[0].lanes, 1)) * devices


def _queue(calls: Sequence[Call], batch: int) -> tuple[list[Packed], np.ndarray]:
    """Queue all the launches. Returns the results of each load, and where each row is in them."""
    mesh, table = Mesh(np.array(hardware.devices()), ("rows",)), Table.of(calls)
    split = lambda rows: jax.device_put(rows, NamedSharding(mesh, _SPLIT))
    common = jax.device_put(replaced(table, words=None), NamedSharding(mesh, _WHOLE))
    size, finish = _load_size(calls, batch, mesh.size), calls[0].finish
    kernels, turns = _schedule(calls)
    order = np.argsort(-by_row(calls, [call.work for call in calls]), kind="stable")
    results = []
    for first in range(0, len(order), size):
        real = order[first : first + size]
        rows = split(table.words[np.resize(real, size)])
        opening = _compiled(_open if finish else _whole, table.kernel, mesh, common, rows)
        carry = opening(common, rows)
        for kernel, wanted in zip(kernels, turns[:, real], strict=True):
            left, most = split(np.resize(wanted, size)), int(wanted.max())
            turn = _compiled(_turn, kernel, mesh, common, rows, carry, left) if most else None
            for _ in range(most):
                carry, left = turn(common, rows, carry, left)  # type: ignore[misc]
            traffic.turns += most * size
            traffic.wanted_turns += int(wanted.sum())
        if finish:
            carry = _compiled(_finish, finish, mesh, common, rows, carry)(common, rows, carry)
        results.append(carry)
    return results, np.argsort(order)


def launch(groups: Sequence[Sequence[Call]], batch: int) -> Callable[[], list[Outcome]]:
    """Start the calls of every kind. The result waits for them all."""
    queued = [in_their_precision(_queue, calls, batch) for calls in groups]

    def results(calls: Sequence[Call], loads: list[Packed], places: np.ndarray) -> list[Packed]:
        words = np.concatenate([np.asarray(own.words) for own in loads])
        return by_call(calls, loads[0].form, words[places])

    def wait() -> list[Outcome]:
        began = time.perf_counter()
        traffic.reads += 1
        attempt(jax.device_get, [own[0] for own in queued if not isinstance(own, Exception)])
        pairs = zip(groups, queued, strict=True)
        found = [
            own if isinstance(own, Exception) else attempt(results, calls, *own)
            for calls, own in pairs
        ]
        work = np.array([sum(call.total_work for call in calls) for calls in groups])
        return list(zip(found, (time.perf_counter() - began) * work / work.sum(), strict=True))

    return wait
