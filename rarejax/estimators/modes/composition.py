"""Weigh the modes' means by the stationary law of the rates between them."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np

from rarejax.core import rows
from rarejax.core.findings import Finding, Kind
from rarejax.core.pytree import PyTree
from rarejax.core.result import Checkpoint, Estimate
from rarejax.diagnostics.interval import widened
from rarejax.estimators.choice import Request
from rarejax.estimators.driver import MARGIN, Attempt, Driver
from rarejax.estimators.modes.confined import Confined
from rarejax.estimators.modes.cores import Core, add_core, confine, settle
from rarejax.estimators.modes.parts import Part
from rarejax.estimators.report import with_findings
from rarejax.exact.gth import small_log_laws
from rarejax.markov.finite import FiniteChain
from rarejax.markov.problem import Problem
from rarejax.methods import WeightedEnsemble
from rarejax.methods.ensemble.pilot import Goal

_MOST_MODES = 6  # each has a rate to every other, so more would take too long
_STARTS = 4  # usual states of the first run, which may have split between modes at its start
_NEGLIGIBLE = 1e-3  # of the tolerance. So small a part may be wrong many times over
_NUDGE = 1e-3  # of a log rate, to find what it does to the answer
_NARROWER = 0.7  # of a part's interval in each turn, which doubles its work
_SLOW = 0.5  # of the tolerance, which the exits that overlap with settling may take up


@dataclasses.dataclass(frozen=True)
class Modes:
    """The modes of a chain that seldom moves between them. Each list has an entry for each.

    Attributes:
        states: a usual state of the mode.
        shares: its share of the time.
        means: the mean of the event while the chain is in it.
        rates: at which it is left for each other mode, per unit of time.
    """

    states: list[Any]
    shares: list[float]
    means: list[float]
    rates: list[list[float]]


def _shares(rates: np.ndarray) -> np.ndarray:
    """NaN unless every mode can be reached from every other."""
    with np.errstate(all="ignore"):
        logs = small_log_laws(rates[None] / rates.max())[0]
        return (
            np.exp(logs - np.logaddexp.reduce(logs)) if np.isfinite(logs).all() else logs * np.nan
        )


class _Composition:
    """The parts for one list of modes."""

    def __init__(self, driver: Driver, request: Request, cores: list[Core]) -> None:
        self.driver, self.request, self.cores = driver, request, cores
        self.tolerance, self.count = request.options.tolerance, len(cores)
        self.rates = {
            pair: self._rate(*pair) for pair in itertools.permutations(range(self.count), 2)
        }
        self.means = [self._mean(own) for own in range(self.count)]

    def _others(self, *places: int) -> list[Core]:
        return [core for place, core in enumerate(self.cores) if place not in places]

    def _kept_in(self, home: int) -> Confined:
        core, balls = self.cores[home], [own.ball for own in self._others(home)]
        return confine(self.driver.problem, rows.at(core.states, 0), balls, core.holding)

    def _mean(self, home: int) -> Part:
        """The event's, in one mode."""
        assert self.driver.latest
        level = self.driver.latest.run.sampler.problem.level
        problem = Problem(self._kept_in(home), self.driver.problem.event, level)
        return Part(problem, self.request, self.driver.job, self.cores[home], self._others(home))

    def _rate(self, home: int, target: int) -> Part:
        """The share of the time that a chain kept in one mode spends on visits to another."""
        core, toward, level, goal = self.cores[home], self.cores[target], None, Goal()
        if not isinstance(self.driver.problem.model, FiniteChain):
            level, goal = core.level_toward(toward), Goal(span=(0.0, 1.0))
        own = self.request.method
        own = own if isinstance(own, WeightedEnsemble) else WeightedEnsemble()
        request = self.request._replace(method=dataclasses.replace(own, goal=goal), automatic=False)
        problem = Problem(self._kept_in(home), toward.ball, level).traced()
        return Part(problem, request, self.driver.job, core, self._others(home, target))

    def _matrix(self) -> np.ndarray:
        rates = np.zeros((self.count, self.count))
        for (home, target), part in self.rates.items():
            rates[home, target] = part.value / self.cores[home].holding
        return rates

    def _total(self, rates: np.ndarray) -> float:
        return float(_shares(rates) @ [part.value for part in self.means])

    @property
    def value(self) -> float:
        return self._total(self._matrix())

    def _effects(self) -> dict[Part, float]:
        """The relative change of the answer for a relative change of each part."""
        rates, value, effects = self._matrix(), self.value, {}
        for pair, part in self.rates.items():
            nudged = rates.copy()
            nudged[pair] *= 1 + _NUDGE
            effects[part] = abs(self._total(nudged) / value - 1) / _NUDGE
        pairs = zip(self.means, _shares(rates), strict=True)
        return effects | {part: abs(share * part.value / value) for part, share in pairs}

    @property
    def overlap(self) -> float:
        """The chance of an exit while a mode settles, which sending the chain back gets wrong."""
        return float((self._matrix().sum(axis=1) * [own.settling for own in self.cores]).max())

    @property
    def unsampled(self) -> float:
        """The share of the answer that the runs hardly sample. Unlike noise, it need not cancel."""
        return sum(effect * part.unsampled for part, effect in self._effects().items())

    def errors(self) -> tuple[float, float]:
        """The relative standard error and half-width. The parts have independent noise."""
        effects = self._effects()
        stderr, half = np.sqrt(sum((own * part.errors) ** 2 for part, own in effects.items()))
        half = widened(half, self.unsampled) + self.overlap * max(effects.values())
        return float(stderr), float(half)

    async def first_pass(self) -> list[PyTree]:
        """Estimate each part roughly. Returns states to seek a further mode from, if one shows."""
        for number, part in enumerate(self.rates.values()):
            self.driver.job.progress.update(
                0, f"rate {number + 1} of {len(self.rates)} between modes"
            )
            await part.run(lambda _: False)
            if starts := part.further_modes():
                return starts
        if np.isnan(shares := _shares(self._matrix())).any():
            return []
        # The start's mode goes first unless it is far lighter, since its mean sets the scale.
        for home in np.argsort(-shares * np.where(np.arange(self.count), 1, 4)):
            bar = _NEGLIGIBLE * self.tolerance * abs(self.value) / shares[home]

            def enough(attempt: Attempt, bar: float = bar) -> bool:
                return 0 < abs(attempt.verdict.value) < bar and not attempt.verdict.has(
                    Kind.NOT_STATIONARY
                )

            await (part := self.means[home]).run(enough)
            if starts := part.further_modes():
                return starts
        return []

    @property
    def sound(self) -> bool:
        """Whether the modes all lead to each other, seldom, and add up to something."""
        return (
            math.isfinite(self.value) and bool(self.value) and self.overlap < _SLOW * self.tolerance
        )

    async def committed(self) -> bool:
        """Whether chains stay in each mode from where a rate's particles enter it."""
        for (_, target), part in self.rates.items():
            for state in part.entries(self.cores[target]):
                core = await settle(self.driver.problem, state, self.driver.job)
                if core is None or core.nearest(self.cores) is not self.cores[target]:
                    return False
        return True

    async def narrow(self) -> None:
        """Go on with the part that adds most to the interval, until that is narrow enough."""
        rtol = self.request.options.rtol
        while not self.doubts() and (not rtol or self.errors()[1] > MARGIN * rtol):
            widths = {part: effect * part.half_width for part, effect in self._effects().items()}
            worst = max(widths, key=widths.__getitem__)
            if not await worst.narrow(_NARROWER * worst.half_width) or worst.hopeless:
                return

    def doubts(self) -> list[Finding]:
        """Those of every part that may matter."""
        least, effects = _NEGLIGIBLE * self.tolerance, self._effects()
        # A rate that hardly moves the answer as it stands may do so at its true size.
        small = [part for part in self.means if part.value and effects[part] < least]
        matter = [part for part in effects if part not in small or part.may_be_far_larger]
        return [dataclasses.replace(x, modes=self.count) for part in matter for x in part.doubts]

    def result(self, first: Estimate) -> Estimate:
        """`first` with this answer in place of its own."""
        value, (stderr, width), rtol = self.value, self.errors(), self.request.options.rtol
        findings, half = self.doubts(), abs(value) * width
        if rtol and width > rtol:
            findings.append(Finding(Kind.TOO_WIDE, facts={"half_width": width, "rtol": rtol}))
        means, rates = [part.value for part in self.means], self._matrix()
        states = [rows.at(own.states, 0) for own in self.cores]
        result = dataclasses.replace(
            first,
            value=value,
            log10=math.log10(abs(value)),
            stderr=abs(value) * stderr,
            interval=(value - half if min(means) < 0 else max(value - half, 0.0), value + half),
            method="ensemble",
            details=Modes(states, _shares(rates).tolist(), means, rates.tolist()),
            history=[Checkpoint(self.driver.job.used, value, half)],
            diagnostics=dataclasses.replace(first.diagnostics, unsampled=self.unsampled),
        )
        return with_findings(result, findings)


async def compose(driver: Driver, request: Request, first: Estimate) -> Estimate:
    """The answer of a run that found a second mode. If there is none to be had, that run's own."""
    mode = driver.latest and driver.latest.report.finding
    assert driver.latest and mode
    usual, cores = driver.latest.run.typical(_STARTS), list[Core]()
    starts = [*(rows.at(usual, i) for i in range(_STARTS)), mode.state]
    while True:
        known = len(cores)
        for state in starts:
            if not await add_core(cores, driver.problem, state, driver.job):
                return first
        if not max(known, 1) < len(cores) <= _MOST_MODES:
            return first
        composition = _Composition(driver, request, cores)
        if not (starts := await composition.first_pass()):
            break
    if not (composition.sound and await composition.committed()):
        return with_findings(first, [*first.diagnostics.findings, Finding(Kind.UNWEIGHED_MODES)])
    await composition.narrow()
    return composition.result(first)
