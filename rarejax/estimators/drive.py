"""Extend a run until its verdict is good enough or its budget is spent."""

import math
from collections.abc import Callable

import numpy as np

from rarejax.core.result import Checkpoint
from rarejax.engine.run import Run
from rarejax.estimators.scouting.inspection import Inspector, Report
from rarejax.estimators.verdict import Verdict, judge
from rarejax.methods.options import Options

_MARGIN = 0.9  # of rtol, so that an error beyond rtol is rarer than a miss of the interval
Review = Callable[[Verdict], dict[str, str]]


class Driver:
    """The main run of an estimate. `review` adds the method's own doubts."""

    def __init__(self, run: Run, options: Options, inspector: Inspector, review: Review) -> None:
        self.run, self.options, self.inspector, self.review = run, options, inspector, review
        self.report = Report()
        self.history: list[Checkpoint] = []
        self.verdict = judge([], options)

    def finish(self, leave: Callable[[Verdict], bool] = lambda _: False) -> None:
        """Run to the end, or until `leave` says so. A run is inspected before it is believed."""
        while self._extend():
            if leave(self.verdict):
                return
            if self._hopeless():
                break
            if self._precise() and self._inspect().lasting:
                return
        if self.verdict.kept:
            self._inspect()

    def _inspect(self) -> Report:
        with self.run.job.with_reserve():
            self.report = self.inspector.inspect(self.run, self.verdict)
        return self.report

    def refresh(self) -> None:
        """Judge the records as they stand."""
        verdict = judge(self.run.records, self.options, getattr(self.run.sampler, "rounding", 0))
        own = self.review(verdict) if verdict.kept else {}
        self.verdict = verdict._replace(doubts=verdict.doubts | own)

    def _extend(self) -> bool:
        run, burn_in = self.run, self.options.burn_in or 0
        growth = 0.5 if self.verdict.doubts else float(np.clip(self._shortfall() - 1, 0.15, 0.5))
        steps = max(run.length * growth, 16) if run.length else 64
        if run.length < burn_in:
            steps = min(steps, burn_in - run.length)
        if run.extend(min(steps, 2**40), stagger=not run.length and not burn_in) is None:
            return False
        self.refresh()
        self.report = Report()
        value, half_width = self.verdict.value, self.verdict.half_width
        self.history.append(Checkpoint(run.job.used, value, abs(value) * half_width or math.inf))
        run.job.bar.set_postfix_str(f"{value:.3g} ± {half_width:.1%}" if value else "not seen yet")
        return True

    def _shortfall(self) -> float:
        """The factor by which the run has to grow."""
        rtol = self.options.rtol
        return min(self.verdict.half_width / (_MARGIN * rtol), 1e100) ** 2 if rtol else math.inf

    def _precise(self) -> bool:
        return not self.verdict.doubts and self._shortfall() <= 1

    def _hopeless(self) -> bool:
        """Whether the default budget is plainly too small. The user's is always used in full."""
        job = self.run.job
        if self.options.max_steps is not None or job.used < job.limit / 10:
            return False
        if "burn-in" in self.verdict.doubts and "carriers" not in self.verdict.doubts:
            return False
        return self._shortfall() * job.used > 4 * job.limit

    def complaints(self) -> list[str]:
        """Every reason why the run has not converged."""
        found, rtol = list(self.verdict.doubts.values()), self.options.rtol
        if self.report.doubt:
            found.insert(0, self.report.doubt)
        half_width = self.verdict.half_width
        if rtol and rtol < half_width < math.inf:
            found.append(
                f"the interval is ±{100 * half_width:.3g}%, wider than rtol={rtol:g}: "
                f"raise max_steps to about {self._shortfall() * self.run.job.used:.0e}, or rtol"
            )
        return found
