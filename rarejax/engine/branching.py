"""Give each particle several children in one step, and share its weight among them exactly.

Children come back in one row of lanes: every particle's first child, then every second child.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

from rarejax.core.pytree import PyTree, where
from rarejax.core.stream import UniformBlock, below_one
from rarejax.core.tracing.integers import is_integer
from rarejax.engine import lockstep
from rarejax.engine.joint_draws import JointProposal, with_joint_child
from rarejax.engine.loops import computed_once
from rarejax.markov import noise as noises
from rarejax.markov.model import Model, successor_count

_MOST_LISTED = 64  # successors, beyond which two draws are cheaper than all of them
_MANY_JUMPS = 12  # of a jump process, beyond which all its children take too long to compile
_RARE = 0.25  # the most that the chances of a state's rare jumps add up to
_TAIL = 1 / 8  # the first child's mean share. A larger one adds noise to the bulk
_LEAST_UNIFORM = 1e-30  # whose logarithm is still finite
_ABSURD = 1e-9  # the share of a draw beyond the 1e-13 that plain noise resolves


def lists_jumps(model: Model) -> bool:
    """Whether a state has few enough successors to take them all."""
    return model.enumerable and successor_count(model) <= _MOST_LISTED


def branch_count(model: Model) -> int:
    """How many children a particle has when branching, or 0 if the model cannot branch."""
    if lists_jumps(model):
        return successor_count(model)
    return 2 if noises.entries(model.noise) else 0


def samples_jumps(model: Model) -> bool:
    """Whether to branch by `two_jumps`."""
    return model.sparse and model.enumerable and successor_count(model) > _MANY_JUMPS


def two_jumps(model: Model, states: PyTree, stream: Array) -> tuple[PyTree, Array, Array, Array]:
    """Two children, their shares, the holding times and the advanced stream.

    The first child takes one of the rare jumps: half of the time by their chances, and otherwise
    each as often as another. Its share is the likelihood ratio, which is at most 1/2. The second
    takes one of the other jumps and the rest of the weight, whose mean is their total chance.
    """
    lanes = lockstep.lane_count(states)
    stream, block = UniformBlock.draw(stream, 2, lanes)
    odds, holding = lockstep.join(lockstep.over_lanes(model.odds)(states))
    odds, zeros = jnp.where(jnp.isnan(holding), 0, odds), jnp.zeros(lanes)
    # These loops go through the jumps. Written out, they would take minutes to compile.
    through = lambda body, first: lax.fori_loop(
        0, len(odds), lambda i, x: body(i, odds[i], x), first
    )
    whole = through(lambda _, own, whole: whole + own, zeros)

    # What the loops carry is kept in tuples, since stacking it at every turn is slow on a CPU.
    def tiers(own: Array) -> tuple[Array, Array, Array]:
        """A jump's chance if it is rare, 1 if so, and its chance otherwise."""
        chance = jnp.where(own > 0, own / whole, 0)
        rare = (chance > 0) & (chance < _RARE / len(odds))
        return chance * rare, rare.astype(chance.dtype), chance * ~rare

    add_tiers = lambda _, own, sums: jax.tree.map(jnp.add, sums, tiers(own))
    mass, count, rest = through(add_tiers, (zeros, zeros, zeros))

    def pass_by(index: Array, own: Array, children: Any) -> Any:
        """Each child has what is left of its uniform, and the jump that it has picked so far."""
        small, rare, usual = tiers(own)
        weights = jnp.where(rare > 0, (small / mass + 1 / count) / 2, 0), usual / rest
        return [
            (left - weight, jnp.where((weight > 0) & (left >= 0), index.astype(np.int32), pick))
            for weight, (left, pick) in zip(weights, children, strict=True)
        ]

    unpicked = [(block.read(i, lanes), jnp.full(lanes, len(odds), np.int32)) for i in range(2)]
    picks = jnp.stack([pick for _, pick in through(pass_by, unpicked)])
    chance = jnp.take_along_axis(odds, picks[:1], axis=0, mode="clip")[0] / whole
    share = jnp.where(count > 0, 2 * chance / (chance / mass + 1 / count), 0)
    twice = jax.tree.map(lambda x: jnp.concatenate([x, x], axis=-1), states)
    children = lockstep.over_lanes(model.successor)(twice, picks.reshape(-1))
    return children, jnp.concatenate([share, 1 - share]), jnp.tile(holding, 2), stream


def all_jumps(model: Model, states: PyTree) -> tuple[PyTree, Array, Array]:
    """Every successor, its probability and its parent's holding time."""
    flat = lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)

    def expand(state: PyTree) -> Any:
        children, chances, holding = model.successors(state)
        # An impossible jump may lead anywhere, so its child stays in the parent's state.
        children = jax.vmap(where, (0, 0, None))(chances > 0, children, state)
        entries = jax.vmap(lambda child: lockstep.split(child, model.sparse))(children)
        return jax.tree.leaves(entries), chances, holding

    leaves, chances, holding = lockstep.join(lockstep.over_lanes(expand)(states))
    children = jax.tree.unflatten(jax.tree.structure(states), map(flat, leaves))
    return children, flat(chances), jnp.tile(holding, len(chances))


class Row(NamedTuple):
    """Stands in for a `UniformBlock` of one step."""

    uniforms: Any
    coins: Any

    def read(self, step: int, width: int) -> Array:
        return below_one(self.uniforms)

    def signed(self, step: int, width: int) -> tuple[Array, Array]:
        return self.uniforms, self.coins


class Scores(NamedTuple):
    """Stands in for a `UniformBlock`, with draws that are given as normal scores."""

    scores: Array

    def read(self, step: int, width: int) -> Array:
        return below_one(jnp.maximum(ndtr(self.scores.astype(float)), _LEAST_UNIFORM))

    def signed(self, step: int, width: int) -> tuple[Array, Array]:
        return jnp.maximum(2 * ndtr(-jnp.abs(self.scores)), _LEAST_UNIFORM), self.scores > 0


def with_scores(noise: PyTree, blocks: list[Any], scores: Array) -> list[Any]:
    """The blocks of some noise, with normal scores by entry and lane in place of its uniforms."""
    blocks, first = list(blocks), 0
    for place, part in enumerate(noises.flatten(noise)[0]):
        if part.entries:  # a key hides its draws, and stays random
            blocks[place] = Scores(scores[first : first + part.entries].ravel())
            first += part.entries
    return blocks


def two_draws(
    model: Model,
    states: PyTree,
    stream: Array,
    one: Array,
    mirror: Any = None,
    both_ends: bool = False,
) -> tuple[PyTree, Array, Array, Array]:
    """Two children, their shares of the weight, the holding times and the advanced stream.

    Of the n uniforms behind the noise, let m be the least, and F(m) = 1 - (1 - m)ⁿ its rank, which
    is uniform itself. The first child stands for F < 1/8. It takes F = v⁴/8, which is below 1e-10
    once in 200 draws, and its share is the likelihood ratio: v³/2, times that of `_beside`. The
    second child has F > 1/8 and the rest of the weight, whose mean is 7/8 as it should be. So no
    draw in which any entry is far out is left to plain sampling.

    That seldom makes a leap to which every entry adds a little. So normal noise can be reflected
    in a `mirror`, a vector of length √2, which turns an entry that way and changes no law. A matrix
    has a mirror in each row, and reflects the normal scores of any noise in one after the other.

    With `both_ends`, either end of every draw counts as far out: see `noise.both_ends`.

    `one` is `loops.length(1)`. Such a loop keeps XLA from fusing the generator into each use.
    """
    half = lockstep.lane_count(states)
    rows, share, stream = _stretched_rows(model, half, stream, one)
    declared = noises.both_ends(model.noise) if both_ends else model.noise
    noise = noises.read(declared, rows, 0, 2 * half)
    # A vector is 0 at every entry that is not normal, such as the uniform that draws an action.
    if np.ndim(mirror) == 1 or np.ndim(mirror) and noises.is_normal(declared):
        for each in jnp.atleast_2d(mirror):
            noise = _once(one, functools.partial(_reflected, mirror=each), noise)
    elif np.ndim(mirror):
        noise = _from_scores(declared, rows, _scores_of(declared, rows, 2 * half, mirror, one), one)
    return *_children(model, states, noise, [share, 1 - share], one), stream


def three_draws(
    model: Model, states: PyTree, stream: Array, one: Array, mirror: Any, proposal: JointProposal
) -> tuple[tuple[PyTree, Array, Array, Array], Array]:
    """As `two_draws` with both ends, with the joint child of `joint_draws.py` in the first lanes.

    `mirror` is a matrix or None. It reflects the other two children alone. The second result is
    the last one of `with_joint_child`.
    """
    size, declared = lockstep.lane_count(states), noises.both_ends(model.noise)
    rows, share, stream = _stretched_rows(model, size, stream, one)
    mirrors = () if mirror is None else mirror
    scores = _scores_of(declared, rows, 2 * size, mirrors, one)
    stream, block = UniformBlock.draw(stream, 1, (2 * len(scores) + 1) * size)

    def add_child(index: Array) -> tuple[Array, list[Array], Array]:
        uniforms = block.read(index, (2 * len(scores) + 1) * size).reshape(-1, size)
        rival = functools.partial(_log_unlikely_ratios, mirrors)
        return with_joint_child(proposal, scores, share, uniforms, rival)

    all_scores, shares, log_hits = computed_once(one, add_child)
    stream, keys = noises.draw(model.noise, stream, 1, 3 * size)
    noise = _from_scores(declared, keys, all_scores, one)
    return (*_children(model, states, noise, shares, one), stream), log_hits


def _log_unlikely_ratios(mirrors: Any, scores: Array) -> Array:
    """Roughly the logarithm of the unlikely child's likelihood ratio at these scores.

    As `two_draws` says, that ratio is v³/2 at the rank F = v⁴/8. Here F is bounded by the number of
    draws times the furthest one's tail, and the factors of `_beside` are left out. A rank above
    1/8, where that child never goes, gives over 1/2.
    """
    for mirror in mirrors[::-1]:
        scores = _reflected(scores, mirror)
    rank = len(scores) * 2 * ndtr(-jnp.abs(scores).max(axis=0))
    return np.log(4 * _TAIL) + 3 / 4 * jnp.log(rank / _TAIL)


def _once(one: Array, change: Callable[[PyTree], PyTree], value: PyTree) -> PyTree:
    return lax.fori_loop(0, one, lambda _, old: change(old), value)


def _stretched_rows(
    model: Model, size: int, stream: Array, one: Array
) -> tuple[list[Any], Array, Array]:
    """The results of `stretch` for so many particles, and the advanced stream."""
    stream, extra = UniformBlock.draw(stream, 2, 2 * size)
    stream, blocks = noises.draw(model.noise, stream, 1, 2 * size)

    def draw(index: Array) -> Any:
        root, pick = extra.read(index, 2 * size), extra.read(index + 1, 2 * size)
        return stretch(model, blocks, index, root, pick)

    rows, share = computed_once(one, draw)
    return rows, share, stream


def _scores_of(declared: PyTree, rows: list[Any], lanes: int, mirrors: Any, one: Array) -> Array:
    """The normal scores of some rows, by entry and lane, reflected in each mirror in turn."""
    shape = noises.entries(declared), lanes
    scores = computed_once(one, lambda _: _normal_scores(rows).reshape(shape))
    for mirror in mirrors:
        scores = _once(one, functools.partial(_reflected, mirror=mirror), scores)
    return scores


def _from_scores(declared: PyTree, blocks: list[Any], scores: Array, one: Array) -> PyTree:
    """The noise that some normal scores give. Any keys come from `blocks`."""
    read = lambda _: noises.read(declared, with_scores(declared, blocks, scores), 0, len(scores.T))
    return computed_once(one, read)


def _children(
    model: Model, states: PyTree, noise: PyTree, shares: list[Array], one: Array
) -> tuple[PyTree, Array, Array]:
    """The children, their shares and their holding times. The last child is the ordinary one."""
    count, size = len(shares), lockstep.lane_count(states)
    parents = jax.tree.map(lambda x: jnp.concatenate([x] * count, axis=-1), states)
    step = lambda carry: lockstep.over_lanes(model.transition)(carry[0], noise)
    children, holding = _once(one, step, (parents, jnp.zeros(count * size)))
    all_shares, ordinary = jnp.concatenate(shares), jnp.tile(holding[-size:], count)
    # A heavy tail overflows any dtype in the end. So far out, it is stopped just short of that.
    absurd = jnp.isnan(holding) & (all_shares < _ABSURD)
    children = where(absurd, jax.tree.map(_within_dtype, children), children)
    return children, all_shares, jnp.where(absurd, ordinary, holding)


def _reflected(noise: PyTree, mirror: Array) -> PyTree:
    leaves, structure = jax.tree.flatten(noise)
    entries = jnp.concatenate([leaf.reshape(-1, leaf.shape[-1]) for leaf in leaves])
    entries -= mirror[:, None] * lockstep.total(mirror[:, None] * entries)
    parts = jnp.split(entries, np.cumsum([leaf[..., 0].size for leaf in leaves])[:-1])
    return jax.tree.unflatten(structure, map(jnp.reshape, parts, map(jnp.shape, leaves)))


def _normal_scores(rows: list[Any]) -> Array:
    """A uniform near 0 gives one that is far out, on either side."""
    signed = (row for row in rows if isinstance(row, Row))
    return jnp.concatenate([jnp.where(x.coins, 1, -1) * ndtri(x.uniforms / 2) for x in signed])


def _within_dtype(leaf: Array) -> Array:
    if not is_integer(leaf.dtype):
        return leaf
    limits = np.iinfo(leaf.dtype)  # a sixteenth is left for the steps that follow
    return jnp.clip(leaf, *(leaf.dtype.type(x - x // 16) for x in (limits.min, limits.max)))


def stretch(
    model: Model, blocks: list[Any], index: Any, root: Array, pick: Array
) -> tuple[list[Any], Array]:
    """The uniforms of both children, as blocks, and the first child's share."""
    parts, rows, lanes = noises.flatten(model.noise)[0], list(blocks), len(root)
    count, first = noises.entries(model.noise), jnp.arange(lanes) < lanes // 2
    rank = jnp.where(first, _TAIL * root**4, _TAIL)
    least = jnp.maximum(-jnp.expm1(jnp.log1p(-rank) / count) if count > 1 else rank, 1e-36)
    pick, share = jnp.minimum((pick * count).astype(np.int32), count - 1), 4 * _TAIL * root**3
    for i, part in enumerate(parts):
        if part.entries:
            plain, coins = blocks[i].signed(index, part.entries * lanes)
            plain = plain.reshape(part.entries, lanes)
            picked = jnp.arange(part.entries)[:, None] == pick
            if count > 1:
                drawn, ratio = _beside(plain, 0.5 / (count - 1))
                plain = jnp.where(first, drawn, plain)
                share *= jnp.where(picked, 1, ratio).prod(axis=0)
            uniforms = least + (1 - least) * jnp.where(first & picked, 0, plain)
            rows[i] = Row(uniforms.reshape(-1), coins)
            pick = pick - part.entries
    return rows, share[: lanes // 2]


def _beside(uniform: Array, chance: float) -> tuple[Array, Array]:
    """An entry other than the least, and its likelihood ratio.

    With some chance it is a fourth power too, so that two rare draws can meet in one step. The
    chances add up to 1/2, which keeps the product of the ratios below 2 and the share below 1.
    """
    stretched = jnp.maximum((uniform / chance) ** 4, 1e-36)
    drawn = jnp.where(uniform <= chance, stretched, (uniform - chance) / (1 - chance))
    return drawn, 1 / (1 - chance + chance / 4 * lax.rsqrt(jnp.sqrt(drawn)) ** 3)
