"""Decide what to look at before a run is believed, and gather what is found."""

import functools
import math
from typing import NamedTuple

import numpy as np

from rarejax.core.hitting import Restarted
from rarejax.core.problem import Problem
from rarejax.engine.run import Job, Run, merge
from rarejax.estimators.verdict import Verdict
from rarejax.scouting import findings, grain, walk
from rarejax.scouting.findings import HiddenCost, Places
from rarejax.scouting.listing import Listing
from rarejax.scouting.modes import LEAST_WALK, Expedition
from rarejax.scouting.party import Party, at, directions

_STEPS_PER_STATE = 40_000  # listing and solving a state takes as long as about 8,000 transitions
_LISTED = 256, 10_000  # the states that are always listed, and the most that ever are
_ROUGH = 2.0  # scouts may overrate a depth by this factor
_MARGIN = 5.0  # the depth past which a cost adds under 1%, a tenth of a rough tolerance
_PERSISTENT = 3.0  # standard errors of Fisher's z beyond a correlation of one half


class Report(NamedTuple):
    """What stands in the way of believing a run."""

    doubt: str | None = None
    lasting: bool = True
    """Whether a longer run would not help."""
    cost: HiddenCost | None = None


class Inspector:
    """Inspects the runs of one estimate. The model is listed or scouted once for all of them."""

    def __init__(self, problem: Problem, job: Job, tolerance: float) -> None:
        self.problem, self.job, self.tolerance = problem, job, tolerance
        self._expedition: Expedition | None = None
        self._stray: str | None = None
        self._unequal_since = math.inf
        self.measured_to = 0.0
        """The depth to which an ensemble was sent after a rare cost."""

    @property
    def reserve(self) -> int:
        """The transitions to keep back from a run, for the scouts."""
        usual = 4 * LEAST_WALK // walk.STRIDE * walk.cost(self.problem)
        return min(usual, self.job.limit // 20)

    @functools.cached_property
    def _listing(self) -> Listing | None:
        return Listing.of(self.problem, int(np.clip(self.job.used // _STEPS_PER_STATE, *_LISTED)))

    def inspect(self, run: Run, verdict: Verdict) -> Report:
        """Look for a reason to doubt a run or, if it is doubted already, for the cause."""
        if doubt := grain.doubt(run, verdict, self.tolerance):
            return Report(doubt)
        if verdict.doubts:
            return Report(self._explain(run, verdict))
        if isinstance(self.problem.model, Restarted):  # attempts start afresh, and all are counted
            return Report()
        listing = self._listing
        if listing and (doubt := listing.split()):
            return Report(doubt)
        if listing and listing.places:
            unfilled = lambda steps: listing.unfilled(steps, verdict.value, self.tolerance)
            if doubt := unfilled(run.length):
                longest = run.length + run.affordable(self.job.left)
                return Report(doubt, lasting=unfilled(longest // 32 + 1) is not None)
            return Report(cost=self._hidden(listing.places, verdict))
        if _unequal_times(verdict):
            self._unequal_since = min(self._unequal_since, run.length)
            return Report(findings.UNEQUAL_TIMES, lasting=run.length > 16 * self._unequal_since)
        if self._scout(run, verdict) is None or self._stray:
            return Report(self._stray)
        assert self._expedition is not None
        return Report(
            cost=self._hidden(self._expedition.places(1 if self.measured_to else _ROUGH), verdict)
        )

    def _explain(self, run: Run, verdict: Verdict) -> str | None:
        if "unseen" in verdict.doubts and grain.has_key(self.problem.model):
            return grain.USE_NOISE
        if not {"unseen", "burn-in"} & set(verdict.doubts):
            return None
        if isinstance(self.problem.model, Restarted):
            return findings.ENDLESS_ATTEMPTS if _ends_dwindle(run) else None
        if self._listing:
            return self._listing.split() or self._listing.slow_trap(run.length)
        return findings.UNEQUAL_TIMES if _unequal_times(verdict) else None

    def _scout(self, run: Run, verdict: Verdict) -> Expedition | None:
        party = Party(self.problem, self.job)
        if (
            self._expedition is None
            and party.affords(walk.STRIDE)
            and len(directions(self.problem))
        ):
            self._expedition = Expedition(party, run.typical(walk.SCOUTS), run.length)
            self._stray = self._expedition.doubt(verdict.value or 1e-300, self.tolerance)
        return self._expedition

    def _hidden(self, places: Places, verdict: Verdict) -> HiddenCost | None:
        """The places that earn more than the run ever saw, if they add up to something."""
        peak = max(record.peak for record in verdict.kept)
        beyond = np.flatnonzero(places.earnings > 2 * peak)
        if not len(beyond) or not verdict.mantissa:
            return None
        log_value = math.log(abs(verdict.mantissa)) + verdict.exponent * math.log(2)
        shares = np.log(places.earnings[beyond]) + places.log_visits[beyond] - log_value
        bar = math.log(findings.NEGLIGIBLE * self.tolerance)
        if np.logaddexp.reduce(shares) < bar:
            return None
        earnings = places.earnings[beyond[shares >= min(bar - _MARGIN, shares.max())]]
        total = merge(verdict.kept)
        holding = total.time.sum() / total.steps.sum()
        return HiddenCost(
            at(places.states, beyond[shares.argmax()]),
            float(earnings.min()),
            math.log(earnings.max() / holding) - log_value + _MARGIN,
        )


def _ends_dwindle(run: Run) -> bool:
    """Whether attempts end ever more seldom. Time passes only where one ends."""
    rates = [record.time.sum() / record.steps.sum() for record in run.records]
    return rates[-1] <= max(rates) / 2


def _unequal_times(verdict: Verdict) -> bool:
    """Whether the populations that took longer steps early in the run still do so late in it."""
    kept = verdict.kept
    if len(kept) < 2 or len(kept[0].time) < 4:
        return False
    halves = [merge(kept[: (len(kept) + 1) // 2]), merge(kept[(len(kept) + 1) // 2 :])]
    early, late = (own.time / own.steps / (own.time / own.steps).mean() for own in halves)
    # A periodic chain's populations differ by a few steps, since they stop in different phases.
    if not min(early.std(), late.std()) > 4 / min(own.steps.min() for own in halves) + 1e-5:
        return False
    correlation = min(np.corrcoef(early, late)[0, 1], 1 - 1e-12)
    return (math.atanh(correlation) - math.atanh(0.5)) * math.sqrt(len(early) - 3) > _PERSISTENT
