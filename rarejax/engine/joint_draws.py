"""A child for the steps in which several draws are rare at once, as in an event tree.

Some entries of the noise have rare ranges at their ends, such as `u < 1e-3`. Say there are m such
entries. The joint child picks a number k from 2 to m, then k of those entries, and draws each from
one of its rare ranges. It draws the other entries from outside theirs.

Its likelihood ratio is the model's density of the noise over the child's. A value of the noise is
called joint if that ratio is below 1/32 there, and below that of the unlikely child of `two_draws`,
which is better at sending one draw far out. The joint child stands for the joint values, with its
ratio as its share of the weight, and the two children of `two_draws` stand for all others. So each
value is counted once, whether or not the ranges are those that matter to the model.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, ndtri

from rarejax.core.stream import below_one

FEWEST_AT_ONCE = 2
"""The fewest rare draws of a joint child."""
# The most weight that the joint child takes. The unlikely child takes up to 0.89, so the usual
# child's share stays positive. It also bounds the chance of all joint values together.
_LARGEST_SHARE = 1 / 32


class RareRanges(NamedTuple):
    """Intervals of normal scores, by entry and range. One whose edges are equal is empty.

    An edge is given as the chance of a score beyond it. The ranges at one end of an entry leave no
    gap, and the outermost goes on to infinity.
    """

    signs: Any
    """-1 for a range at the lower end, and 1 for one at the upper."""
    beyond_far_edge: Any
    beyond_near_edge: Any

    @property
    def chances(self) -> Array:
        return jnp.asarray(self.beyond_near_edge - self.beyond_far_edge)

    @property
    def counts(self) -> Array:
        """How many ranges each entry has."""
        return (self.chances > 0).sum(axis=1)


def _how_many(candidates: Array, uniform: Array) -> Array:
    """From 2 to the number of candidates, with the chances of `_log_chance_of_a_set`."""
    drawn = 1 + jnp.floor(1 / (1 - uniform * (1 - 1 / candidates)))
    return jnp.minimum(drawn, candidates)


def _log_chance_of_a_set(candidates: Array, size: Array) -> Array:
    """Sizes have chances in proportion to 1 / (k (k - 1)), and sets of one size are alike."""
    log_sets = gammaln(candidates + 1.0) - gammaln(size + 1.0) - gammaln(candidates - size + 1.0)
    return -jnp.log(size * (size - 1) * (1 - 1 / candidates)) - log_sets


def _chosen(ranges: RareRanges, size: Array, uniforms: Array) -> Array:
    """By entry and lane, flags for a set of that size, by Knuth's selection sampling."""

    def visit(wanted: Array, entry: tuple[Array, ...]) -> tuple[Array, Array]:
        is_candidate, candidates_left, uniform = entry
        taken = is_candidate & (jnp.floor(uniform * candidates_left) < wanted)
        return wanted - taken, taken

    is_candidate = ranges.counts > 0
    return lax.scan(visit, size, (is_candidate, jnp.cumsum(is_candidate[::-1])[::-1], uniforms))[1]


def _joint_scores(ranges: RareRanges, uniforms: Array) -> Array:
    """The joint child's normal scores, from two uniforms for each entry and one more."""
    chances, counts = ranges.chances, ranges.counts
    for_choice, for_place = jnp.split(uniforms[1:], 2)
    is_rare = _chosen(ranges, _how_many((counts > 0).sum(), uniforms[0]), for_choice)
    below, above = ((chances * (ranges.signs == x)).sum(axis=1, keepdims=True) for x in (-1, 1))
    tails, signs = below_one(below + for_place * (1 - below - above)), -jnp.ones_like(for_place)
    within, picked = jnp.modf(for_place * counts[:, None])
    ranks = jnp.cumsum(chances > 0, axis=1) - 1
    for column in range(chances.shape[1]):
        chance, near = chances[:, column, None], ranges.beyond_near_edge[:, column, None]
        is_picked = is_rare & (chance > 0) & (picked == ranks[:, column, None])
        tails = jnp.where(is_picked, near - within * chance, tails)
        signs = jnp.where(is_picked, ranges.signs[:, column, None], signs)
    return -signs * ndtri(tails)


def _log_ratios(ranges: RareRanges, scores: Array) -> tuple[Array, Array]:
    """At the scores of each lane, the joint child's likelihood ratio, and the model's chance that
    every draw lies in the range that it does. The ratio is infinite where that child never goes.
    """
    chances, counts = ranges.chances, ranges.counts
    logs = jnp.broadcast_to(jnp.log1p(-chances.sum(axis=1, keepdims=True)), scores.shape)
    far_edges, near_edges = -ndtri(ranges.beyond_far_edge), -ndtri(ranges.beyond_near_edge)
    is_rare = jnp.zeros(scores.shape, bool)
    for column in range(chances.shape[1]):
        outward = ranges.signs[:, column, None] * scores
        inside = (near_edges[:, column, None] <= outward) & (outward < far_edges[:, column, None])
        logs = jnp.where(inside, jnp.log(chances[:, column, None]), logs)
        is_rare |= inside
    size, log_chances = is_rare.sum(axis=0), logs.sum(axis=0)
    log_choices = jnp.where(is_rare, jnp.log(counts[:, None]), 0).sum(axis=0)
    log_ratios = log_chances + log_choices - _log_chance_of_a_set((counts > 0).sum(), size)
    return jnp.where(size >= FEWEST_AT_ONCE, log_ratios, jnp.inf), log_chances


def with_joint_child(
    ranges: RareRanges,
    scores: Array,
    unlikely_share: Array,
    uniforms: Array,
    log_unlikely_ratios: Callable[[Array], Array],
) -> tuple[Array, list[Array], Array]:
    """The scores by entry and lane, and the shares, of the joint, unlikely and usual children.

    `scores` and `unlikely_share` are those of the last two, as they would be without the first.
    `log_unlikely_ratios` gives the logarithm of the unlikely child's ratio, and may be rough.

    The last result is, for each joint child, roughly the logarithm of the chance that an unlikely
    child would have its draws in the same ranges. That tells whether a run without it misses them.
    """
    joint = _joint_scores(ranges, uniforms).astype(scores.dtype)
    all_scores = jnp.concatenate([joint, scores], axis=1)
    logs = *_log_ratios(ranges, all_scores), log_unlikely_ratios(all_scores)
    log_ratios, log_chances, log_rival_ratios = (x.reshape(3, -1) for x in logs)
    is_joint = log_ratios < jnp.minimum(log_rival_ratios, np.log(_LARGEST_SHARE))
    unlikely, usual = jnp.split(scores, 2, axis=1)
    # A usual child must not have a joint value, so it takes one from the three lanes before it. The
    # second shift brings the better of two. All four are joint with a chance under 1e-6.
    rejected = is_joint[2]
    for shift in 1, 2:
        usual = jnp.where(rejected, jnp.roll(usual, shift, axis=1), usual)
        rejected &= jnp.roll(rejected, shift)
    joint_share = jnp.where(is_joint[0], jnp.exp(log_ratios[0]), 0).astype(unlikely_share.dtype)
    unlikely_share = jnp.where(is_joint[1], 0, unlikely_share)
    shares = [joint_share, unlikely_share, 1 - joint_share - unlikely_share]
    log_hits = log_chances[0] - jnp.minimum(log_rival_ratios[0], 0)
    return jnp.concatenate([joint, unlikely, usual], axis=1), shares, log_hits
