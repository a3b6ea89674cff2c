"""A child for the steps that the unlikely child of `two_draws` seldom takes: those in which several
draws are rare at once, as in an event tree, or in which one lies in a narrow part of its range.

The joint child draws the normal scores of the noise from a proposal, a mixture of products of
histograms. Its likelihood ratio is the model's density over the proposal's.

A value of the noise is called joint if that ratio is below 1/32 there, and below that of the
unlikely child. The joint child stands for the joint values, with its ratio as its share of the
weight, and the unlikely child for the others among its own values. The mean of each share is thus
the chance of that child's values. The usual child takes the rest of the weight, whose mean is the
chance of all remaining values, and it is drawn from those independently of the shares. So the step
is unbiased, however well or badly the proposal fits the model.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ops import segment_sum
from jax.scipy.special import logsumexp, ndtri

from rarejax.engine.lockstep import take

# The most weight that the joint child takes. That of the unlikely child is at most 1/2 times the
# ratios of `branching._beside`, or 0.89, so the usual child's share stays positive. This also
# bounds the chance of all joint values together.
_LARGEST_SHARE = 1 / 32


class JointProposal(NamedTuple):
    """A mixture of equally likely components, in each of which the draws are independent.

    The normal score of each entry of the noise is cut into bins, and 0 is always an edge. In a
    component, a draw either follows the model's law or has a histogram. That gives each bin a
    chance, and follows the model's law inside the bin.

    The tables are padded at their ends, so that their sizes are powers of two.
    """

    edges: Any
    """By entry and bin, the lowest score in the bin."""
    tails: Any
    """For each of those edges, the model's chance of a score further out on the same side."""
    components: Any
    """How many there are, without the padding."""
    histogram_of: Any
    """By component and entry, the number of its histogram, or -1 if it has none."""
    owners: Any
    """In two rows, the component and the entry of each histogram."""
    chances_below: Any
    """By histogram and bin, the chance of all lower bins."""
    log_densities: Any
    """By histogram and bin, the logarithm of the bin's chance over the model's."""


def _bisect(table: Array, rows: Any, values: Array) -> Array:
    """For each value, the last place in its row of a table that holds no more than it."""
    size = table.shape[-1]

    def halve(turn: Array, places: Array) -> Array:
        tried = places + (np.int32(size // 2) >> turn.astype(np.int32))
        return jnp.where(take(table.ravel(), tried) <= values, tried, places)

    firsts = jnp.broadcast_to(rows * size, values.shape).astype(np.int32)
    return lax.fori_loop(0, size.bit_length() - 1, halve, firsts) - firsts


def _joint_scores(proposal: JointProposal, uniforms: Array) -> Array:
    """The joint child's normal scores, from two uniforms for each entry and one more."""
    entries, size = proposal.edges.shape
    component = jnp.minimum(uniforms[0] * proposal.components, proposal.components - 1)
    histograms = take(proposal.histogram_of.T, component.astype(np.int32))
    for_bin, for_place = jnp.split(uniforms[1:], 2)
    bins = _bisect(proposal.chances_below, jnp.maximum(histograms, 0), for_bin)
    bins += size * np.arange(entries, dtype=np.int32)[:, None]
    low, high = (take(proposal.edges.ravel(), x) for x in (bins, bins + 1))
    tails = [take(proposal.tails.ravel(), x) for x in (bins, bins + 1)]
    tail = jnp.minimum(*tails) + for_place * jnp.abs(tails[1] - tails[0])
    is_plain = histograms < 0
    is_negative = jnp.where(is_plain, for_bin < 1 / 2, low < 0)
    scores = jnp.where(is_negative, 1, -1) * ndtri(jnp.where(is_plain, for_place / 2, tail))
    # Rounding must not take a score into the next bin, whose ratio may be far larger.
    below_high = high - jnp.maximum(jnp.abs(scores), 1e-9) * np.finfo(high.dtype).eps
    return jnp.where(is_plain, scores, jnp.clip(scores, low, below_high))


def _log_ratios(proposal: JointProposal, scores: Array) -> Array:
    """The logarithm of the joint child's likelihood ratio, at scores by entry and lane."""
    (components, entries), padded = proposal.owners, len(proposal.histogram_of)
    bins = _bisect(proposal.edges, np.arange(len(scores))[:, None], scores)
    by_histogram = jnp.take_along_axis(proposal.log_densities, bins[entries], axis=1)
    by_component = segment_sum(by_histogram, components, padded)
    is_in_use = np.arange(padded)[:, None] < proposal.components
    return jnp.log(proposal.components) - logsumexp(by_component, axis=0, where=is_in_use)


def with_joint_child(
    proposal: JointProposal,
    scores: Array,
    unlikely_share: Array,
    uniforms: Array,
    log_unlikely_ratios: Callable[[Array], Array],
) -> tuple[Array, list[Array], Array]:
    """The scores by entry and lane, and the shares, of the joint, unlikely and usual children.

    `scores` and `unlikely_share` are those of the last two, as they would be without the first.
    `log_unlikely_ratios` gives the logarithm of the unlikely child's ratio, and may be rough.

    The last result is, for each joint child, roughly the logarithm of the chance that an unlikely
    child would come to the same case. That tells whether a run without a joint child misses it.
    """
    proposal = JointProposal._make(map(jnp.asarray, proposal))
    joint = _joint_scores(proposal, uniforms).astype(scores.dtype)
    all_scores = jnp.concatenate([joint, scores], axis=1)
    log_ratios = _log_ratios(proposal, all_scores).reshape(3, -1)
    log_rival_ratios = log_unlikely_ratios(all_scores).reshape(3, -1)
    is_joint = log_ratios < jnp.minimum(log_rival_ratios, np.log(_LARGEST_SHARE))
    unlikely, usual = jnp.split(scores, 2, axis=1)
    # A usual child must not have a joint value, so it takes the first that is not from among the
    # three lanes before it. All four are joint with a chance under 2e-6.
    rejected = is_joint[2]
    for shift in 1, 2:
        usual = jnp.where(rejected, jnp.roll(usual, shift, axis=1), usual)
        rejected &= jnp.roll(rejected, shift)
    joint_share = jnp.where(is_joint[0], jnp.exp(log_ratios[0]), 0).astype(unlikely_share.dtype)
    unlikely_share = jnp.where(is_joint[1], 0, unlikely_share)
    shares = [joint_share, unlikely_share, 1 - joint_share - unlikely_share]
    # A proposal comes to a set of values with the model's chance of it over its likelihood ratio
    # there. The joint child comes to a case about once in `components` steps, which gives the
    # model's chance of that case, and so the unlikely child's.
    log_chances = log_ratios[0] - jnp.log(proposal.components)
    log_hits = log_chances - jnp.minimum(log_rival_ratios[0], 0)
    return jnp.concatenate([joint, unlikely, usual], axis=1), shares, log_hits
