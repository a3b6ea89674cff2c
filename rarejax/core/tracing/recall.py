"""Spare a sweep the tracing of a function that provably means what it did at the last point.

A trace takes a millisecond or two, which is as long as an easy point's whole run. It may be reused
if the function has the same code, and all that the code can reach is plain and equal: numbers,
arrays, containers, such functions, and JAX or NumPy themselves. Anything else is traced afresh.
"""

import contextlib
import contextvars
import dataclasses
import dis
import functools
import sys
import types
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from rarejax.core.precision import is_64_bits
from rarejax.core.pytree import Function
from rarejax.core.tracing import jaxprs

T = TypeVar("T")
_LIBRARIES = frozenset({"jax", "numpy", "math", "operator", "functools", "itertools", "rarejax"})
_BUILTINS = (abs, all, any, bool, dict, enumerate, float, int, len, list, map, max, min, pow)
_PURE = {own.__name__ for own in (*_BUILTINS, range, reversed, round, slice, sum, tuple, zip)}
_NOT_PURE = frozenset({"random", "load", "loadtxt", "genfromtxt", "fromfile", "memmap"})
_NUMBERS = (bool, int, float, np.generic, np.ndarray, jax.Array)
_memory: contextvars.ContextVar[dict[Any, Any]] = contextvars.ContextVar("memory")
_MOST = 1024  # traces that are kept, which is far more than the distinct ones of a batch


class _Bare(NamedTuple):
    """It has what every named tuple has."""

    entry: int


class _Opaque(Exception):
    """What a value means cannot be told from looking at it."""


@contextlib.contextmanager
def recalling() -> Iterator[None]:
    """Let traces be reused until the block ends."""
    token = _memory.set({})
    try:
        yield
    finally:
        _memory.reset(token)


def memory() -> dict[Any, Any]:
    """What is kept until the `recalling` block ends. Outside one, nothing is."""
    kept = _memory.get({})
    if len(kept) > _MOST:
        kept.clear()
    return kept


def once(key: Hashable | None, compute: Callable[[], T]) -> T:
    """`compute()`, or what it gave for the same key. The key None is like no other."""
    if key is None:
        return compute()
    if key not in (kept := memory()):
        kept[key] = compute()
    return kept[key]


def meaning(structure: Any, bound: list[Any], finish: Any, args: Any) -> Hashable | None:
    """A value that is equal only for equal traces of a flattened function, or None."""
    if _memory.get(None) is None or not isinstance(own := structure.unflatten(bound), Function):
        return None
    try:
        precision = is_64_bits()
        return _value((own.fingerprint.function, finish)), _form((own.args, args)), precision
    except (_Opaque, RecursionError):
        return None


def _from_library(name: Any) -> bool:
    return str(name).partition(".")[0] in _LIBRARIES and not str(name).startswith("numpy.random")


def _form(arguments: Any) -> Any:
    """Of what a function is given, whose numbers the trace does not see."""
    kind: Any = type(arguments)
    if isinstance(arguments, (*_NUMBERS, jax.ShapeDtypeStruct)):
        weak = getattr(arguments, "weak_type", kind in (int, float))
        return getattr(arguments, "shape", ()), getattr(arguments, "dtype", kind), weak
    if kind is dict:
        return kind, tuple((name, _form(own)) for name, own in arguments.items())
    if kind in (tuple, list) or _is_bare_record(kind):
        return kind, tuple(map(_form, arguments))
    if dataclasses.is_dataclass(kind) and _from_library(kind.__module__):  # a built-in model
        return jax.tree.structure(arguments), _form(vars(arguments))
    if arguments is None:
        return None
    raise _Opaque


@functools.cache
def _is_bare_record(kind: type) -> bool:
    """Whether it is a named tuple with no methods or values of its own."""
    own = set(vars(kind)) - set(getattr(kind, "_fields", ()))
    return (
        kind.__bases__ == (tuple,)
        and hasattr(kind, "_fields")
        and own <= set(vars(_Bare)) - {"entry"}
    )


def _value(value: Any) -> Any:
    kind: Any = type(value)
    if value is None or kind in (bool, int, float, str):
        return repr(value)
    if isinstance(value, _NUMBERS) and not isinstance(value, jax.core.Tracer):
        plain = kind is np.ndarray or not isinstance(value, np.ndarray)  # and not a subclass
        if plain and isinstance(dtype := getattr(value, "dtype", None), np.dtype) and dtype != "O":
            return kind, jaxprs.contents(value), getattr(value, "weak_type", False)
    elif kind in (tuple, list) or _is_bare_record(kind):
        return kind, tuple(map(_value, value))
    elif kind is dict:
        return kind, _value(list(value.items()))
    elif kind is functools.partial:
        return kind, _value((value.func, value.args, value.keywords))
    elif kind is types.FunctionType:
        return _function(value)
    elif kind is types.ModuleType and _from_library(value.__name__) or _is_exported(value):
        return id(value)
    raise _Opaque


def _is_exported(value: Any) -> bool:
    """Whether a library's module holds this very object, such as `jnp.where`."""
    home = getattr(value, "__module__", None)
    held = getattr(sys.modules.get(str(home)), str(getattr(value, "__name__", "")), None)
    return _from_library(home) and held is value


def _function(function: types.FunctionType) -> Hashable:
    if _is_exported(function):
        return id(function)
    if vars(function) or types.CellType() in (cells := function.__closure__ or ()):
        raise _Opaque
    given = [own.cell_contents for own in cells], function.__defaults__, function.__kwdefaults__
    names = () if _from_library(function.__module__) else _globals(function.__code__)
    known = function.__globals__
    if not all(name in known or name in _PURE for name in names):
        raise _Opaque
    values = [known.get(name) for name in names]
    if any(own is np for own in (*values, *given[0], *(given[1] or ()))) and _mentions(
        function.__code__, _NOT_PURE
    ):
        raise _Opaque
    return function.__code__, _value((given, values))


@functools.lru_cache(maxsize=1024)
def _mentions(code: types.CodeType, names: frozenset[str]) -> bool:
    inner = (own for own in code.co_consts if isinstance(own, types.CodeType))
    return not names.isdisjoint(code.co_names) or any(_mentions(own, names) for own in inner)


@functools.lru_cache(maxsize=1024)
def _globals(code: types.CodeType) -> tuple[str, ...]:
    found: list[str] = []
    for operation in dis.get_instructions(code):
        if operation.opname == "IMPORT_NAME":
            raise _Opaque
        if operation.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            found.append(operation.argval)
        elif isinstance(operation.argval, types.CodeType):
            found += _globals(operation.argval)
    return tuple(dict.fromkeys(found))
