"""Which of the two layouts the work takes: a CPU's or an accelerator's."""

import contextlib
from typing import Any

import jax

FULL = 2**17
"""The lanes that fill an accelerator. A launch takes about as long for any fewer."""
_BATCH = {False: 128, True: 256}  # questions: enough to spread the host's work, and to fill one
_pretended = jax.make_user_context(None)  # part of the key of every cache of traces


def accelerated() -> bool:
    """Whether to run many lanes side by side, in loops of fixed length."""
    return jax.default_backend() != "cpu" if _pretended.value is None else _pretended.value


def as_accelerator(wanted: bool = True) -> contextlib.AbstractContextManager[None]:
    """Take an accelerator's path in this thread, or a CPU's, whatever the device."""
    return contextlib.nullcontext() if wanted == accelerated() else _pretended(wanted)


def usual_batch() -> int:
    """How many questions to serve at once."""
    return _BATCH[accelerated()]


def host_arrays() -> contextlib.AbstractContextManager[Any]:
    """Keep the small arrays of host code, and of the user's builder, off an accelerator.

    Each would have to be read back from it.
    """
    if jax.default_backend() != "cpu":
        with contextlib.suppress(RuntimeError):  # the user has left the CPU's back end out
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return contextlib.nullcontext()
