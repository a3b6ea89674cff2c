"""Fit the proposal of the joint child to the samples of `rare_cases.py`.

It is a mixture. In each component the draws are independent, and each has the histogram that it has
in the samples of one case. That is the fit which the cross-entropy method would make.

Two more components make a random set of draws rare, each as it is in the cases that it takes part
in. They serve combinations that no case names, or that matter only in other states.
"""

import math
from typing import NamedTuple

import numpy as np

from rarejax.core.precision import TooFewBits, is_64_bits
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
# The most components. The likeliest cases get them.
_MOST_COMPONENTS = 32


def _tails(scores: np.ndarray) -> np.ndarray:
    """The chance of a normal score that is further out on the same side."""
    return np.vectorize(math.erfc, otypes=[float])(np.abs(scores) / math.sqrt(2)) / 2


def _chances(edges: np.ndarray) -> np.ndarray:
    """The model's chance of each bin. None may have 0 inside it."""
    return np.abs(np.diff(_tails(edges)))


class _Histogram(NamedTuple):
    """A proposal for one draw. Inside a bin it follows the model's law."""

    edges: np.ndarray
    densities: np.ndarray
    """For each bin, the proposal's chance over the model's."""
    divergence: float

    def at(self, scores: np.ndarray) -> np.ndarray:
        return self.densities[np.searchsorted(self.edges, scores, side="right") - 1]


def _divergences(samples: np.ndarray) -> np.ndarray:
    """Each entry's from the model's law, on the grid. Twice what noise would give is taken off."""
    (entries, count), chances = samples.shape, _chances(_GRID)
    bins = np.searchsorted(_GRID, samples) - 1 + len(chances) * np.arange(entries)[:, None]
    counts = np.bincount(bins.ravel(), minlength=entries * len(chances)).reshape(entries, -1)
    terms = counts * np.log(counts.clip(1) / count / chances) - (counts > 0)
    return terms.sum(axis=1) / count


def _histogram(scores: np.ndarray, divergence: float) -> _Histogram:
    """That of one draw in one case."""
    quantiles = np.quantile(scores, np.linspace(0, 1, round(2 / _CLUSTER) + 1))
    gaps = np.pad(np.diff(quantiles), 1, constant_values=np.inf)
    # A quantile in a cluster gets an edge to either side, twice as far off as the next quantile.
    margins = np.maximum(2 * np.minimum(gaps[1:], gaps[:-1]), _LEAST_MARGIN)
    is_in_a_cluster = margins < _GRID_STEP / 4
    around = [(quantiles + side * margins)[is_in_a_cluster] for side in (-1, 1)]
    edges = np.union1d(_GRID, np.concatenate(around).astype(np.float32))
    shares = np.histogram(scores, edges)[0] / len(scores)
    shares = np.convolve(shares, [_SMOOTHING, 1 - 2 * _SMOOTHING, _SMOOTHING], "same")
    return _Histogram(edges, (1 - _DEFENSIVE) * shares / _chances(edges) + _DEFENSIVE, divergence)


class _Case(NamedTuple):
    histograms: dict[int, _Histogram]
    """By entry of the noise, those of the draws that take part."""
    log_chance: float
    """A rough one."""
    needs_a_component: bool

    @staticmethod
    def of(samples: np.ndarray) -> "_Case":
        divergences = _divergences(samples)
        taking_part = np.flatnonzero(divergences > _DIVERGENCE_LEFT_OUT / len(samples))
        histograms = {int(x): _histogram(samples[x], divergences[x]) for x in taking_part}
        log_chances = np.zeros(samples.shape[1])
        for entry, histogram in histograms.items():
            log_chances -= np.log(histogram.at(samples[entry]))
        log_furthest = np.log(_tails(np.abs(samples).max(axis=0)))
        is_joint = np.median(log_furthest - log_chances) > math.log(_RARER_THAN_ONE_DRAW)
        return _Case(histograms, float(np.median(log_chances)), bool(is_joint))


def _check_precision(samples: list[np.ndarray]) -> None:
    """Most of the samples of a draw must not lie within a few roundings of each other."""
    for scores in samples:
        low, high = np.quantile(scores, [0.25, 0.75], axis=1)
        if 2 * (high - low).min() < _NARROWEST_IN_32_BITS and not is_64_bits():
            raise TooFewBits(
                "an outcome in the middle of a draw has a chance below 1e-4, which 32 bits cannot "
                'resolve: leave out precision="float32"'
            )


def _bins_of_one_draw(
    entry: int, cases: list[_Case], chosen: list[_Case], rare_shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The edges that all components share, and the chances by component and bin."""
    histograms = [case.histograms[entry] for case in cases if entry in case.histograms]
    # The cases without a component add no edges, unless the draw would have only the grid's.
    with_edges = [x.histograms[entry] for x in chosen if entry in x.histograms] or histograms[:1]
    edges = np.unique(np.concatenate([_GRID, *(x.edges for x in with_edges)]))
    plain = _chances(edges)

    def on_these_edges(histogram: _Histogram | None) -> np.ndarray:
        if histogram is None:
            return plain
        fine = np.union1d(edges, histogram.edges)
        chances = histogram.at(fine[:-1]) * _chances(fine)
        return np.add.reduceat(chances, np.searchsorted(fine, edges[:-1]))

    weights = [histogram.divergence for histogram in histograms] or [1]
    when_rare = np.average(list(map(on_these_edges, histograms)) or [plain], 0, weights)
    by_component = [share * when_rare + (1 - share) * plain for share in rare_shares]
    by_component += [on_these_edges(case.histograms.get(entry)) for case in chosen]
    chances = np.maximum(by_component, _LEAST_CHANCE)
    return edges, chances / chances.sum(axis=1, keepdims=True)


def _power_of_two(count: int) -> int:
    """The least that is no smaller. Tables of such sizes let similar models share a compilation."""
    return 1 << (count - 1).bit_length()


def _as_tables(by_entry: list[tuple[np.ndarray, np.ndarray]]) -> JointProposal:
    """The components are repeated, and empty bins are added, to fill the tables."""
    dtype = np.float64 if is_64_bits() else np.float32
    size, count = _power_of_two(max(len(edges) for edges, _ in by_entry)), len(by_entry[0][1])
    components = np.arange(_power_of_two(count)) % count
    all_edges = np.full((len(by_entry), size), np.inf)
    below = np.ones((len(components), len(by_entry), size), dtype)
    log_densities = np.zeros((len(by_entry), size, len(components)), np.float32)
    for entry, (edges, chances) in enumerate(by_entry):
        bins = len(edges) - 1
        all_edges[entry, :bins] = edges[:-1]
        below[:, entry, :bins] = (np.cumsum(chances, axis=1) - chances)[components]
        as_rounded = np.diff(below[:, entry, : bins + 1].astype(float))
        log_densities[entry, :bins] = np.log(as_rounded / _chances(edges)).T
    return JointProposal(
        all_edges.astype(dtype), _tails(all_edges).astype(dtype), below, log_densities
    )


async def fit_joint_proposal(problem: Problem, states: PyTree, job: Job) -> JointProposal | None:
    """None if the unlikely child covers every case. `states` are as for `sample_rare_cases`."""
    samples = await sample_rare_cases(problem, states, job)
    _check_precision(samples)
    cases = sorted(map(_Case.of, samples), key=lambda case: -case.log_chance)
    rare_draws = len({entry for case in cases for entry in case.histograms})
    # One component makes half of those draws rare, and another about two of them.
    rare_shares = np.array([1 / 2, min(2 / rare_draws, 3 / 4)] if rare_draws > 1 else [])
    chosen = [case for case in cases if case.needs_a_component]
    chosen = chosen[: _MOST_COMPONENTS - len(rare_shares)]
    if not (chosen or len(rare_shares)):
        return None
    entries = range(len(samples[0]))
    return _as_tables([_bins_of_one_draw(x, cases, chosen, rare_shares) for x in entries])
