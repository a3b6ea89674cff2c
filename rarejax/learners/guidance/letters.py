"""A short list of values of the noise, with weights, that stands for all of it and for its tails.

Finite noise is listed whole. Otherwise half of the list is drawn evenly from the noise's own law.
In the other half, one entry at a time is drawn from a flat law that reaches the unlikely values.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from rarejax.core.pytree import PyTree, shapes_of
from rarejax.engine.branching import Scores
from rarejax.engine.serving.cores import compile_for_cores
from rarejax.markov import noise as noises

_MOST = 256  # letters, and outcomes of finite noise that are listed whole
_EACH = 64  # letters for an entry, which puts those of a tail a factor of 3 apart
_FARTHEST = 7.5  # normal scores, which is about as far as the noise resolves
_FEW = 32  # outcomes of an entry. One with more is treated as a continuous one


class Letters(NamedTuple):
    """Values of the noise, in the first axis, and their chances, which add up to 1."""

    values: PyTree
    chances: Any


def _lattice(count: int, entries: int) -> np.ndarray:
    """Points by entry that fill the unit cube evenly, and each axis exactly so."""
    from scipy.stats import qmc

    if not entries:
        return np.zeros((0, count), np.float32)
    places = (qmc.Sobol(entries, scramble=False).random(count).T * count).astype(int)
    # Unshifted, the first point is a corner, where every entry is unlikely at once.
    places[1:] ^= np.random.default_rng(0).integers(count, size=(entries - 1, 1))
    return ((places + 0.5) / count).astype(np.float32)


def _part(part: noises.Noise, points: Array, flat: Array) -> tuple[Array, Array]:
    """Values by entry and letter, and the ratio of the flat law to their own there."""
    outcomes, count = part.outcomes(), points.shape[1]
    if outcomes is None or len(outcomes[0]) > _FEW:
        scores = jnp.where(flat, (2 * points - 1) * _FARTHEST, ndtri(points))
        ratios = jnp.exp(scores**2 / 2) * math.sqrt(2 * math.pi) / (2 * _FARTHEST)
        return part.read(Scores(scores.ravel()), 0, count), ratios
    size = len(outcomes[0])
    own = jnp.broadcast_to(outcomes[1], (*part.shape, size)).reshape(-1, 1, size)
    passed = jnp.cumsum(jnp.where(flat[..., None], 1 / size, own), axis=-1) < points[..., None]
    picks = jnp.minimum(passed.sum(axis=-1), size - 1)
    chances = jnp.take_along_axis(own[:, 0], picks, axis=1)
    return outcomes[0][picks].reshape(*part.shape, count), 1 / (size * chances)


def _drawn(noise: PyTree, points: Array, flat: Array) -> Letters:
    (parts, structure), count = noises.flatten(noise), points.shape[1]
    values, ratios, first = [], jnp.zeros(count), 0
    for place, part in enumerate(parts):
        if part.entries:
            own = slice(first, first := first + part.entries)
            drawn, each = _part(part, points[own], flat[own])
            values.append(jnp.moveaxis(drawn, -1, 0))
            ratios += 2 * flat[own].mean(axis=1) @ each
        else:  # a key, whose tails cannot be reached
            values.append(jax.random.split(jax.random.key(place, impl="threefry2x32"), count))
    weights = 1 / (1 + ratios)  # the own law over the mixture of all, up to a factor
    return Letters(structure.unflatten(values), weights / weights.sum())


def is_listed(noise: PyTree) -> bool:
    """Whether the letters are all of its outcomes."""
    return noises.is_finite(noise) and shapes_of(noises.support, noise)[1].size <= _MOST


def design(noise: PyTree, favoured: int = 0) -> tuple[np.ndarray, np.ndarray] | None:
    """What `letters` needs from the host: points by entry and letter, and which are flat.

    So many entries at the end are `favoured`: they share half of the flat letters.
    """
    if is_listed(noise):
        return None
    entries = noises.entries(noise)
    count = min(_EACH << max(entries - 1, 0).bit_length(), _MOST) if entries else _MOST
    plain, halves = _lattice(count // 2, entries), 2 if favoured else 1
    among = lambda some: np.arange(count // 2 // halves) * some // (count // 2 // halves)
    owners = np.concatenate([among(entries - favoured), entries - 1 - among(favoured)][:halves])
    chosen = owners == np.arange(entries)[:, None]
    return np.hstack([plain, plain]), np.hstack([np.zeros_like(chosen), chosen])


def letters(noise: PyTree, given: Any) -> Letters:
    """The list, in traced code. `given` is the noise's `design`."""
    return Letters(*noises.support(noise)) if given is None else _drawn(noise, *given)


def on_a_core(function: Any, *args: PyTree) -> PyTree:
    """Call one of this folder's small programs on host values."""
    return compile_for_cores(function, *args)(*args)
