"""Pick a method, run its pilot and then its main run, and report."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from rarejax.core.result import Estimate
from rarejax.core.status import Status
from rarejax.engine.run import Job, Run, merge
from rarejax.estimators.drive import Driver
from rarejax.estimators.scouting.findings import HiddenCost
from rarejax.estimators.scouting.grain import USE_NOISE, has_key
from rarejax.estimators.scouting.inspection import Inspector
from rarejax.estimators.verdict import Verdict, judge
from rarejax.levels.enumerated import NEEDS_LEVEL, with_level
from rarejax.markov.problem import Problem
from rarejax.methods.ensemble import pilot as ensemble_pilot
from rarejax.methods.ensemble.profile import LevelProfile
from rarejax.methods.ensemble.unlikely import has_unlikely_jumps
from rarejax.methods.fleming_viot import excursions
from rarejax.methods.fleming_viot import pilot as fv_pilot
from rarejax.methods.fleming_viot.sampler import slot_edges
from rarejax.methods.monte_carlo import MonteCarlo
from rarejax.methods.options import Options

_PLAIN_WORK = 1e8  # Monte Carlo is kept if it needs no more transitions than this at 1,024 lanes
_PURSUITS = 2  # the second is for a cost that only shows beside the first
_BLIND_WORK = 3e8  # and, with no level, given up if it sees nothing in this many


def _own_state(state: Any) -> Any:
    return state


class Solver:
    """One estimate from start to end."""

    def __init__(self, problem: Problem, options: Options, job: Job) -> None:
        self.problem, self.options, self.job = problem, options, job
        self.method = "mc" if options.method == "auto" else options.method
        self.driver: Driver | None = None
        self.settings: dict[str, Any] = {}
        self.details: Callable[[Verdict], Any] = lambda _: None

    def solve(self) -> Estimate:
        """Run until done. After Ctrl-C, report what there is."""
        began, notes = time.perf_counter(), []
        methods = {"mc": self._plain, "fv": self._fleming_viot, "ensemble": self._ensemble}
        try:
            self.inspector = Inspector(
                self.problem, self.job, self.options.tolerance, self._obstacle() is None
            )
            self.job.reserved = self.inspector.reserve
            methods.get(self.options.method, self._automatic)()
            notes = self._pursue_cost()
        except KeyboardInterrupt:
            notes = [INTERRUPTED]
            if self.driver:
                self.driver.refresh()
        finally:
            self.job.bar.close()
        return self.report(notes, time.perf_counter() - began)

    def _obstacle(self) -> str | None:
        """What the user has to change before an ensemble can be sent after a rare cost."""
        if self.options.method in ("mc", "fv") or self.options.bins is not None:
            return 'Use method="ensemble", and leave its bins to the pilot'
        if self.problem.level is None and not self.problem.model.enumerable:
            return f"To reach it, {NEEDS_LEVEL}"
        return None

    def _pursue_cost(self) -> list[str]:
        """Send the ensemble after a rare cost that the run missed. Returns what is left of it."""
        assert self.driver is not None
        for _ in range(_PURSUITS):
            if not (cost := self.driver.report.cost):
                return []
            if remedy := self._obstacle():
                return [cost.message(remedy)]
            if cost.depth <= self.inspector.measured_to or self.job.left < self.job.used:
                break
            self.inspector.measured_to = cost.depth
            self._ensemble(self.settings.get("branching", False), cost)
        cost = self.driver.report.cost
        return (
            [cost.message("Give a level that grows toward it, or raise max_steps")] if cost else []
        )

    def _automatic(self) -> None:
        problem = self.problem
        if problem.level is None and not problem.model.enumerable:
            return self._blind()
        populations, particles = self.options.layout(self.options.lanes, 2048)
        sampler: Any = MonteCarlo(problem, particles)
        if problem.level is not None:  # with one bin it is Monte Carlo, and saves a compilation
            plain = ensemble_pilot.first_plan(problem, self.options, False)
            sampler = plain._replace(resample_every=32).sampler(problem)
        run = Run(sampler, max(populations // 8, min(populations, 4)), self.job)
        for steps in (128, 128, 256):
            run.extend(min(steps, run.affordable(self.job.limit / 40)))
        if not run.records:
            return self._plain()
        last = run.records[-1]
        branching = has_unlikely_jumps(problem, last.sample.states)
        seen = (last.gain != 0).all()
        spread = last.gain.std(ddof=1) / abs(last.gain.mean() or math.nan) if seen else math.inf
        work = (2.5 * spread / self.options.tolerance) ** 2 * sampler.work(last.end - last.start)
        if not branching and work <= min(_PLAIN_WORK * particles / 1024, self.job.left / 4):
            # A few populations can agree by luck, so the main run may still hand over.
            driver = self._plain(lambda _: self.job.used > 4 * _PLAIN_WORK and self._slow())
            if not (self.job.used > 4 * _PLAIN_WORK and self._slow() and driver.complaints()):
                return None
        return self._ensemble(branching)

    def _slow(self) -> bool:
        """Whether Monte Carlo is far from done, with most of the budget still there."""
        assert self.driver is not None
        wide = self.driver.verdict.half_width > max(2 * self.options.tolerance, 0.02)
        return wide and self.job.left > self.job.limit / 2

    def _blind(self) -> None:
        lost = lambda verdict: "unseen" in verdict.doubts and self.options.max_steps is None
        driver = self._plain(lambda verdict: lost(verdict) and self.job.used > _BLIND_WORK)
        if lost(driver.verdict):
            raise ValueError(
                f"plain Monte Carlo did not see the event in {self.job.used:.0e} steps: "
                + NEEDS_LEVEL
                + f". {USE_NOISE}" * has_key(self.problem.model)
            )

    def _plain(self, leave: Callable[[Verdict], bool] = lambda _: False) -> Any:
        populations, particles = self.options.layout(self.options.lanes, 2048)
        unseen = (
            "the event was never seen after burn-in: it is impossible, or too rare for plain "
            'Monte Carlo. Give level and use method="ensemble", or raise max_steps'
        )
        run = Run(MonteCarlo(self.problem, particles), populations, self.job)
        review = lambda verdict: _if_unseen(verdict, unseen)
        self.driver = Driver(run, self.options, self.inspector, review)
        self.driver.finish(leave)
        return self.driver

    def _fleming_viot(self) -> None:
        problem, options = self.problem, self.options
        if options.absorbed is None:
            problem = with_level(problem)
        elif problem.level is None and getattr(problem.start(), "ndim", None) == 0:
            problem = dataclasses.replace(problem, level=_own_state)
        sampler, populations = fv_pilot.choose(problem, options, self.job)
        unseen = (
            "the event was never seen after burn-in: it is impossible, or too rare for one "
            'absorption set. Use method="ensemble", or raise max_steps'
        )

        def review(verdict: Verdict) -> dict[str, str]:
            own = excursions.doubts(merge(verdict.kept), sampler, options.tolerance)
            return _if_unseen(verdict, unseen) | own

        def too_short(verdict: Verdict) -> bool:
            found = "horizon" in verdict.doubts and len(verdict.kept) > 2
            return found and self.job.left > 20 * run.cost(run.sampler.stride)

        self.details = lambda verdict: excursions.Excursions.trimmed(merge(verdict.kept), sampler)
        while True:
            self.settings = {
                "absorbed": getattr(sampler.absorbed, "bound", "function"),
                "survival": options.survival or "particles",
                "cycle_steps": int(sampler.cycle_steps),
                "horizon": int(sampler.edges[-1]),
                "resample_every": options.resample_every,
            }
            run = Run(sampler, populations, self.job)
            self.driver = Driver(run, options, self.inspector, review)
            self.driver.finish(too_short)
            if not too_short(self.driver.verdict):
                return
            sampler = dataclasses.replace(sampler, edges=slot_edges(2 * int(sampler.edges[-1])))

    def _ensemble(self, branching: bool = False, cost: HiddenCost | None = None) -> None:
        if self.options.bins is not None and self.problem.level is None:
            raise ValueError("bins are edges on the level, so give level too")
        # An event that was rare already keeps its own way, beside that to the cost.
        bars = (0.0,) * (cost is None or self.method == "ensemble") + (
            (cost.least,) if cost else ()
        )
        self.method, self.driver = "ensemble", None
        problem = with_level(self.problem, bars)
        plan = ensemble_pilot.choose(problem, self.options, self.job, branching, cost)
        self.settings = {
            "bins": [own.tolist() for own in plan.edges],
            "resample_every": plan.resample_every,
            "branching": plan.branching,
        }
        sampler = plan.sampler(problem)
        fixed = dataclasses.replace(self.options, particles=plan.particles)
        run = Run(sampler, fixed.layout(plan.particles, 4096)[0], self.job)

        def review(verdict: Verdict) -> dict[str, str]:
            highest = np.max(run.records[-1].snapshot.levels, axis=(0, 2)).squeeze().tolist()
            found = _if_unseen(
                verdict,
                f"the event was never seen after burn-in: the particles got to level {highest} "
                "and never reached those beyond. Check that the event is possible and that the "
                "level keeps growing all the way to it, or raise max_steps",
            )
            if max(record.status for record in run.records) == Status.WEIGHT_LOST:
                found["weight"] = (
                    "resampling did not conserve the weight, so the estimate is wrong. "
                    "Check that the model's probabilities add up to 1, or use fewer particles"
                )
            return found

        self.details = lambda _: LevelProfile.of([run.records[-1].snapshot], plan.edges)
        self.driver = Driver(run, self.options, self.inspector, review)
        self.driver.finish()

    def report(self, notes: list[str], seconds: float) -> Estimate:
        """The result as it stands, with `notes` among its warnings."""
        driver, job = self.driver, self.job
        verdict = driver.verdict if driver else judge([], self.options)
        complaints = notes + (driver.complaints() if driver and (verdict.kept or not notes) else [])
        value, size = verdict.value, abs(verdict.value)
        if verdict.mantissa:
            log10 = math.log10(abs(verdict.mantissa)) + verdict.exponent * math.log10(2)
            stderr, half = size * verdict.stderr, size * verdict.half_width
            signed = any((record.gain < 0).any() for record in verdict.kept)
            interval = (
                float(value - half if signed else max(value - half, 0)),
                float(value + half),
            )
        else:
            log10, stderr, interval = -math.inf, math.inf, (0.0, math.inf)
        settings = dict(self.settings)
        if driver:
            sizes = {"particles": driver.run.sampler.particles, "burn_in": verdict.burn_in}
            settings |= {"populations": driver.run.populations, **sizes}
        return Estimate(
            value=value,
            log10=log10,
            stderr=float(stderr),
            interval=interval,
            steps=job.used,
            method=self.method,
            converged=not complaints,
            warnings=complaints,
            confidence=self.options.confidence,
            seconds=seconds - job.compile_seconds,
            compile_seconds=job.compile_seconds,
            settings=settings,
            details=self.details(verdict) if verdict.kept else None,
            history=driver.history if driver else [],
        )


INTERRUPTED = "the run was interrupted, and this is what it had so far: let it run to the end"


def _if_unseen(verdict: Verdict, message: str) -> dict[str, str]:
    return {"unseen": message} if "unseen" in verdict.doubts else {}
