"""Say where a user's function went wrong, and what to write in its place."""

import contextlib
import functools
import linecache
import pathlib
import sysconfig
import traceback
from collections.abc import Iterator

from jax import errors

_LIBRARIES = (
    pathlib.Path(__file__).parents[2],
    *(pathlib.Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")),
)
# The first that matches is used, so the most specific come first.
_REMEDIES = (
    (
        errors.TracerBoolConversionError,
        "uses Python's if, and, or, not, while, min or max on the state. Write jnp.where(test, a, "
        "b), the operators &, | and ~, and jnp.minimum or jnp.maximum",
    ),
    (
        errors.TracerArrayConversionError,
        "gives the state to NumPy. Use jnp. in place of np., and look a value up with "
        "jnp.asarray(table)[index]",
    ),
    (
        errors.TracerIntegerConversionError,
        "uses the state as a Python index or in range(). Look a value up with "
        "jnp.asarray(table)[index], and loop with jax.lax.fori_loop",
    ),
    (
        errors.NonConcreteBooleanIndexError,
        "selects entries by a mask that depends on the state. Write jnp.where(mask, values, 0)",
    ),
    (
        errors.ConcretizationTypeError,
        "needs the state as a Python number, as float(), int() and the math module do. Use jnp. "
        "functions, such as jnp.exp(x) and x.astype(float), and x.at[i].set(value) to set an entry",
    ),
)
_ANY_OTHER = (
    "uses the state where Python needs a fixed value: as a key, a shape or the end of a slice. "
    "Look a value up with jnp.asarray(table)[index], and mask with jnp.where in place of a slice"
)


@functools.lru_cache(maxsize=4096)
def is_users(file: str) -> bool:
    """Whether a source file is outside every library."""
    installed = any(pathlib.Path(file).is_relative_to(folder) for folder in _LIBRARIES)
    return not (installed or "-packages" in file or file.startswith("<frozen"))


def users_line(error: BaseException) -> str | None:
    """The innermost place of an error that is outside every library, with its text."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        generated = (frame.filename, frame.name) == ("<string>", "__init__")  # by dataclasses
        if is_users(frame.filename) and not generated:
            text = linecache.getline(frame.filename, frame.lineno or 0).strip()
            return f"{frame.filename}, line {frame.lineno}" + (f":\n    {text}" if text else "")
    return None


def described(error: BaseException) -> str:
    """An error in one piece of text, with the user's line if it arose in the user's code."""
    line = users_line(error)
    return f"{type(error).__name__}: {error}" + (f". See {line}" if line else "")


@contextlib.contextmanager
def explained(name: str) -> Iterator[None]:
    """Give the remedy for code that JAX cannot trace. Any other error passes as it is."""
    try:
        yield
    except Exception as error:
        # NumPy reports a failed conversion as its own error, with JAX's as the cause.
        causes = error, error.__cause__, error.__context__
        found = (text for kind, text in _REMEDIES if any(isinstance(x, kind) for x in causes))
        traced = "Tracer" in str(error) or "Traced<" in str(error)
        if (remedy := next(found, _ANY_OTHER if traced else None)) is None:
            raise
        line = users_line(error)
        raise TypeError(f"{name} {remedy}" + (f". See {line}" if line else "")) from error
