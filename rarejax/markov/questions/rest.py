"""Tell whether a state has no way out, for a model that does not say so itself.

A step function cannot be read for that, so it is tried: on every outcome of its noise if those can
be listed, and otherwise on the ends of each draw and on many draws, plain and far out. Unless the
outcomes are few, that is too dear for every step of a run. The run then compares its states with
some patterns of dead ends, and tries only the ends of each draw.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import rows
from rarejax.core.pytree import PyTree
from rarejax.core.stream import below_one
from rarejax.markov import noise as noises
from rarejax.markov.model import Model, successor_count

_FEW = 16  # outcomes, which take about as long as a resampling
PATTERNS = 4
"""Each has the numbers of a dead end, with NaN for one that may be anything."""
_LEAST, _MOST = 1e-14, 1 - 1e-14  # uniforms that the noise can give
_TRIALS = ((_LEAST, _LEAST), (_MOST, _MOST), (_LEAST, _MOST), (_MOST, _LEAST))
"""The uniforms of the even and of the odd entries."""


class _Fixed(NamedTuple):
    """Stands in for a `UniformBlock`. A uniform is read as a normal's quantile."""

    uniforms: np.ndarray

    def read(self, step: int, width: int) -> Array:
        return below_one(jnp.asarray(self.uniforms, float))

    def signed(self, step: int, width: int) -> tuple[Array, Array]:
        tail = 2 * np.minimum(self.uniforms, 1 - self.uniforms)
        return jnp.asarray(tail, float), jnp.asarray(self.uniforms < 0.5)


def _trial_noise(noise: PyTree) -> PyTree:
    """With the trials in the last axis."""
    blocks: list[Any] = []
    first, trials = 0, np.array(_TRIALS).T
    for part in noises.flatten(noise)[0]:
        entries = first + np.arange(part.entries)
        keys = np.arange(2 * len(_TRIALS), dtype=np.uint32).reshape(-1, 2) + np.uint32(len(blocks))
        blocks.append(_Fixed(trials[entries % 2].ravel()) if part.entries else jnp.asarray(keys))
        first += part.entries
    return noises.read(noise, blocks, 0, len(_TRIALS))


def has_few_outcomes(model: Model) -> bool:
    """Whether a run can afford to try them all at every step."""
    return model.enumerable and successor_count(model) <= _FEW


def no_outcome_leaves(model: Model, state: PyTree) -> Array:
    children, chances, _ = model.successors(state)
    return (unmoved(children, state) | (chances == 0)).all()


def _no_draw_leaves(model: Model, state: PyTree, noise: PyTree, count: int) -> Array:
    step = jax.vmap(model.transition, (None, -1), axis_size=count)
    return unmoved(step(state, noise)[0], state).all()


def seems_at_rest(model: Model, state: PyTree) -> Array:
    """The trial that is cheap enough for every step. With few outcomes it is certain."""
    if has_few_outcomes(model):
        return no_outcome_leaves(model, state)
    return _no_draw_leaves(model, state, _trial_noise(model.noise), len(_TRIALS))


def unmoved(children: PyTree, state: PyTree) -> Array:
    same = lambda new, old: (new == old).reshape(len(new), -1).all(axis=1)
    return jax.tree.reduce(jnp.logical_and, jax.tree.map(same, children, state))


def patterns(dead_ends: np.ndarray) -> np.ndarray:
    """From rows of numbers. Many dead ends stand for every state that agrees where they do."""
    if len(dead_ends) > PATTERNS:
        dead_ends = np.where((dead_ends == dead_ends[:1]).all(axis=0), dead_ends[:1], np.nan)
    found = np.full((PATTERNS, dead_ends.shape[1]), np.inf, np.float32)
    found[: len(dead_ends)] = dead_ends
    return found


def matches(patterns: Array, state: PyTree) -> Array:
    """Whether a state has one of the patterns."""
    return ((rows.numbers(state) == patterns) | jnp.isnan(patterns)).all(axis=1).any()
