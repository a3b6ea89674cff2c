"""Models and functions as pytrees, so that a new number never means a new compilation."""

import dataclasses
import dis
import functools
import types
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

T = TypeVar("T")
PyTree = Any
_SCALARS = (bool, int, float, complex, str, bytes, type(None), np.generic)
_LIBRARIES = {"jax", "jaxlib", "numpy", "math", "rarejax"}


def static_field(**kwargs: Any) -> Any:
    """A field that is fixed at compile time, such as a shape."""
    return dataclasses.field(metadata={"kind": "static"}, **kwargs)


def function_field(**kwargs: Any) -> Any:
    """A field that holds a user's function, or None."""
    return dataclasses.field(metadata={"kind": "function"}, **kwargs)


@dataclass_transform(
    frozen_default=True, field_specifiers=(dataclasses.field, static_field, function_field)
)
def struct(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that is a pytree. `__post_init__` runs on construction only."""
    cls = dataclasses.dataclass(frozen=True, eq=False)(cls)
    kinds = {f.name: f.metadata.get("kind") for f in dataclasses.fields(cls)}  # type: ignore[arg-type]
    fixed = [name for name, kind in kinds.items() if kind == "static"]
    moving = [name for name in kinds if name not in fixed]

    def flatten(obj: T) -> tuple[list[Any], tuple[Any, ...]]:
        values = vars(obj)
        children = [as_function(values[n]) if kinds[n] else values[n] for n in moving]
        return children, tuple(values[name] for name in fixed)

    def unflatten(constants: tuple[Any, ...], children: Any) -> T:
        obj = object.__new__(cls)
        vars(obj).update(zip(fixed + moving, (*constants, *children), strict=True))
        return obj

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


def assign(obj: Any, **values: Any) -> None:
    """Set fields of a frozen struct from its `__post_init__`."""
    vars(obj).update(values)


class _Fingerprint:
    """Compares functions by their code and by the values that they capture.

    `jit` knows a function by identity. It would compile again for every fresh lambda and, worse,
    reuse stale code after a notebook changes a global that the function reads.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._alive: list[Any] = []  # an id is unique only while its object lives
        self._opaque = False
        self._key = (self._describe(function), id(function) if self._opaque else None)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fingerprint) and self._key == other._key

    def _describe(self, value: Any) -> Any:
        if isinstance(value, _SCALARS):
            return type(value), value
        if isinstance(value, tuple):
            return tuple(map(self._describe, value))
        if isinstance(value, np.ndarray) and value.dtype != object:
            return value.shape, value.dtype, hash(value.tobytes())
        if isinstance(value, functools.partial):
            return self._describe((value.func, value.args, tuple(value.keywords.items())))
        if isinstance(value, types.MethodType):
            return self._describe((value.__func__, value.__self__))
        seen = any(value is other for other in self._alive)
        self._alive.append(value)
        is_function = isinstance(value, types.FunctionType)
        home = value.__module__ if is_function else getattr(value, "__name__", "")
        in_library = str(home).partition(".")[0] in _LIBRARIES
        if is_function and not in_library:
            return value.__code__, None if seen else self._describe(captured(value))
        self._opaque |= not (in_library or isinstance(value, jax.Array))
        return id(value)


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that some code reads, and the outer variables that it writes."""
    operations = list(dis.get_instructions(code))
    read = {op.argval for op in operations if op.opname == "LOAD_GLOBAL"}
    written = {op.argval for op in operations if op.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            inner_read, inner_written = _names(constant)
            read, written = read | inner_read, written | inner_written
    return frozenset(read), frozenset(written)


def captured(function: types.FunctionType) -> tuple[Any, ...]:
    """The globals, outer variables and defaults that a function reads."""
    read, written = _names(function.__code__)
    values = [function.__globals__.get(name) for name in sorted(read - written)]
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if name not in written and cell != types.CellType():
            values.append(cell.cell_contents)
    return (*values, function.__defaults__, tuple((function.__kwdefaults__ or {}).items()))


@struct
class Function:
    """A function as a pytree whose leaves are its bound leading arguments."""

    fingerprint: _Fingerprint = static_field()
    args: tuple[Any, ...] = ()

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.fingerprint.function(*self.args, *args, **kwargs)


def _is_node(value: Any) -> bool:
    return not jax.tree_util.all_leaves([value])


def as_function(function: Any) -> Any:
    """Wrap a callable so that it can be an argument of a jitted function.

    Callable pytrees (`jax.tree_util.Partial`) and methods of pytrees keep their numbers as leaves.
    """
    if function is None or _is_node(function):
        return function
    if isinstance(function, types.MethodType) and _is_node(function.__self__):
        return Function(_Fingerprint(function.__func__), (function.__self__,))
    return Function(_Fingerprint(function))
