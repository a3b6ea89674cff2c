"""Keep compiled programs on disk by what they compute, so that a later process need not trace them.

JAX's own cache knows a program by its lowered code, and to get that takes a second. Here the name
is a hash of the function, of the form of its arguments with the user's traces in it, and of the
library, JAX and the processor. Whatever holds something else has no name and is not kept. An entry
that cannot be read is compiled again, so the files are no format that has to last.
"""

import contextlib
import hashlib
import os
import pathlib
import pickle
import platform
import types
from typing import Any

import jax
import jaxlib
import numpy as np

from rarejax.core.files import source_hash, write_atomically
from rarejax.core.pytree import Digested, _Fingerprint
from rarejax.core.tracing.traced import Program
from rarejax.engine.serving.packing import Form

_MOST = 256  # entries, of about 0.2 MB. Those that were used longest ago are dropped
folder: pathlib.Path | None = None
"""Only the command sets it."""


class _Unnamed(Exception):
    """Something may mean another thing in another process."""


def _text(value: Any) -> str:
    if value is None or isinstance(value, int | float | str | np.dtype | Digested):
        return repr(value)
    if isinstance(value, tuple | list):
        return f"({','.join(map(_text, value))})"
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _text((value.node_data(), value.children()))
    if isinstance(value, Form):
        return _text((value.structure, value.kinds))
    if isinstance(value, _Fingerprint):
        return _text(value.function)
    if isinstance(value, Program) and " at 0x" not in (text := repr(value.signature)):
        return text
    if isinstance(value, type) and value.__module__.partition(".")[0] in ("builtins", "rarejax"):
        return f"{value.__module__}.{value.__qualname__}"
    own = isinstance(value, types.FunctionType) and value.__globals__["__name__"].startswith(
        "rarejax."
    )
    if own and not value.__closure__:
        return f"{value.__module__}.{value.__qualname__}:{value.__code__.co_firstlineno}"
    raise _Unnamed


def _processor() -> str:
    """Home folders are often shared by machines that run different instructions."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        return next(
            (own for own in lines if own.startswith(("flags", "Features"))), platform.node()
        )
    return platform.node()


def name_of(*parts: Any) -> str | None:
    """The name of a program that follows from these, or None if it is not to be kept."""
    if folder is None:
        return None
    machine = (
        source_hash(),
        jax.__version__,
        jaxlib.__version__,
        platform.python_version(),
        _processor(),
    )
    settings = os.environ.get("XLA_FLAGS"), repr(sorted(jax.config.values.items()))
    try:
        return "p" + hashlib.sha256(_text((parts, machine, settings)).encode()).hexdigest()[:40]
    except _Unnamed:
        return None


def fetch(name: str | None) -> Any:
    """What was stored under a name, or None."""
    if folder and name:
        with contextlib.suppress(Exception):  # missing, or damaged in any way
            raw = (folder / name).read_bytes()
            if hashlib.sha256(raw[32:]).digest() == raw[:32]:
                os.utime(folder / name)
                return pickle.loads(raw[32:])
    return None


def store(name: str | None, program: Any) -> None:
    """Keep a serialised program, if it has a name and there is room."""
    if folder and name:
        with contextlib.suppress(OSError):
            raw = pickle.dumps(program)
            write_atomically(
                folder / name, lambda draft: draft.write_bytes(hashlib.sha256(raw).digest() + raw)
            )
            for old in sorted(folder.glob("p*"), key=os.path.getmtime)[:-_MOST]:
                old.unlink()
