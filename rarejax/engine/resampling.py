"""Choose the parents of the next generation of particles."""

from typing import NamedTuple

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core.scaled import EMPTY, normalise, power_of_two
from rarejax.engine import prefix
from rarejax.engine.lockstep import take


def revive(alive: Array, uniforms: Array) -> tuple[Array, Array]:
    """Parents that keep each survivor and send the others to uniformly chosen survivors.

    Returns them with the number of survivors.
    """
    chex.assert_equal_shape([alive, uniforms])
    lanes = jnp.arange(len(alive), dtype=np.int32)
    rank = prefix.running_count(alive)
    places = jnp.where(alive, rank - 1, len(alive))
    survivors = prefix.scatter("max", jnp.zeros(len(alive) + 1, np.int32), places, lanes)
    picks = jnp.minimum((uniforms * rank[-1]).astype(np.int32), jnp.maximum(rank[-1] - 1, 0))
    return jnp.where(alive, lanes, take(survivors, picks)), rank[-1]


class Offspring(NamedTuple):
    """A resampled population, with weights `mantissa * 2**exponent` that add up to 1."""

    parents: Array
    mantissa: Array
    exponent: Array
    mass: Array
    """The total weight before it was rounded back to 1."""


def within_bins(
    mantissa: Array,
    exponent: Array,
    bins: Array,
    uniform: Array,
    *,
    bin_count: int,
    size: int,
    precise: bool = False,
) -> Offspring:
    """Share `size` particles equally among the occupied bins, and resample inside each.

    Each bin is resampled systematically by weight, and its new particles share its mass. So every
    bin keeps its mass exactly, and the expected weight of a particle's offspring is its own weight.
    Needs `bin_count <= size`. `precise` keeps the rounding of a long sum out of the bins' mass.
    """
    chex.assert_equal_shape([mantissa, exponent, bins])
    chex.assert_type([mantissa, exponent, bins], [np.float32, np.int32, int])
    scale = prefix.scatter("max", jnp.full(bin_count, EMPTY), bins, exponent)
    weights = mantissa * power_of_two(exponent - take(scale, bins))
    mass, running = prefix.sums_by_bin(weights, bins, bin_count)

    occupied = mass > 0
    rank = prefix.running_count(occupied)
    each, spare = jnp.divmod(np.int32(size), jnp.maximum(rank[-1], 1))
    share = jnp.where(occupied, each + (rank <= spare), 0)
    first = (rank - 1) * each + jnp.minimum(rank - 1, spare)

    # A particle owns the slots after its predecessor's in the bin, up to `reach`. It marks its
    # last one; of several that mark the same slot, the earliest is the owner.
    own_share, own_mass = take(share, bins), take(mass, bins)
    position = running / own_mass * own_share.astype(np.float32) - uniform
    reach = jnp.where(running == own_mass, own_share, jnp.ceil(position).astype(np.int32))
    slot = jnp.where(reach > 0, take(first, bins) + jnp.minimum(reach, own_share) - 1, size)
    nobody = len(bins)
    marks = jnp.full(size + 1, nobody, np.int32)
    marks = prefix.scatter("min", marks, slot, jnp.arange(nobody, dtype=np.int32))
    parents = prefix.fill_backward(marks[:size], nobody)

    if precise:
        coarse = jnp.floor(weights * 1024) / 1024  # these add up exactly
        add = lambda x: prefix.scatter("add", jnp.zeros_like(mass), bins, x)
        mass = add(coarse) + add(weights - coarse)
    total = (mass * power_of_two(scale)).sum()
    weight = normalise(mass / (jnp.maximum(share, 1).astype(np.float32) * total), scale)
    mantissa, exponent = take(weight, take(bins, parents))
    return Offspring(parents, mantissa, exponent, total)
