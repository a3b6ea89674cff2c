"""Give each particle several children in one step, and share its weight among them exactly.

Children come back in one row of lanes: every particle's first child, then every second child.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core import noise as noises
from rarejax.core.model import Model
from rarejax.core.pytree import PyTree
from rarejax.core.stream import BELOW_ONE, UniformBlock
from rarejax.engine import lockstep

UNSEEN_JUMP = 1e-6
"""Sampling would miss a jump less likely than this. Particles that took one get bins of their own,
so that they live long enough to show whether it matters."""
_MOST_LISTED = 64
_TAIL = 1 / 8


@jax.jit
def _initial_chances(model: Model) -> Array:
    return model.successors(jax.tree.map(jnp.asarray, model.init))[1]


def lists_jumps(model: Model) -> bool:
    """Whether a state has few enough successors to take them all."""
    return model.enumerable and _initial_chances.eval_shape(model).shape[0] <= _MOST_LISTED


def branch_count(model: Model) -> int:
    """How many children a particle has when branching, or 0 if the model cannot branch."""
    if lists_jumps(model):
        return _initial_chances.eval_shape(model).shape[0]
    return 2 * any(part.entries for part in noises.flatten(model.noise)[0])


def all_jumps(model: Model, states: PyTree) -> tuple[PyTree, Array, Array]:
    """Every successor, its probability and its parent's holding time."""
    flat = lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)

    def expand(state: PyTree) -> Any:
        children, chances, holding = model.successors(state)
        # An impossible jump may lead anywhere, so its child stays in the parent's state.
        keep = lambda child, chance: lockstep.split(lockstep.where(chance > 0, child, state))
        return jax.tree.leaves(jax.vmap(keep)(children, chances)), chances, holding

    leaves, chances, holding = lockstep.join(lockstep.over_lanes(expand)(states))
    children = jax.tree.unflatten(jax.tree.structure(states), map(flat, leaves))
    return children, flat(chances), jnp.tile(holding, len(chances))


class _Row(NamedTuple):
    """Stands in for a `UniformBlock` of one step."""

    uniforms: Array
    coins: Array

    def read(self, step: int, width: int) -> Array:
        return jnp.minimum(self.uniforms, BELOW_ONE)

    def signed(self, step: int, width: int) -> tuple[Array, Array]:
        return self.uniforms, self.coins


def two_draws(
    model: Model, states: PyTree, stream: Array, one: Array
) -> tuple[PyTree, Array, Array, Array]:
    """Two children, their shares of the weight, the holding times and the advanced stream.

    One entry of the noise is picked at random. The first child's uniform for it is v⁴/8, which is
    below 1e-10 once in 200 draws, and its share is the likelihood ratio v³/2. The second child's
    uniform lies above 1/8 and it takes the rest of the weight, whose mean is 7/8 as it should be.

    `one` is a traced 1. A loop of that length keeps XLA from fusing the generator into each use.
    """
    lanes = 2 * lockstep.lane_count(states)
    stream, extra = UniformBlock.draw(stream, 2, lanes)
    stream, blocks = noises.draw(model.noise, stream, 1, lanes)

    def draw(index: Array, _: Any) -> Any:
        root = extra.read(index, lanes)
        return _stretch(model, blocks, index, root, extra.read(index + 1, lanes)), root

    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(draw, np.int32(0), None))
    rows, root = lax.fori_loop(np.int32(0), one, draw, empty)
    twice = jax.tree.map(lambda x: jnp.concatenate([x, x], axis=-1), states)
    noise = noises.read(model.noise, rows, 0, lanes)
    step = lambda _, carry: lockstep.over_lanes(model.transition)(carry[0], noise)
    children, holding = lax.fori_loop(np.int32(0), one, step, (twice, jnp.zeros(lanes)))
    share = 4 * _TAIL * root[: lanes // 2] ** 3
    return children, jnp.concatenate([share, 1 - share]), holding, stream


def _stretch(model: Model, blocks: list[Any], index: Array, root: Array, pick: Array) -> list[Any]:
    parts, rows, lanes = noises.flatten(model.noise)[0], list(blocks), len(root)
    pick = (pick * sum(part.entries for part in parts)).astype(np.int32)
    first, far = jnp.arange(lanes) < lanes // 2, jnp.maximum(_TAIL * root**4, 1e-36)
    for i, part in enumerate(parts):
        if part.entries:
            plain, coins = blocks[i].signed(index, part.entries * lanes)
            plain = plain.reshape(part.entries, lanes)
            special = jnp.where(first, far, _TAIL + (1 - _TAIL) * plain)
            picked = jnp.arange(part.entries)[:, None] == pick
            rows[i] = _Row(jnp.where(picked, special, plain).reshape(-1), coins)
            pick = pick - part.entries
    return rows
