"""Pick one of several outcomes from one uniform, without losing the unlikely ones.

A running float32 sum of weights swallows a weight of 1e-10 that follows a weight of 1. So the small
weights are laid out first, next to 0, where both the sum and the uniform have digits to spare.
"""

import functools
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_SMALL = 2.0**-13  # of the total. A larger weight keeps 11 bits wherever it lies in the sum
_UNROLLED = 128  # weights, beyond which a sum written out costs too much compilation
_SELECTED = 32  # entries of a table, beyond which a gather beats a chain of selects
# A sum that is written out is slow to trace, and every program of a model has the same ones.
_traced_once = functools.partial(jax.jit, inline=True)


@_traced_once
def total(weights: Array | list[Array]) -> Array:
    """The sum of the weights, or NaN if one is negative or not finite."""
    if len(weights) > _UNROLLED:
        weights = jnp.asarray(weights)
        result, valid = weights.sum(), (weights >= 0).all()
    else:
        result = functools.reduce(operator.add, list(weights))
        valid = functools.reduce(operator.and_, [weight >= 0 for weight in weights])
    return jnp.where(valid & (result < jnp.inf), result, jnp.nan)


@_traced_once
def choose(weights: Array | list[Array], uniform: Array) -> Array:
    """An index drawn in proportion to `weights`, or `len(weights)` if none is positive."""
    if len(weights) > _UNROLLED:
        return _choose_among_many(jnp.asarray(weights), uniform)
    each = list(weights)
    whole = functools.reduce(operator.add, each)
    if len(each) == 2:
        second = (uniform * whole < jnp.minimum(*each)) == (each[1] < each[0])
        return jnp.where(whole > 0, second.astype(np.int32), np.int32(2))
    small = [weight < whole * _SMALL for weight in each]
    tier = functools.reduce(
        operator.add, [jnp.where(flag, w, 0) for flag, w in zip(small, each, strict=True)]
    )
    point = uniform * whole
    rare = point < tier
    point = jnp.where(rare, point, point - tier)
    index, start = jnp.int32(len(each)), jnp.zeros_like(point)
    for i, (flag, weight) in enumerate(zip(small, each, strict=True)):
        weight = jnp.where(flag == rare, weight, 0)
        index = jnp.where((weight > 0) & (start <= point), np.int32(i), index)
        start = start + weight
    return index


def _choose_among_many(weights: Array, uniform: Array) -> Array:
    whole = weights.sum()
    small = weights < whole * _SMALL
    tiers = jnp.concatenate([jnp.where(small, weights, 0), jnp.where(small, 0, weights)])
    starts = jnp.concatenate([jnp.zeros(1, tiers.dtype), jnp.cumsum(tiers)[:-1]])
    passed = (tiers > 0) & (starts <= uniform * whole)
    last = jnp.where(passed, jnp.arange(len(tiers), dtype=np.int32), -1).max()
    return jnp.where(last < 0, len(weights), last % len(weights))


def once(number: Array) -> Array:
    """A flag or a small count that is computed once, and not again for each of its uses.

    XLA copies any other operation into every output that needs it, but never a division.
    """
    number = jnp.asarray(number)
    shifted = number.astype(np.float32) + 0.5
    one = jnp.where(shifted > 0, 1.0, 0.5).astype(np.float32)  # which XLA cannot know
    return jnp.floor(shifted / one).astype(number.dtype)


def select(table: Array, index: Array, rows: Sequence[int] | None = None) -> Array:
    """`table[index]`, or zeros past its end. The table is zero outside any given `rows`."""
    rows = range(len(table)) if rows is None else rows
    if len(rows) > _SELECTED:
        return table.at[index].get(mode="fill", fill_value=0)
    result = jnp.zeros_like(table[0])
    for row in rows:
        result = jnp.where(index == row, table[row], result)
    return result
