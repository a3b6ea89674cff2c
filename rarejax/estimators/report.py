"""What a driver has reached, as the result that the user gets."""

import dataclasses
import math
from collections.abc import Iterable

from rarejax.core.findings import Finding, Kind
from rarejax.core.result import Diagnostics, Estimate
from rarejax.diagnostics.interval import NOTHING_KEPT
from rarejax.diagnostics.stationarity import split_r_hat
from rarejax.diagnostics.wording import warning
from rarejax.engine.serving.server import serve
from rarejax.estimators.driver import Attempt, Driver


def with_findings(result: Estimate, findings: Iterable[Finding]) -> Estimate:
    """A result with these findings in place of its own, and with their warnings."""
    by_text = {warning(finding): finding for finding in findings}
    diagnostics = dataclasses.replace(result.diagnostics, findings=tuple(by_text.values()))
    return dataclasses.replace(
        result, converged=not by_text, warnings=list(by_text), diagnostics=diagnostics
    )


def _diagnostics(attempt: Attempt | None) -> Diagnostics:
    if not (attempt and attempt.verdict.kept):
        return Diagnostics()
    verdict, exploration = attempt.verdict, attempt.report.exploration
    return Diagnostics(
        r_hat=math.nan if attempt.run.span else split_r_hat(verdict.kept, attempt.run.endless),
        ess=verdict.ess,
        skewness=verdict.skewness,
        unsampled=attempt.unsampled,
        search_depth=exploration.depth / math.log(10) if exploration else math.nan,
    )


def report(driver: Driver) -> Estimate:
    """The result as it stands."""
    attempt, job, settings, details = driver.latest, driver.job, {}, None
    findings = [Finding(Kind.INTERRUPTED)] * job.progress.interrupted
    if attempt and job.progress.interrupted:
        serve(attempt.judge())
    verdict = attempt.verdict if attempt else NOTHING_KEPT
    if attempt:
        findings += attempt.complaints() if verdict.kept or not findings else []
        details = attempt.method.details(attempt.plan, verdict.kept) if verdict.kept else None
        sizes = {"populations": attempt.run.populations, "particles": attempt.run.sampler.particles}
        settings = attempt.plan.settings | sizes | {"burn_in": verdict.burn_in}
        if attempt.level_from and attempt.method.name != "mc":
            settings["level_from"] = attempt.level_from
    value, log10, stderr, interval = verdict.value, -math.inf, math.inf, (0.0, math.inf)
    if attempt and verdict.mantissa:
        log10 = math.log10(abs(verdict.mantissa)) + verdict.exponent * math.log10(2)
        stderr, half = float(abs(value) * verdict.stderr), float(abs(value) * attempt.half_width)
        signed = any((record.gain < 0).any() for record in verdict.kept)
        interval = value - half if signed else max(value - half, 0.0), value + half
    result = Estimate(
        value=value,
        log10=log10,
        stderr=stderr,
        interval=interval,
        steps=job.used,
        method=driver.method.name,
        converged=False,
        warnings=[],
        confidence=driver.options.confidence,
        seconds=job.seat.seconds,
        compile_seconds=job.seat.compile_seconds,
        settings=settings,
        details=details,
        history=attempt.history if attempt else [],
        interrupted=job.progress.interrupted,
        diagnostics=_diagnostics(attempt),
    )
    return with_findings(result, findings)
