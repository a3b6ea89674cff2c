"""Share independent pieces of work among cores and among the processes of `jax.distributed`."""

import json
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from rarejax.engine.serving.cores import in_threads
from rarejax.engine.serving.replicas import on_one_cpu


def exchange(value: Any) -> list[Any]:
    """The JSON value that each process gives."""
    if jax.process_count() == 1:
        return [value]
    from jax.experimental.multihost_utils import process_allgather

    own = np.frombuffer(json.dumps(value).encode(), np.uint8)
    size = 1 << int(process_allgather(np.int32(len(own))).max()).bit_length()
    rows = process_allgather(np.pad(own, (0, size - len(own)), constant_values=ord(" ")))
    return [json.loads(np.asarray(row, np.uint8).tobytes()) for row in rows]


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


def share(work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """`work` of every item, in every process. Several devices share each item, and cores do not."""
    count = jax.process_count()
    own = items[jax.process_index() :: count]
    results = exchange(in_threads(work, own) if on_one_cpu() else [work(item) for item in own])
    return [results[i % count][i // count] for i in range(len(items))]
