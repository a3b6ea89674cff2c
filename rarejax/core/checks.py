"""Checks of arguments. A traced value passes unchanged: the kernels report it by status code."""

import math
from collections.abc import Callable, Collection, Iterable
from typing import Any

import jax
import numpy as np

from rarejax.core.precision import TooFewBits, lost_numbers


def is_traced(value: Any) -> bool:
    """Whether any leaf is abstract, as under the user's `jit` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_key(value: Any) -> bool:
    """Whether a value is a typed JAX key."""
    return hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _numbers(name: str, value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be numeric, got {value!r}")
    return array


def _plain(array: np.ndarray, kind: type) -> Any:
    return kind(array) if array.ndim == 0 else array.astype(kind)


def real(name: str, value: Any, *, least: float = -math.inf, most: float = math.inf) -> Any:
    """A finite number or array within closed bounds, as float."""
    if is_traced(value):
        return value
    array = _numbers(name, value)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got {value}")
    if (array < least).any():
        bound = "not be negative" if least == 0 else f"be at least {least}"
        raise ValueError(f"{name} must {bound}, got {value}")
    if (array > most).any():
        raise ValueError(f"{name} must be at most {most}, got {value}")
    return _plain(array, float)


def rate(name: str, value: Any) -> Any:
    """A finite number or array that is not negative."""
    return real(name, value, least=0)


def positive(name: str, value: Any) -> Any:
    """A finite number or array above zero."""
    value = real(name, value)
    if not is_traced(value) and np.any(value <= 0):
        raise ValueError(f"{name} must be positive, got {value}")
    return value


def count(name: str, value: Any, least: int = 1, most: int = 2**31 - 1) -> Any:
    """A whole number or array within closed bounds, as int. A float such as 1e6 is accepted."""
    if is_traced(value):
        return value
    array = np.asarray(real(name, value))
    if (array != np.floor(array)).any():
        raise ValueError(f"{name} must be a whole number, got {value}")
    if (array < least).any():
        raise ValueError(f"{name} must be at least {least}, got {value}")
    if (array > most).any():
        raise ValueError(f"{name} must be at most {most}, got {value}")
    return _plain(array, int)


def held(name: str, tree: Any, kinds: str = "iuf") -> None:
    """Refuse a number of one of these NumPy kinds that JAX would lose on the way in."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, int | float | np.ndarray | np.generic):
            array = np.asarray(leaf)
            if array.dtype.kind in kinds and (lost := lost_numbers(array)).size:
                raise TooFewBits(f"{name} holds {lost[0]}, which 32 bits cannot")


def function(name: str, value: Any, *, optional: bool = False) -> Any:
    """Refuse what cannot be called."""
    if not (callable(value) or (optional and value is None)):
        raise TypeError(f"{name} must be a function, got {value!r}")
    return value


def one_of(name: str, value: Any, choices: tuple[str, ...]) -> None:
    """Refuse a value that is not among the choices."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, got {value!r}")


def fields(owner: Any, check: Callable[..., Any], *names: str, **bounds: Any) -> None:
    """Put fields of a dataclass, frozen or not, through `check`, and keep what it returns."""
    vars(owner).update({name: check(name, getattr(owner, name), **bounds) for name in names})


def each(
    check: Callable[[str, Any], Any], name: str, values: Any, length: int | None = None
) -> tuple[Any, ...]:
    """A sequence of numbers that each pass `check`, as a tuple."""
    try:
        values = tuple(values)
    except TypeError:
        raise TypeError(f"{name} must be a sequence of numbers, got {values!r}") from None
    if not values or len(values) != (length or len(values)):
        raise ValueError(f"{name} must hold {length or 'one or more'} numbers, got {len(values)}")
    return tuple(check(name, value) for value in values)


def known_settings(given: Iterable[str], known: Collection[str]) -> None:
    """Refuse a keyword argument that is not one of these."""
    if unknown := [name for name in given if name not in known]:
        raise TypeError(f"unknown argument {unknown[0]!r}; the settings are {', '.join(known)}")
