"""Measure FVRL's gradient again and again with the same particles, and note what went wrong.

The paper's estimator runs for as long as the advice says that it suffices. From the first time that
it does not, the particles and the copies follow a guide, which is renewed as the parameters move.
"""

import dataclasses
from typing import Any

import numpy as np

from rarejax.core import checks, rows
from rarejax.core.pytree import PyTree
from rarejax.core.stream import streams
from rarejax.engine import loops
from rarejax.engine.serving.replicas import Replicas
from rarejax.learners.arguments import checked_loop
from rarejax.learners.guidance.advice import Advice, Adviser
from rarejax.learners.guidance.aimed import aimed
from rarejax.learners.guidance.law import SLOW
from rarejax.learners.log import Log
from rarejax.learners.rare_costs import gradient as kernel
from rarejax.learners.rare_costs import settings
from rarejax.learners.rare_costs.outcome import drifts
from rarejax.learners.rare_costs.splitting import INTERVAL
from rarejax.markov.env import Controlled, Policy
from rarejax.markov.noise import has_key

_BURN_IN = 2  # estimates that are thrown away, one to leave the start and one to reach the gradient
_LONGEST_BURN_IN = 2**14  # steps, beyond which one that still drifts is not doubled
_COLLAPSE = 10  # a fall in log E[s] that no step of the parameters explains
_MOST_LOST = 0.04  # of the runs: one in 25 without a signal is past Fleming-Viot's depth
_MOST_LATE = 0.1  # of E[s] just before the horizon, when a third or so may lie beyond it
_MOST_UNMET = 1e-3  # of the pairs, which biases the gradient by well under its noise
_HORIZON = 4096  # steps of copies that must meet
_LONGEST_SPAN = 2**15  # steps of copies that a chart has timed
_SPARE_PAIRS = 32  # times those that are needed, for an estimate to be within a fifth
_FEWEST_STEPS = 192  # of a guided estimate, below which the copies take most of the time anyway
_PAIR_STEPS = 2048  # pairs are doubled while their spans add up to so many steps
_MOST_DOUBLINGS = 2  # beyond which the noise of the particles is the larger
_BRANCHING = 4  # a step of two children takes as long as so many plain ones
_CHECKS = 4  # estimates between two checks of the paper's estimator, and runs in the first check
_SPARSER = 16  # a long run is checked after each sixteenth, or checks would take most of its time
_KEYED = (
    "rj.noise.key() hides its draws, so a cost that comes from one unlikely draw cannot be looked "
    "for. If there is such a cost, declare that draw with another kind of rj.noise"
)
_SHORT = (
    "the effect of a decision outlasts the horizon of {} steps, so the differences of Q are cut "
    "short: raise horizon, or leave it out"
)
_UNSPLIT = (
    'the costs after a decision are too rare for the plain copies of estimator="mc", so the '
    "gradient may leave them out: use the default estimator"
)


class Meter:
    """Persistent particles for each run, and counts of what went wrong in measuring with them."""

    def __init__(self, env: Controlled, policy: Policy, log: Log, given: settings.Settings) -> None:
        loop, doubts = aimed(checked_loop(env, policy, log.first))
        self.plan, self.may_switch = settings.plan(loop, getattr(policy, "level", None), given)
        self.key, self.runs, self._given = log.key, log.runs, given
        horizon = None if given.horizon is None else checks.count("horizon", given.horizon)
        self.horizon = horizon or _HORIZON
        self.adviser = Adviser(loop, self.plan.level, self.key, horizon or _LONGEST_SPAN)
        self._work, self.unmet, self.no_signal = np.zeros((3, self.runs), np.int64)
        self.pairs, self.late, self._estimates, self._due = 0, [0.0], 0, 0
        self.log_mass: Any = -np.inf
        self._guides: Any = None
        self._spans = np.zeros(self.runs, np.int32)
        """Where a chart has timed a decision's effect; else 0."""
        self._notes = dict.fromkeys(doubts + [_KEYED] * has_key(loop.noise))
        self._consult(log.params)
        self._start(log.params)

    @property
    def splits(self) -> bool:
        """Whether the copies are split."""
        return self._guides is not None

    @property
    def work(self) -> np.ndarray:
        """The transitions of each run so far, with its share of those that found the levels."""
        return self._work + self.adviser.steps // self.runs

    def _consult(self, batch: PyTree, split: bool = False) -> bool:
        """Take advice if it is due, or `split` insists. Returns whether the plan changed."""
        if self._estimates < self._due and not split:
            return False
        some = np.arange(_CHECKS) if self._estimates == 0 else [self._estimates // _CHECKS]
        whole = split or self.splits
        asked = batch if whole else rows.at(batch, np.remainder(some, self.runs))
        advice = self.adviser.about(asked)
        if not whole and self._suffices(advice):
            self._heed(advice, max(_CHECKS, self._estimates // _SPARSER))
            return False
        if not whole and np.ptp(rows.flatten(batch), axis=0).any():
            advice = self.adviser.about(batch)
        return self._follow([advice[run % len(advice)] for run in range(self.runs)])

    def _suffices(self, advice: list[Advice]) -> bool:
        """Whether the paper's estimator does."""
        seen = all(_SPARE_PAIRS * own.pairs_needed <= self._usual_pairs for own in advice)
        if self.plan.estimator == "mc":
            self._notes |= {} if seen else {_UNSPLIT: None}
            return True
        if self.plan.level is None:
            return seen and callable(self.plan.absorbed)
        return seen and (self._given.sets_the_level or all(own.level_serves for own in advice))

    @property
    def _usual_pairs(self) -> int:
        """Fewer pairs are the user's choice of more noise, and no reason for another estimator."""
        return max(self.plan.pairs, settings.PAIRS)

    def _heed(self, advice: list[Advice], least: int) -> None:
        self._due = self._estimates + max(least, *(own.lasts for own in advice))
        self._settle = max(own.settle for own in advice)
        self._notes |= dict.fromkeys(note for own in advice for note in own.doubts)

    def _follow(self, advice: list[Advice]) -> bool:
        """Take up each run's guide. Returns whether the plan changed."""
        old, was_split = self.plan, self.splits
        self._guides = rows.stack([own.guide for own in advice])
        self._spans = np.array([own.span or 0 for own in advice])
        if self._given.horizon and self._spans.max() > self.horizon:
            self._spans = self._spans.clip(max=self.horizon)
            self._notes[_SHORT.format(self.horizon)] = None
        changes: dict[str, Any] = {"relevant": self.adviser.relevant}
        if self.may_switch and (old.level is None or not self._given.sets_the_level):
            self.may_switch, changes["estimator"] = False, "ensemble"
        if not self._given.sets_the_level:
            changes |= {"level": None, "groups": 1}
        branching = old.branching or any(own.branching for own in advice)
        self._heed(advice, 1)
        if self._given.steps is None and changes.get("estimator", old.estimator) == "ensemble":
            changes["steps"] = np.int32(np.clip(self._settle, _FEWEST_STEPS, settings.STEPS))
        if self._given.pairs is None and not was_split:
            length = np.where(self._spans > 0, self._spans, self.horizon).max()
            times = _PAIR_STEPS / (length * (_BRANCHING if branching else 1))
            changes["pairs"] = settings.PAIRS << int(np.clip(np.log2(times), 0, _MOST_DOUBLINGS))
        interval = loops.length(1 if branching else INTERVAL)
        self.plan = dataclasses.replace(
            old, branching=branching, resample_every=interval, **changes
        )
        return not was_split or branching != old.branching

    def _start(self, batch: PyTree) -> None:
        plan, self.late, self.log_mass = self.plan, [0.0], -np.inf
        sources = streams(self.key, 2 * self.runs * plan.groups, self._estimates + 1)
        sources, none = sources.reshape(self.runs, -1, 2, 3), np.zeros(self.runs, np.int32)
        self.replicas = Replicas(self.runs)
        self.replicas.apply(kernel.start, plan, (self._order(batch, none, none), sources))
        # A random length leaves each run at a phase of its own, if the chain is periodic.
        self._run(batch, np.random.default_rng(sources[0, 0, 0]).random(self.runs), none)
        masses: list[np.ndarray] = []
        wanted = max(-(-self._settle // int(plan.steps)), _BURN_IN)
        while len(masses) < wanted:
            masses.append(self._run(batch, np.ones(self.runs), none).log_mass)
            if len(masses) == wanted and drifts(masses[(wanted - 1) // 2], masses[-1]):
                if wanted * int(plan.steps) < _LONGEST_BURN_IN:
                    wanted *= 2
                else:
                    self._notes[SLOW] = None

    def _order(self, batch: PyTree, steps: np.ndarray, spans: np.ndarray) -> kernel.Order:
        return kernel.Order(batch, self._guides, steps.astype(np.int32), spans.astype(np.int32))

    def _run(self, batch: PyTree, shares: np.ndarray, spans: np.ndarray) -> kernel.Signal:
        """Each run takes its share of an estimate's steps."""
        plan, children = self.plan, 1 + self.plan.branching
        order = self._order(batch, shares * int(plan.first_phase), spans)
        signal = self.replicas.apply(kernel.measure, plan, order)
        lanes = plan.particles * plan.groups * (children if plan.estimator == "ensemble" else 1)
        copies = plan.pairs * (2 * children if self.splits else plan.loop.env.num_actions)
        self._work += (shares * int(plan.steps)).astype(np.int64) * lanes
        self._work += signal.pair_steps.sum(axis=1, dtype=np.int64) * copies
        return signal

    def gradient(self, batch: PyTree, active: np.ndarray) -> np.ndarray:
        """The flat gradient of each run, in float64."""
        if self._consult(batch):
            self._start(batch)
        timed = self._spans > 0
        signal = self._run(batch, active, np.where(timed, self._spans, self.horizon))
        unmet = np.where(timed, 0, np.ceil(signal.unmet.sum(axis=1) - 0.5)).astype(np.int64)
        pairs = self.plan.pairs * int((signal.pair_steps > 0).sum())
        if self._changes_course(batch, active, signal, unmet.sum() > _MOST_UNMET * pairs):
            self._start(batch)
            return self.gradient(batch, active)
        self._estimates, self.pairs = self._estimates + 1, self.pairs + pairs
        self.no_signal += active & (signal.log_mass == -np.inf).all(axis=1)
        self.unmet += unmet
        self.late.append(signal.late.mean())
        with np.errstate(invalid="ignore"):
            sizes = np.exp(signal.log_mass.astype(float) + signal.log_scale)
            return (sizes[..., None] * signal.direction).sum(axis=1)

    def _changes_course(
        self, batch: PyTree, active: np.ndarray, signal: kernel.Signal, unmet: bool
    ) -> bool:
        """Leave an estimator that has just failed, if the user's settings allow that."""
        free = self._given.horizon is None and self.plan.estimator != "mc"
        if unmet and free and not self.splits:
            return self._consult(batch, split=True)
        # Out of its depth, Fleming-Viot may still see the states, at weights that mean nothing.
        lost = (signal.log_mass == -np.inf) | (signal.log_mass < self.log_mass - _COLLAPSE)
        self.log_mass = signal.log_mass
        failing = lost[active].mean(axis=0).max() > _MOST_LOST or signal.late.mean() > _MOST_LATE
        if self.may_switch and failing:
            self.plan, self.may_switch = dataclasses.replace(self.plan, estimator="ensemble"), False
            return True
        return False

    def doubts(self, estimates: int) -> list[str]:
        """What may have biased the gradient, after so many estimates of it."""
        found = list(self._notes)
        if self.unmet.sum() > _MOST_UNMET * self.pairs:
            found.append(
                f"{self.unmet.sum():,} of {self.pairs:,} coupled pairs had not met in time for a "
                f"horizon of {self.horizon} steps, so their Q differences are cut short: raise it"
            )
        if self.no_signal.sum() > estimates / 2:
            remedy = 'raise steps, or use estimator="ensemble"'
            if self.plan.estimator == "ensemble":
                remedy = "check that the chain can get to where they act, or give a level toward it"
            found.append(
                f"{self.no_signal.sum():,} of {estimates:,} estimates saw no state with a "
                f"gradient, and left the parameters alone: {remedy}"
            )
        if np.mean(self.late) > _MOST_LATE:
            found.append(
                "excursions outlast their horizon, so the gradient is too small: raise steps"
            )
        return found
