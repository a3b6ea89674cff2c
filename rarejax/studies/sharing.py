"""Share independent pieces of work among the processes of `jax.distributed`."""

import itertools
import json
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")
_PATIENCE = 7 * 24 * 3600 * 1000  # milliseconds. A process that dies ends the others at once
_exchanges = itertools.count()


def exchange(value: Any) -> list[Any]:
    """The JSON value that each process gives."""
    if jax.process_count() == 1:
        return [value]
    from jax._src import distributed
    from jax.experimental.multihost_utils import process_allgather

    # Gloo gives up on a process that is 30 s late, so all wait for each other first.
    if client := distributed.global_state.client:
        client.wait_at_barrier(f"rarejax {next(_exchanges)}", _PATIENCE)
    own = np.frombuffer(json.dumps(value).encode(), np.uint8)
    size = 1 << int(process_allgather(np.int32(len(own))).max()).bit_length()
    rows = process_allgather(np.pad(own, (0, size - len(own)), constant_values=ord(" ")))
    return [json.loads(np.asarray(row, np.uint8).tobytes()) for row in rows]


def connect() -> None:
    """Find out before any work is done whether the processes can reach each other."""
    exchange(None)


def on_first(action: Callable[[], Any]) -> Any:
    """Do something to the files in process 0, and give every process its result or its error."""
    if jax.process_count() == 1:
        return action()
    try:
        outcome = [action() if jax.process_index() == 0 else None, None]
    except (ValueError, OSError) as error:
        outcome = [isinstance(error, OSError), str(error)]
    result, message = exchange(outcome)[0]
    if message is not None:
        raise (OSError if result else ValueError)(message)
    return result


def own_part(items: Sequence[T]) -> Sequence[T]:
    """The items that this process works on."""
    return items[jax.process_index() :: jax.process_count()]


def gather(results: list[Any]) -> list[Any]:
    """From the results of each process's `own_part` to those of all the items, in every process."""
    parts = exchange(results)
    return [parts[i % len(parts)][i // len(parts)] for i in range(sum(map(len, parts)))]
