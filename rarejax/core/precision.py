"""Work in 64 bits for a while, whatever JAX's setting is.

A model means what it would mean in 64-bit arithmetic. 32 bits are faster, so they are used for as
long as they give the same: see `diagnostics/arithmetic.py`.
"""

import contextlib
import types
from collections.abc import Coroutine, Generator, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rarejax.core.pytree import PyTree
from rarejax.core.settings import ordinary_jax

T = TypeVar("T")
TOLERANCE = 5e-5
"""The relative error that 32 bits may make. A hundred chances then multiply to within 0.5%."""
_MODERATE = 1e20  # a float32 beyond this, or below its inverse, is on its way out of the range
_DECIMAL_DIGITS = 7  # the most that a float32 tells apart


class TooFewBits(ValueError):
    """Something has gone wrong that 64 bits may put right."""


def is_64_bits() -> bool:
    """Whether this thread works in 64 bits now."""
    return bool(jax.config.read("jax_enable_x64"))


def float_dtype() -> type:
    """The floats that this thread works in now."""
    return np.float64 if is_64_bits() else np.float32


def check_precision(precision: str | None) -> None:
    """Refuse a value of that setting which is unknown, or cannot be honoured."""
    if precision not in (None, "float32", "float64"):
        raise ValueError(f'precision must be "float32", "float64" or None, got {precision!r}')
    if precision == "float32" and is_64_bits():
        raise ValueError('precision="float32" does not go with jax.enable_x64')


@contextlib.contextmanager
def in_64_bits() -> Iterator[None]:
    """The setting belongs to a thread, and the user's is back when the block ends."""
    with ordinary_jax(), jax.enable_x64(True):
        yield


@types.coroutine
def awaited_in_64_bits(coroutine: Coroutine[Any, Any, T]) -> Generator[Any, Any, T]:
    """Run a coroutine in 64 bits, without changing those that take turns with it in its thread."""
    resume: Any = coroutine.send
    answer = None
    with contextlib.closing(coroutine):
        while True:
            try:
                with jax.enable_x64(True):
                    request = resume(answer)
            except StopIteration as end:
                return end.value  # type: ignore[no-any-return]
            try:
                resume, answer = coroutine.send, (yield request)
            except Exception as error:
                resume, answer = coroutine.throw, error


def as_written(array: Any) -> np.ndarray:
    """A float32 array in float64, with the short decimals that it was most likely made from.

    The float32 nearest to 0.999999 lies 1.3% further from 1 than that does. A short binary
    fraction, such as 2**-20, stays as it is.
    """
    narrow = np.asarray(array, np.float32)
    exact = narrow.astype(float)
    with np.errstate(all="ignore"):
        places = _DECIMAL_DIGITS - 1 - np.floor(np.log10(np.abs(exact)))
        up, down = 10.0 ** np.maximum(places, 0), 10.0 ** np.maximum(-places, 0)
        decimal = np.round(exact * up / down) / up * down
        is_decimal = (decimal.astype(np.float32) == narrow) & (narrow.view(np.uint32) % 256 != 0)
    return np.where(is_decimal, decimal, exact)


def lost_numbers(array: np.ndarray) -> np.ndarray:
    """Those of an array that JAX would wrap on the way in, or round by too much.

    A float is measured from the nearest whole number, so 1 - 1e-9 and 2**24 + 1 are both lost.
    """
    with np.errstate(all="ignore"):
        kept = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
        if array.dtype.kind != "f" or kept.dtype == array.dtype:
            return array[kept != array]
        return array[np.abs(as_written(kept) - array) > TOLERANCE * np.abs(array - array.round())]


def is_extreme(numbers: Any) -> Any:
    """For each of some floats, whether a few more steps could take it out of float32's range."""
    sizes = abs(numbers)
    return (sizes > _MODERATE) & (sizes < np.inf) | (sizes > 0) & (sizes < 1 / _MODERATE)


def narrowed(tree: PyTree, keeps_64_bits: bool | None = None) -> PyTree:
    """The same pytree in JAX's arrays of one precision: by default, that of this thread."""

    def narrow(leaf: Any) -> Any:
        dtype = jnp.result_type(leaf)
        plain = isinstance(dtype, np.dtype)  # and not that of a key
        return (
            lax.convert_element_type(leaf, jax.dtypes.canonicalize_dtype(dtype)) if plain else leaf
        )

    with jax.enable_x64(is_64_bits() if keeps_64_bits is None else keeps_64_bits):
        return jax.tree.map(narrow, tree)


def widen(tree: PyTree, integers: bool = False) -> PyTree:
    """The same pytree with float64 for float32 and, if asked, int64 for int32.

    Other arrays are copied, since JAX would reuse the 32-bit form that it has of them.
    """

    def wide(leaf: Any) -> Any:
        dtype, traced = getattr(leaf, "dtype", object), isinstance(leaf, jax.core.Tracer)
        if dtype == np.float32:
            return leaf.astype(np.float64) if traced else as_written(leaf)
        if dtype == np.int32 and integers:
            return (leaf if traced else np.asarray(leaf)).astype(np.int64)
        return leaf.copy() if isinstance(leaf, np.ndarray) else leaf

    return jax.tree.map(wide, tree)
