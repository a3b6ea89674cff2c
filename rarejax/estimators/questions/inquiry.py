"""One question on its way to an estimate."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.findings import Finding, Kind
from rarejax.core.result import Checkpoint, Estimate
from rarejax.engine.job import Job
from rarejax.engine.run import Run
from rarejax.engine.serving.kernels import apply
from rarejax.estimators.choice import Request, answer
from rarejax.estimators.driver import Attempt, Driver, OpenRun
from rarejax.estimators.modes.composition import compose
from rarejax.estimators.report import report, with_findings
from rarejax.exploration.charts import Wide
from rarejax.markov.problem import Problem

Part = TypeVar("Part", bound="Inquiry")


class Start(NamedTuple):
    """Where the initial state lies, for a chain with ends."""

    won: Any
    over: Any
    """Whether it is in either set."""
    enclosed: Any
    """With `leave_first`, whether every first step is known to fail."""


def _at_the_start(problem: Problem, _: Any) -> Start:
    model, ends = problem.model, problem.model.ends
    start, enclosed = model.visible(problem.start()), jnp.zeros((), bool)
    if ends.leave_first and model.inner.enumerable:
        children, chances, _ = model.inner.successors(start)
        lost = jax.vmap(lambda own: ends.over(own) & ~ends.won(own))(children)
        enclosed = (lost | (chances == 0)).all()
    return Start(ends.won(start), ends.over(start), enclosed)


class Inquiry:
    """The long-run mean of a traced problem. The last three arguments are the driver's."""

    def __init__(
        self,
        problem: Problem,
        request: Request,
        job: Job,
        enough: Callable[[Attempt], bool] = lambda _: False,
        wide: Callable[[Problem], Wide | None] = Wide.of,
        open_run: OpenRun = Run,
    ) -> None:
        self.problem, self.request, self.job = problem, request, job
        # Traced now, since the user's functions may mean something else by a sweep's next point.
        given = problem, request.method, request.options, job, wide(problem), request.may_switch
        self.driver = Driver(*given, enough, open_run)

    async def answer(self) -> Estimate:
        """Run to the end."""
        driver, request = self.driver, self.request
        await answer(driver, request)
        several = driver.latest and driver.latest.report.about(Kind.SECOND_MODE)
        if several and request.piloted and request.weighs_modes:
            return await compose(driver, request, self.so_far())
        return self.so_far()

    def so_far(self) -> Estimate:
        """The result as it stands, which is what Ctrl-C gets."""
        return report(self.driver)

    def part(
        self,
        kind: type[Part],
        pose: Callable[[Problem], Problem],
        share: float,
        rtol: float | None,
        enough: Callable[[Attempt], bool] = lambda _: False,
        request: Request | None = None,
        open_run: OpenRun = Run,
    ) -> Part:
        """Another question, posed from this one's traced parts, with a share of what is left."""
        request = request or self.request
        job, options, wide = self.job.part(share), request.options, self.driver.wide
        options = dataclasses.replace(
            options, rtol=rtol, max_steps=options.max_steps and job.limit, for_rough=options.rough
        )
        request = request._replace(options=options)
        in_64_bits = lambda _: wide and Wide.of(pose(wide.problem))
        return kind(pose(self.problem).traced(), request, job, enough, in_64_bits, open_run)

    async def start(self) -> Start:
        """For a chain with ends."""
        return Start._make(map(bool, await apply(_at_the_start, self.problem, 0, lanes=1)))

    def decided(self, start: Start) -> Estimate | None:
        """A hitting probability, if the start alone gives it."""
        if start.won:
            return self.certain(1.0)
        leaves = self.problem.model.ends.leave_first
        if start.over and (start.enclosed or not leaves):
            finding = Finding(Kind.START_IN_BEFORE, facts={"leave_first": leaves})
            return with_findings(self.certain(0.0), [finding])
        return None

    def certain(self, value: float) -> Estimate:
        """An answer that the start alone gives."""
        return dataclasses.replace(
            report(self.driver),
            value=value,
            log10=math.log10(value) if value else -math.inf,
            stderr=0.0,
            interval=(value, value),
        )

    def combined(
        self, parts: list[Estimate], log: float, errors: tuple[float, float, float], sign: float = 1
    ) -> Estimate:
        """An estimate made of others, in the likeness of the first.

        `errors` are relative: the standard error, and the reach of the interval down and up.
        """
        (stderr, down, up), rtol = errors, self.request.options.rtol
        findings = [
            x for part in parts for x in part.diagnostics.findings if x.kind is not Kind.TOO_WIDE
        ]
        if rtol and rtol < (widest := max(down, up)) and (widest < math.inf or not findings):
            findings.append(Finding(Kind.TOO_WIDE, facts={"half_width": widest, "rtol": rtol}))
        with np.errstate(over="ignore"):
            size = float(np.exp(log))
        ends = sorted(sign * size * own for own in (1 - down, 1 + up))
        result = dataclasses.replace(
            parts[0],
            value=sign * size,
            log10=log / math.log(10),
            stderr=size * stderr,
            interval=(ends[0], ends[1]),
            history=[Checkpoint(self.job.used, sign * size, size * max(down, up))],
        )
        return with_findings(result, findings)


def relative_errors(result: Estimate) -> tuple[float, float]:
    """The standard error and the half-width, over the value."""
    if not result.value:
        return math.inf, math.inf
    size = abs(result.value)
    return result.stderr / size, (result.interval[1] - result.value) / size
