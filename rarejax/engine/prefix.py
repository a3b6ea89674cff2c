"""Running sums, fills and scatters, each in the form that suits the back end.

On CPU, XLA compiles a loop over scalars into one tight kernel, several times faster than its own
cumsum or sort. On an accelerator such a loop would be serial, so scans and a sort take its place.

On jaxlib 0.11.1 each write of such a loop copies the whole array (jax-ml/jax#40101), which makes
it a hundred times slower. That version gets the scans too, and sums a row of lanes at a time.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.engine.loops import COPIES_ON_WRITE, fuses
from rarejax.engine.serving.hardware import accelerated

_ROW = 32  # lanes. Longer rows take more comparisons, and shorter ones more turns of a loop
IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _either(serial: Callable[..., Any], parallel: Callable[..., Any], *arrays: Array) -> Any:
    if accelerated():
        return parallel(*arrays)
    if fuses(len(arrays[0])):  # which is known to be for a CPU
        return serial(*arrays)
    return lax.platform_dependent(*arrays, cpu=serial, default=parallel)


def _read(array: Array, place: Array) -> Array:
    return lax.dynamic_slice(array, (place,), (1,), allow_negative_indices=False)


def _write(array: Array, value: Array, place: Array) -> Array:
    return lax.dynamic_update_slice(array, value, (place,), allow_negative_indices=False)


def scatter(how: str, into: Array, places: Array, values: Array) -> Array:
    """`into.at[places]` with "add", "min" or "max", in a form that `loops.fused` can take."""
    if COPIES_ON_WRITE or not fuses(len(places)):
        return getattr(into.at[places], how)(values, **IN_RANGE)

    def one(i: Array, into: Array) -> Array:
        place = _read(places, i)[0]
        return _write(into, getattr(lax, how)(_read(into, place), _read(values, i)), place)

    return lax.fori_loop(0, len(places), one, into)


def running_count(flags: Array) -> Array:
    """How many flags are set up to and including each place."""

    def serial(counts: Array) -> Array:
        return lax.scan(lambda total, one: (total + one,) * 2, jnp.int32(0), counts, unroll=4)[1]

    return _either(lax.cumsum if COPIES_ON_WRITE else serial, lax.cumsum, flags.astype(np.int32))


def fill_backward(values: Array, gap: int) -> Array:
    """Replace each `gap` by the next value that is not one. The last must not be a gap."""
    forms = fill_by_scan if COPIES_ON_WRITE else fill_serially, fill_by_scan
    serial, parallel = (partial(own, gap=gap) for own in forms)
    return _either(serial, parallel, values)


def fill_serially(values: Array, gap: int) -> Array:
    """`fill_backward` for a CPU."""
    keep = lambda later, value: (jnp.where(value == gap, later, value),) * 2
    return lax.scan(keep, jnp.int32(0), values, reverse=True, unroll=4)[1]


def fill_by_scan(values: Array, gap: int) -> Array:
    """`fill_backward` for an accelerator."""
    places = jnp.where(values == gap, len(values) - 1, jnp.arange(len(values)))
    return values[lax.cummin(places, reverse=True)]


def sums_by_bin(weights: Array, bins: Array, count: int) -> tuple[Array, Array]:
    """Each bin's total, and for each entry the sum over its bin up to and including itself."""
    forms = sum_by_rows if COPIES_ON_WRITE else sum_serially, sum_by_sorting
    serial, parallel = (partial(own, count=count) for own in forms)
    return _either(serial, parallel, weights, bins)


def sum_serially(weights: Array, bins: Array, count: int) -> tuple[Array, Array]:
    """`sums_by_bin` for a CPU."""

    def add(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        totals, running = carry
        own = _read(bins, i)[0]
        totals = _write(totals, _read(totals, own) + _read(weights, i), own)
        # Reading the total back, rather than reusing it, lets XLA update `totals` in place.
        return totals, _write(running, _read(totals, own), i)

    empty = (jnp.zeros(count, weights.dtype), jnp.zeros_like(weights))
    return lax.fori_loop(0, len(weights), add, empty)


def sum_by_rows(weights: Array, bins: Array, count: int) -> tuple[Array, Array]:
    """`sums_by_bin` for a CPU that cannot write one number at a time."""
    size, places = len(bins), np.arange(_ROW)
    weights, bins = (jnp.pad(x, (0, -size % _ROW)).reshape(-1, _ROW) for x in (weights, bins))
    counts = lambda k: (bins[:, k, None] == bins) & (places >= k)
    within = sum(jnp.where(counts(k), weights[:, k, None], 0) for k in range(_ROW))

    def add(totals: Array, row: tuple[Array, Any]) -> tuple[Array, Array]:
        running = totals.at[row[0]].get(**IN_RANGE) + row[1]
        return totals.at[row[0]].max(running, **IN_RANGE), running

    totals, running = lax.scan(add, jnp.zeros(count, weights.dtype), (bins, within))
    return totals, running.reshape(-1)[:size]


def sum_by_sorting(weights: Array, bins: Array, count: int) -> tuple[Array, Array]:
    """`sums_by_bin` for an accelerator."""

    def join(left: Any, right: Any) -> Any:
        return right[0], right[1] + jnp.where(left[0] == right[0], left[1], 0)

    order = jnp.argsort(bins, stable=True)
    _, running = lax.associative_scan(join, (bins[order], weights[order]))
    running = jnp.zeros_like(weights).at[order].set(running)
    return jnp.zeros(count, weights.dtype).at[bins].max(running), running
