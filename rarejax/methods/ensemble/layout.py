"""The settings of an ensemble: those that the user gave, and a full set that can be run."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from rarejax.engine import loops
from rarejax.engine.branching import branch_count, samples_jumps
from rarejax.markov.problem import Problem, level_shape
from rarejax.markov.questions.deadline import Deadline
from rarejax.methods.ensemble.bins import Bins, count_bins, parse_edges
from rarejax.methods.ensemble.sampler import Ensemble
from rarejax.methods.ensemble.timed import TimedEnsemble
from rarejax.methods.options import Options, check_count

_PER_BIN = 4  # particles, below which a bin often loses all that climb from it
_FIRST_INTERVAL = 4  # steps between resamplings, which then take about half of the time
_CLIMBS, _SHORTEST_CLIMB = 4, 256  # the budget should cover so many climbs, of so many steps


class Layout(NamedTuple):
    """All the settings."""

    edges: list[np.ndarray]
    particles: int
    resample_every: int
    branching: bool
    mirror: np.ndarray | None = None
    """For branching on normal noise: see `two_draws`."""
    depths: list[np.ndarray] | None = None
    """Of each edge, which routes are compared by. None takes the edges to be evenly spaced."""

    @property
    def capacity(self) -> int:
        """The most bins that the pilot may use."""
        return max(self.particles // _PER_BIN, 1)

    def sampler(self, problem: Problem) -> Ensemble:
        """One population with these settings."""
        cells, depths = count_bins(self.edges, problem.routed), None
        timed = isinstance(problem.model, Deadline)  # attempts that have ended get a bin too
        if (needed := cells + timed) > self.particles:
            raise ValueError(f"{cells} bins need at least {needed} particles, got {self.particles}")
        capacity = self.capacity if cells <= self.capacity else self.particles
        if problem.routed and len(self.edges) > 1:
            depths = self.depths or [1.0 + np.arange(len(own)) for own in self.edges]
        bins = Bins.build(self.edges, capacity, level_shape(problem)[1], depths)
        every, kind = loops.length(self.resample_every), TimedEnsemble if timed else Ensemble
        if not self.branching:
            return kind(problem, bins, every, self.particles)
        branches = 2 if samples_jumps(problem.model) else branch_count(problem.model)
        return kind(problem, bins, every, self.particles, branches, self.mirror)


def affordable(particles: int, options: Options) -> int:
    """So many particles, or as many as the budget covers. More of them go with a longer climb."""
    return options.affordable(particles, _CLIMBS * max(int(particles**0.75), _SHORTEST_CLIMB))


@dataclasses.dataclass(frozen=True)
class Given:
    """See `rj.estimate`. None leaves a choice to the pilot."""

    bins: Any = None
    resample_every: int | None = None
    branching: bool | None = None

    def __post_init__(self) -> None:
        check_count(self, "resample_every")
        if self.branching and (self.resample_every or 1) > 1:
            raise ValueError("branching resamples at every step, so leave resample_every out")

    def first_layout(
        self, problem: Problem, options: Options, branching: bool = False, least: int = 0
    ) -> Layout:
        """What the user set, and a start for the rest, with `least` particles or more."""
        coordinates, spaced = level_shape(problem)[0], (self.resample_every or 1) > 1
        if self.branching and not branch_count(problem.model):
            raise ValueError(
                "branching needs noise other than rj.noise.key(), whose draws are hidden"
            )
        if self.branching is not None or spaced:
            branching = bool(self.branching)
        particles = affordable(max(options.lanes, least), options)
        edges = [np.zeros(0)] * coordinates
        if self.bins is not None:
            edges = parse_edges(self.bins, coordinates)
            needed = _PER_BIN * count_bins(edges, problem.routed)
            while particles < needed and not options.particles:
                particles *= 4  # a few sizes only, since each is a compilation
        every = self.resample_every or (1 if branching else _FIRST_INTERVAL)
        return Layout(edges, particles, every, branching)
