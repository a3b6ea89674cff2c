"""Measure FVRL's gradient again and again with the same particles, and note what went wrong."""

import dataclasses
from typing import Any

import numpy as np

from rarejax.core import checks
from rarejax.core.pytree import PyTree
from rarejax.core.stream import streams
from rarejax.engine.serving.replicas import Replicas
from rarejax.learners.log import Log
from rarejax.learners.rare_costs import gradient as kernel
from rarejax.learners.rare_costs import settings
from rarejax.markov.env import Controlled, Policy

_BURN_IN = 2  # estimates that are thrown away, one to leave the start and one to reach the gradient
_COLLAPSE = 10  # a fall in log E[s] that no step of the parameters explains
_MOST_LOST = 0.04  # of the runs: one in 25 without a signal is past Fleming-Viot's depth
_MOST_LATE = 0.1  # of E[s] just before the horizon, when a third or so may lie beyond it
_MOST_UNMET = 1e-3  # of the pairs, which biases the gradient by well under its noise


class Meter:
    """Persistent particles for each run, and counts of what went wrong in measuring with them."""

    def __init__(self, env: Controlled, policy: Policy, log: Log, given: settings.Settings) -> None:
        self.plan, self.may_switch = settings.plan(env, policy, log.first, given)
        self.key, self.runs = log.key, log.runs
        self.horizon = checks.count("horizon", given.horizon)
        self.work, self.unmet, self.no_signal = np.zeros((3, self.runs), np.int64)
        self.pairs, self.late = 0, [0.0]
        self.log_mass: Any = -np.inf
        self._start(log.params)

    def _start(self, batch: PyTree) -> None:
        sources = streams(self.key, 2 * self.runs * self.plan.groups, len(self.plan.estimator))
        self.replicas = Replicas(self.runs)
        self.replicas.apply(kernel.start, self.plan, (batch, sources.reshape(self.runs, -1, 2, 3)))
        for _ in range(_BURN_IN):
            self._run(batch, np.ones(self.runs, bool), 0)

    def _run(self, batch: PyTree, active: np.ndarray, horizon: int) -> kernel.Signal:
        plan, horizons = self.plan, np.full(self.runs, horizon, np.int32)
        signal = self.replicas.apply(kernel.measure, plan, (batch, active, horizons))
        self.work += active * (int(plan.steps) * plan.particles * plan.groups)
        copies = plan.pairs * plan.loop.env.num_actions
        self.work += signal.pair_steps.sum(axis=1, dtype=np.int64) * copies
        return signal

    def gradient(self, batch: PyTree, active: np.ndarray) -> np.ndarray:
        """The flat gradient of each run, in float64."""
        signal = self._run(batch, active, self.horizon)
        blind = signal.log_mass == -np.inf
        # Out of its depth, Fleming-Viot may still see the states, at weights that mean nothing.
        lost, self.log_mass = blind | (signal.log_mass < self.log_mass - _COLLAPSE), signal.log_mass
        failing = lost[active].mean(axis=0).max() > _MOST_LOST or signal.late.mean() > _MOST_LATE
        if self.may_switch and failing:
            self.plan = dataclasses.replace(self.plan, estimator="ensemble")
            self.may_switch, self.late = False, [0.0]
            self._start(batch)
            return self.gradient(batch, active)
        self.no_signal += active & blind.all(axis=1)
        self.unmet += signal.unmet.sum(axis=1)
        self.pairs += self.plan.pairs * int((signal.pair_steps > 0).sum())
        self.late.append(signal.late.mean())
        with np.errstate(invalid="ignore"):
            return (np.exp(signal.log_mass.astype(float))[..., None] * signal.direction).sum(axis=1)

    def doubts(self, estimates: int) -> list[str]:
        """What may have biased the gradient, after so many estimates of it."""
        found = []
        if self.unmet.sum() > _MOST_UNMET * self.pairs:
            found.append(
                f"{self.unmet.sum():,} of {self.pairs:,} coupled pairs had not met after "
                f"{self.horizon} steps, so their Q differences are cut short: raise horizon"
            )
        if self.no_signal.sum() > estimates / 2:
            found.append(
                f"{self.no_signal.sum():,} of {estimates:,} estimates saw no state with a "
                'gradient, and left the parameters alone: raise steps, or use estimator="ensemble"'
            )
        if np.mean(self.late) > _MOST_LATE:
            found.append(
                "excursions outlast their horizon, so the gradient is too small: raise steps"
            )
        return found
