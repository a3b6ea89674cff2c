"""A pytree as one row of 32-bit words.

JAX takes some 40 µs to hand over each array of a call, and gives up the interpreter's lock for
each. Packed, the arguments of any number of questions are one matrix, and so are their results.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.pytree import PyTree, static_field, struct

_LARGE = 2**14  # entries of an array that is better handed over once than copied into every row
Kind = tuple[tuple[int, ...], np.dtype]


def _words(kind: Kind) -> int:
    return math.prod(kind[0]) * max(kind[1].itemsize // 4, 1)


def _as_words(flat: Any) -> Any:
    size = flat.dtype.itemsize
    return flat.view(np.uint32) if size >= 4 else flat.view(f"u{size}").astype(np.uint32)


def _from_words(words: Any, dtype: np.dtype) -> Any:
    size = dtype.itemsize
    return (words if size >= 4 else words.astype(f"u{size}")).view(dtype)


class Form:
    """The structure, shapes and dtypes of a pytree. Equal ones are the same object.

    A leaf whose kind is None is kept apart from the words.
    """

    def __init__(self, structure: Any, kinds: tuple[Kind | None, ...]) -> None:
        self.structure, self.kinds = structure, kinds
        self.ends = np.cumsum([0, *(_words(own) if own else 0 for own in kinds)]).tolist()
        self.width = self.ends[-1]

    def __reduce__(self) -> tuple[Any, ...]:
        return _form, (self.structure, self.kinds)

    def unpack(self, words: Any, apart: Sequence[Any] = ()) -> PyTree:
        """On the host or in traced code. Any axes before the words' stay first."""
        others, first = iter(apart), words.shape[:-1]
        leaves = [
            _from_words(words[..., low:high], kind[1]).reshape(first + kind[0])
            if kind
            else next(others)
            for kind, low, high in zip(self.kinds, self.ends, self.ends[1:], strict=False)
        ]
        return self.structure.unflatten(leaves)


@functools.lru_cache(maxsize=1024)
def _form(structure: Any, kinds: tuple[Kind | None, ...]) -> Form:
    return Form(structure, kinds)


def form_of(tree: PyTree) -> Form:
    """That of arrays, or of their shapes."""
    leaves, structure = jax.tree.flatten(tree)
    return _form(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))


@struct
class Packed:
    """A pytree, or one in each row of `words`."""

    form: Form = static_field()
    words: Any
    apart: tuple[Any, ...] = ()

    def unpack(self) -> PyTree:
        return self.form.unpack(self.words, self.apart)


def pack_traced(tree: PyTree) -> Packed:
    """Inside compiled code."""
    tree = jax.tree.map(jnp.asarray, tree)
    parts = [_as_words(leaf.reshape(-1)) for leaf in jax.tree.leaves(tree)]
    return Packed(form_of(tree), jnp.concatenate([jnp.zeros(0, np.uint32), *parts]))


def _as_jax_would(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    if array.dtype.itemsize < 8:
        return array
    with np.errstate(over="ignore"):
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def pack_rows(rows: PyTree) -> Packed:
    """A pytree on the host whose first axis counts rows."""
    leaves, structure = jax.tree.flatten(rows)
    arrays = list(map(_as_jax_would, leaves))
    form = _form(structure, tuple((own.shape[1:], own.dtype) for own in arrays))
    flat = (own.reshape(len(own), math.prod(own.shape[1:])) for own in arrays)
    return Packed(form, np.concatenate([_as_words(np.ascontiguousarray(x)) for x in flat], axis=1))


def _stays_apart(leaf: Any) -> bool:
    is_key = isinstance(leaf, jax.Array) and not isinstance(leaf.dtype, np.dtype)
    return is_key or getattr(leaf, "size", 1) > _LARGE


def pack(tree: PyTree) -> Packed:
    """One pytree on the host. Large arrays and keys are kept apart."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = [None if _stays_apart(leaf) else _as_jax_would(leaf) for leaf in leaves]
    form = _form(structure, tuple(None if x is None else (x.shape, x.dtype) for x in arrays))
    parts = [_as_words(own.ravel()) for own in arrays if own is not None]
    apart = tuple(leaf for leaf, own in zip(leaves, arrays, strict=True) if own is None)
    return Packed(form, np.concatenate([np.zeros(0, np.uint32), *parts]), apart)
