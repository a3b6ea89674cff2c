"""Fit the proposal of the joint child to the samples of `rare_cases.py`.

It is a mixture. In each component the draws are independent, and each has the histogram that it has
in the samples of one case. That is the fit which the cross-entropy method would make.

Two more components make a random set of draws rare, each as it is in the cases that it takes part
in. They serve combinations that no case names, or that matter only in other states.
"""

import math
from typing import NamedTuple

import numpy as np

from rarejax.core.precision import TooFewBits, float_dtype, is_64_bits
from rarejax.core.pytree import PyTree
from rarejax.engine.job import Job
from rarejax.engine.joint_draws import JointProposal
from rarejax.exploration.rare_cases import sample_rare_cases
from rarejax.markov.problem import Problem

# Every histogram has edges at normal scores that are this far apart, out to ±7.5. Far out, the tail
# then falls by a factor of six in one bin.
_GRID_STEP = 1 / 4
_GRID = np.concatenate([[-np.inf], np.arange(-7.5, 7.6, _GRID_STEP), [np.inf]])
# More edges go around each cluster that holds this share of the samples, however narrow it is.
_CLUSTER = 1 / 8
# They lie at least this far from it, so that a bin is some roundings of a float32 wide.
_LEAST_MARGIN = 1e-6
# In 32 bits, rounding may change the chance of a narrower range of scores than this by over 0.1%.
_NARROWEST_IN_32_BITS = 2.5e-4
# Each bin gives this share of its count to either neighbour, where samples may lack by chance.
_SMOOTHING = 1 / 16
# This share of each histogram is the model's own law, which bounds a draw's likelihood ratio.
_DEFENSIVE = 1 / 64
# And each bin has at least this chance, so that a float32 uniform picks it at the right rate.
_LEAST_CHANCE = 2.0**-16
# A draw takes part in a case if the Kullback-Leibler divergence of its samples from the model's law
# is over this, divided by the count of draws. So all that are left out cost little variance.
_DIVERGENCE_LEFT_OUT = 1 / 2
# A case gets a component if it is this many times rarer than its furthest draw alone. Otherwise the
# unlikely child, which sends one draw far out, comes upon it often enough.
_RARER_THAN_ONE_DRAW = 16
# The most components. Each further one makes the others less often picked.
_MOST_COMPONENTS = 256
# The tables have room for at least this many bins, which nearly every model stays within.
_FEWEST_BINS = 128


def _tails(scores: np.ndarray) -> np.ndarray:
    """The chance of a normal score that is further out on the same side."""
    return np.vectorize(math.erfc, otypes=[float])(np.abs(scores) / math.sqrt(2)) / 2


def _chances(edges: np.ndarray) -> np.ndarray:
    """The model's chance of each bin. The score 0 must be one of the edges."""
    return np.abs(np.diff(_tails(edges)))


def _divergences(samples: np.ndarray) -> np.ndarray:
    """By entry, that of the samples from the model's law, or 0 if the draw takes no part."""
    (entries, count), chances = samples.shape, _chances(_GRID)
    bins = np.searchsorted(_GRID, samples) - 1 + len(chances) * np.arange(entries)[:, None]
    counts = np.bincount(bins.ravel(), minlength=entries * len(chances)).reshape(entries, -1)
    log_likelihood_ratios = (counts * np.log(counts.clip(1) / count / chances)).sum(axis=1)
    # Chance alone gives up to 1/2 for each bin. Twice that is taken off, as samples are correlated.
    divergences = (log_likelihood_ratios - len(chances)) / count
    return np.where(divergences > _DIVERGENCE_LEFT_OUT / entries, divergences, 0)


def _around_clusters(scores: np.ndarray) -> np.ndarray:
    """Edges just outside each stretch in which the samples lie too close together for the grid.

    The samples of a window make such a stretch, and so do those just beyond a threshold.
    """
    quantiles = np.quantile(scores, np.linspace(0, 1, round(2 / _CLUSTER) + 1))
    gaps = np.diff(quantiles)
    margins = np.maximum(2 * gaps, _LEAST_MARGIN)
    is_dense = margins < _GRID_STEP / 2
    lows, highs = (quantiles[:-1] - margins)[is_dense], (quantiles[1:] + margins)[is_dense]
    edges = np.concatenate([lows, highs])[:, None]
    is_inside = ((lows < edges) & (edges < highs)).any(axis=1)
    return edges[~is_inside, 0].astype(np.float32)


def _histogram(edges: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The chance of each bin, for one draw in one case."""
    shares = np.histogram(scores, edges)[0] / len(scores)
    shares = np.convolve(shares, [_SMOOTHING, 1 - 2 * _SMOOTHING, _SMOOTHING], "same")
    return (1 - _DEFENSIVE) * shares + _DEFENSIVE * _chances(edges)


class _Draw(NamedTuple):
    """The histograms of one entry of the noise. Inside a bin they follow the model's law."""

    edges: np.ndarray
    histograms: dict[int, np.ndarray]
    """By case, for those that the draw takes part in."""
    when_rare: np.ndarray
    """Their mean, weighted by their divergences. It is the model's law if there are none."""

    @staticmethod
    def of(scores: list[np.ndarray], divergences: np.ndarray) -> "_Draw":
        """From the draw's samples and their divergence in each case."""
        cases = np.flatnonzero(divergences).tolist()
        edges = np.unique(np.concatenate([_GRID, *(_around_clusters(scores[x]) for x in cases)]))
        histograms = {case: _histogram(edges, scores[case]) for case in cases}
        if not cases:
            return _Draw(edges, histograms, _chances(edges))
        return _Draw(edges, histograms, np.average([*histograms.values()], 0, divergences[cases]))

    def rare_at(self, share: float) -> np.ndarray:
        """The histogram in which the draw is rare with this chance."""
        return share * self.when_rare + (1 - share) * _chances(self.edges)


def _cases_with_a_component(samples: list[np.ndarray], draws: list[_Draw]) -> list[int]:
    """Those that the unlikely child does not cover, with the likeliest first.

    A case whose draws are just some of another's comes last. It may be only a part of a longer `&`.
    """
    log_chances = {}
    for case, by_entry in enumerate(samples):
        # A sample's likelihood ratio under its case's histograms is about the chance of that case.
        log_ratios = np.zeros(by_entry.shape[1])
        for draw, scores in zip(draws, by_entry, strict=True):
            if case in draw.histograms:
                ratios = _chances(draw.edges) / draw.histograms[case]
                log_ratios += np.log(ratios)[np.searchsorted(draw.edges, scores, "right") - 1]
        log_furthest_tails = np.log(_tails(np.abs(by_entry).max(axis=0)))
        if np.median(log_furthest_tails - log_ratios) > math.log(_RARER_THAN_ONE_DRAW):
            log_chances[case] = np.median(log_ratios)
    entries_of = {
        case: {entry for entry, draw in enumerate(draws) if case in draw.histograms}
        for case in log_chances
    }
    is_a_part = lambda case: any(entries_of[case] < others for others in entries_of.values())
    return sorted(log_chances, key=lambda case: (is_a_part(case), -log_chances[case]))


def _narrowest_spread(samples: np.ndarray) -> float:
    """Twice the least interquartile range of any draw, which is the width of a window."""
    return float(2 * np.ptp(np.quantile(samples, [0.25, 0.75], axis=1), axis=0).min())


def _power_of_two(count: int) -> int:
    """The least that is no smaller. Tables of such sizes let similar models share a compilation."""
    return 1 << (count - 1).bit_length()


def _as_tables(draws: list[_Draw], components: list[dict[int, np.ndarray]]) -> JointProposal:
    """Each component has its histograms by entry."""
    owners = [(number, entry) for number, by_entry in enumerate(components) for entry in by_entry]
    size = _power_of_two(max(_FEWEST_BINS, *(len(draw.edges) for draw in draws)))
    rows = _power_of_two(len(owners))
    edges = np.full((len(draws), size), np.inf)
    for padded, draw in zip(edges, draws, strict=True):
        padded[: len(draw.edges)] = draw.edges
    histogram_of = np.full((_power_of_two(len(components)), len(draws)), -1, np.int32)
    chances_below: np.ndarray = np.ones((rows, size), float_dtype())
    log_densities = np.zeros((rows, size), np.float32)
    for row, (component, entry) in enumerate(owners):
        histogram_of[component, entry] = row
        chances = np.maximum(components[component][entry], _LEAST_CHANCE)
        bins = len(chances)
        chances_below[row, :bins] = (np.cumsum(chances) - chances) / chances.sum()
        as_rounded = np.diff(chances_below[row, : bins + 1].astype(float))
        log_densities[row, :bins] = np.log(as_rounded / _chances(draws[entry].edges))
    return JointProposal(
        edges=edges.astype(float_dtype()),
        tails=_tails(edges).astype(float_dtype()),
        components=np.float32(len(components)),
        histogram_of=histogram_of,
        owners=np.resize(np.array(owners, np.int32), (rows, 2)).T.copy(),
        chances_below=chances_below,
        log_densities=log_densities,
    )


async def fit_joint_proposal(problem: Problem, states: PyTree, job: Job) -> JointProposal | None:
    """None if the unlikely child covers every case. `states` are as for `sample_rare_cases`."""
    # A case that holds at just one float, such as `z == 0`, has no chance.
    samples = await sample_rare_cases(problem, states, job)
    if not (samples := [x for x in samples if _narrowest_spread(x) > _LEAST_MARGIN / 2]):
        return None
    if min(map(_narrowest_spread, samples)) < _NARROWEST_IN_32_BITS and not is_64_bits():
        raise TooFewBits(
            "an outcome in the middle of a draw has a chance below 1e-4, which 32 bits cannot "
            'resolve: leave out precision="float32"'
        )
    divergences = np.array([_divergences(by_entry) for by_entry in samples])
    draws = [_Draw.of([x[entry] for x in samples], y) for entry, y in enumerate(divergences.T)]
    taking_part = {entry: draw for entry, draw in enumerate(draws) if draw.histograms}
    # In the first component half of those draws are rare, and in the second about two of them.
    shares = [1 / 2, min(2 / len(taking_part), 3 / 4)] if len(taking_part) > 1 else []
    components = [{entry: draw.rare_at(x) for entry, draw in taking_part.items()} for x in shares]
    for case in _cases_with_a_component(samples, draws)[: _MOST_COMPONENTS - len(shares)]:
        by_entry = {entry: draw.histograms.get(case) for entry, draw in taking_part.items()}
        components.append({entry: x for entry, x in by_entry.items() if x is not None})
    return _as_tables(draws, components) if components else None
