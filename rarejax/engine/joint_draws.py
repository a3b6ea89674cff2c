"""A child for the steps that the unlikely child of `two_draws` seldom takes: those in which several
draws are rare at once, as in an event tree, or in which one lies in a narrow window.

Some entries of the noise have rare ranges, such as `u < 1e-3` or `day == 59`. Say there are m such
entries. The joint child picks a number k up to m, then k of those entries, and draws each from one
of its rare ranges. It draws the other entries from outside theirs.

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

# The most weight that the joint child takes. The unlikely child takes up to 0.89, so the usual
# child's share stays positive. It also bounds the chance of all joint values together.
_LARGEST_SHARE = 1 / 32


class RareRanges(NamedTuple):
    """Intervals of normal scores, by entry and range. One whose edges are equal is empty.

    An edge is given as the chance of a score beyond it, seen from the middle. An entry's ranges
    do not overlap, and go from the lowest scores to the highest.
    """

    signs: Any
    """-1 for a range in the lower half, and 1 for one in the upper."""
    beyond_far_edge: Any
    beyond_near_edge: Any
    size_chances: Any
    """For k from 0 to the count of entries, the chance that the joint child makes k draws rare."""

    @property
    def chances(self) -> Array:
        return jnp.asarray(self.beyond_near_edge - self.beyond_far_edge)

    @property
    def counts(self) -> Array:
        """How many ranges each entry has."""
        return (self.chances > 0).sum(axis=1)


def chances_of_sizes(entries: int, candidates: int, has_a_window: bool) -> np.ndarray:
    """`RareRanges.size_chances`, if so many candidates among the entries have a rare range.

    Sizes from 2 on have chances in proportion to 1 / (k (k - 1)). A single draw is as likely as a
    pair if there is a window, and is otherwise left to the unlikely child.
    """
    weights, sizes = np.zeros(entries + 1), np.arange(2, candidates + 1)
    weights[1], weights[sizes] = has_a_window / 2, 1 / (sizes * (sizes - 1))
    return (weights / weights.sum()).astype(np.float32)


def _how_many(ranges: RareRanges, uniform: Array) -> Array:
    """For each lane, a size that is drawn by `size_chances`."""
    totals = jnp.cumsum(ranges.size_chances)
    return (totals[:-1, None] <= uniform * totals[-1]).sum(axis=0)


def _log_chance_of_a_set(ranges: RareRanges, size: Array) -> Array:
    """That the joint child makes just these draws rare. Sets of one size are equally likely."""
    candidates = (ranges.counts > 0).sum()
    log_sets = gammaln(candidates + 1.0) - gammaln(size + 1.0) - gammaln(candidates - size + 1.0)
    return jnp.log(ranges.size_chances)[size] - log_sets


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
    is_rare = _chosen(ranges, _how_many(ranges, uniforms[0]), for_choice)
    below = jnp.where(ranges.signs < 0, ranges.beyond_far_edge, 1 - ranges.beyond_near_edge)
    tails, signs = for_place * (1 - chances.sum(axis=1, keepdims=True)), -jnp.ones_like(for_place)
    for column in range(chances.shape[1]):  # An ordinary draw steps over each range below it.
        tails += jnp.where(tails >= below[:, column, None], chances[:, column, None], 0)
    tails = below_one(tails)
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
    return log_chances + log_choices - _log_chance_of_a_set(ranges, size), log_chances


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
    ranges = RareRanges._make(jnp.asarray(x, scores.dtype) for x in ranges)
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
