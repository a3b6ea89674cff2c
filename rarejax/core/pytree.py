"""Models and functions as pytrees, so that a new number never means a new compilation."""

import copy
import dataclasses
import functools
import hashlib
import types
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

T = TypeVar("T")
PyTree = Any


def static_field(**kwargs: Any) -> Any:
    """A field that is fixed at compile time, such as a shape."""
    return dataclasses.field(metadata={"kind": "static"}, **kwargs)


def derived_field(**kwargs: Any) -> Any:
    """A field that follows from the others, and so is no part of what a saved sweep is known by."""
    return dataclasses.field(metadata={"derived": True}, **kwargs)


def function_field(**kwargs: Any) -> Any:
    """A field that holds a user's function, or None."""
    return dataclasses.field(metadata={"kind": "function"}, **kwargs)


@dataclass_transform(
    frozen_default=True,
    field_specifiers=(dataclasses.field, static_field, derived_field, function_field),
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


def replaced(obj: T, **values: Any) -> T:
    """A copy of a struct with other fields, without its checks."""
    new = copy.copy(obj)
    assign(new, **values)
    return new


def where(mask: Any, chosen: PyTree, other: PyTree) -> PyTree:
    """Choose between two pytrees in traced code. A mask with an axis does so lane by lane."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), chosen, other)


class Digested:
    """A large static value, known in every process by a hash of the `repr` of its `meaning`."""

    def __init__(self, content: Any, meaning: Any = None) -> None:
        self.content, text = content, repr(content if meaning is None else meaning)
        self.digest = hashlib.sha256(text.encode()).hexdigest()

    def __repr__(self) -> str:
        return self.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Digested) and self.digest == other.digest


class _Fingerprint:
    """Knows a function by identity, as `jit` does.

    That is safe for the library's own functions. A user's goes through `tracing.traced.trace`.
    Saved sweeps know this class by its name.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __hash__(self) -> int:
        return id(self.function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fingerprint) and self.function is other.function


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


def shapes_of(function: Any, *args: PyTree) -> Any:
    """`jax.eval_shape` for one of the library's functions or methods, traced once for each form."""
    leaves, structure = jax.tree.flatten(given := (as_function(function), *args))
    kinds: Any = tuple((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)
    known = _shapes(structure, kinds, jax.config.read("jax_enable_x64"))
    if not known:
        known.append(jax.eval_shape(lambda own, *rest: own(*rest), *given))
    return known[0]


@functools.lru_cache(maxsize=1024)
def _shapes(*form: Any) -> list[Any]:
    """Empty until this form has been traced. JAX's own cache is five times slower to ask."""
    return []
