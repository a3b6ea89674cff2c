"""Which of the two layouts the work takes: a CPU's or an accelerator's."""

import contextlib

import jax

_pretended = jax.make_user_context(False)  # part of the key of every cache of traces


def accelerated() -> bool:
    """Whether to run many lanes side by side, in loops of fixed length."""
    return bool(_pretended.value) or jax.default_backend() != "cpu"


def as_accelerator(wanted: bool = True) -> contextlib.AbstractContextManager[None]:
    """Take an accelerator's path in this thread, whatever the device, to test or to count it."""
    return _pretended(wanted)
