"""Where an ensemble's weight and particles lie."""

import dataclasses

import numpy as np

from rarejax.methods.ensemble.sampler import Snapshot
from rarejax.methods.ensemble.tails import Survey


@dataclasses.dataclass(frozen=True)
class LevelProfile:
    """The ensemble by level, as last seen. Each list has an entry for each coordinate.

    Attributes:
        edges: the edges of the bins.
        levels: the lowest level of each cell.
        log10_mass: the weight in each cell, with a row for each population.
        particles: the mean number of particles of a population in each cell.
        highest: the highest level that a particle was seen at.
    """

    edges: list[np.ndarray]
    levels: list[np.ndarray]
    log10_mass: list[np.ndarray]
    particles: list[np.ndarray]
    highest: list[float]

    @staticmethod
    def of(snapshot: Snapshot, edges: list[np.ndarray]) -> "LevelProfile":
        """From the particles of all populations at the end of a run."""
        survey, populations = Survey([snapshot]), len(snapshot.levels)
        profile = LevelProfile(edges, [], [], [], [])
        for bounds, level in zip(edges, survey.levels, strict=True):
            cells = np.searchsorted(bounds, level, side="right")
            mass = np.full((populations, len(bounds) + 1), -np.inf)
            np.logaddexp.at(mass, (survey.population, cells), survey.log_weights)
            lowest = np.append(level.astype(float), bounds[:1] - 1).min(initial=np.inf)
            profile.levels.append(np.r_[lowest, bounds])
            profile.log10_mass.append(mass / np.log(10) + np.log10(populations))
            counts = np.bincount(cells, minlength=len(bounds) + 1)
            profile.particles.append(counts / populations)
            profile.highest.append(float(level.astype(float).max(initial=-np.inf)))
        return profile
