"""Pytrees whose first axis counts runs, or states."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.pytree import PyTree, as_function


def at(batch: PyTree, *index: Any) -> PyTree:
    """Some of the rows, indexed as an array is."""
    return jax.tree.map(lambda rows: rows[index], batch)


def count(batch: PyTree) -> int:
    """How many rows there are."""
    return len(jax.tree.leaves(batch)[0])


def each(function: Any, batch: PyTree) -> Any:
    """A traced function, or one of the library's, of every row. The result is on the host."""
    return jax.device_get(_compiled(as_function(function), batch))


def mapped(function: Any, batch: PyTree) -> PyTree:
    """`each` in traced code."""
    return jax.vmap(function)(batch)


_compiled = jax.jit(mapped)


def stack(trees: list[PyTree], axis: int = 0) -> PyTree:
    """A batch of pytrees, on the host."""
    return jax.tree.map(lambda *rows: np.stack(rows, axis), *trees)


def join(*batches: PyTree) -> PyTree:
    """The rows of one batch after those of another, on the host."""
    return jax.tree.map(lambda *rows: np.concatenate(rows), *batches)


def distinct(batch: PyTree) -> tuple[PyTree, np.ndarray]:
    """The rows that differ, and for each row of the batch its place among them."""
    _, firsts, places = np.unique(flatten(batch), True, True, axis=0)
    return at(batch, firsts), places.ravel()


def flatten(batch: PyTree) -> np.ndarray:
    """All the numbers of each row, as one matrix."""
    leaves = jax.tree.leaves(batch)
    return np.hstack([leaf.reshape(len(leaf), leaf.size // max(len(leaf), 1)) for leaf in leaves])


def numbers(row: PyTree) -> jax.Array:
    """All the numbers of one row as a vector of floats, in traced code."""
    return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(row)])


def unflatten(flat: Any, like: PyTree) -> PyTree:
    """The numbers in the last axis, with the structure, shapes and dtypes of one row."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([leaf.size for leaf in leaves])
    parts = (
        flat[..., end - leaf.size : end].reshape(flat.shape[:-1] + leaf.shape).astype(leaf.dtype)
        for leaf, end in zip(leaves, ends, strict=True)
    )
    return jax.tree.unflatten(structure, parts)


def sorted_order(batch: PyTree) -> np.ndarray:
    """The order that sorts the rows by their first number, then by their second, and so on."""
    return np.lexsort(flatten(batch).T[::-1])


def finite(batch: PyTree) -> np.ndarray:
    """For each row, whether all its numbers are finite."""
    return np.isfinite(flatten(batch)).all(axis=1)


def where(wanted: np.ndarray, new: PyTree, old: PyTree) -> PyTree:
    """`new` in the rows that are flagged, and `old` in the others."""
    pick = lambda a, b: np.where(wanted.reshape(-1, *[1] * (np.ndim(a) - 1)), a, b)
    return jax.tree.map(pick, new, old)


def lanes_last(batch: PyTree) -> PyTree:
    """The rows in the last axis, where the engine has its lanes."""
    return jax.tree.map(lambda rows: np.moveaxis(rows, 0, -1), batch)


def lanes_first(lanes: PyTree) -> PyTree:
    """The inverse of `lanes_last`."""
    return jax.tree.map(lambda columns: np.moveaxis(columns, -1, 0), lanes)


def any_of(flags: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """The place of a random one of the flags that are set in the last axis, which is kept."""
    return (flags * generator.random(flags.shape, np.float32)).argmax(-1, keepdims=True)
