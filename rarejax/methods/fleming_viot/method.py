"""Fleming-Viot, as the driver sees it."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rarejax.core import checks
from rarejax.core.pytree import assign
from rarejax.engine.job import Job
from rarejax.engine.lockstep import BLOCK
from rarejax.engine.run import Run
from rarejax.engine.segment import Record, merge
from rarejax.markov.problem import Problem
from rarejax.methods.contract import Method, Plan, Standing
from rarejax.methods.fleming_viot import pilot
from rarejax.methods.fleming_viot.excursions import Excursions, late_share, ratio, summed
from rarejax.methods.fleming_viot.sampler import TwoPhases, absorption_set
from rarejax.methods.fleming_viot.slots import slot_edges
from rarejax.methods.options import Options, check_count

SURVIVAL = ("particles", "excursions")
_LEAST_STEPS = 4096  # that the budget should give each particle, for some ten rounds
_FEWEST = 32  # particles, below which they die out. A small budget has fewer populations instead
_LATE = 10  # the horizon's last sixth may earn this fraction of the tolerance: more lies beyond
_CUT_OFF = 4  # and this fraction may be cut off, since that part is measured and not inferred
_SURE, _ROUNDS = 3, 20  # segments that confirm a short horizon, and rounds left for a new start


def _own_state(state: Any) -> Any:
    return state


@dataclasses.dataclass(frozen=True)
class FlemingViot(Method):
    """See `rj.estimate`. None leaves a choice to the pilot."""

    absorbed: Any = None
    survival: str = "particles"
    resample_every: int | None = None

    name, takes = "fv", ("absorbed", "survival", "resample_every")

    def __post_init__(self) -> None:
        check_count(self, "resample_every")
        checks.one_of("survival", self.survival, SURVIVAL)
        if self.absorbed is not None and not callable(self.absorbed):
            assign(self, absorbed=float(checks.real("absorbed", self.absorbed)))

    @property
    def needs_level(self) -> bool:
        return self.absorbed is None

    async def plan(self, problem: Problem, options: Options, job: Job) -> Plan:
        if problem.level is None and getattr(problem.start(), "ndim", None) == 0:
            problem = dataclasses.replace(problem, level=_own_state)
        populations, particles = options.layout(options.lanes, _LEAST_STEPS)
        if particles < _FEWEST and not (options.particles or options.populations):
            fewest = options.affordable(_FEWEST, _LEAST_STEPS // 2)
            populations, particles = dataclasses.replace(options, particles=fewest).layout(
                fewest, _LEAST_STEPS
            )
        first = TwoPhases(
            problem,
            absorption_set(problem, math.inf if self.absorbed is None else self.absorbed),
            strict=np.bool_(self.absorbed is not None),
            cycle_steps=np.int32(BLOCK),
            edges=slot_edges(0),
            resample_every=np.int32(self.resample_every or 0),
            cells=np.array([0.0, 1.0]),
            particles=particles,
            excursions=self.survival == "excursions",
        )
        return self._plan(await pilot.choose(first, populations, options, job), populations)

    def _plan(self, sampler: TwoPhases, populations: int) -> Plan:
        settings = {
            "absorbed": getattr(sampler.absorbed, "bound", "function"),
            "survival": self.survival,
            "cycle_steps": int(sampler.cycle_steps),
            "horizon": int(sampler.edges[-1]),
            "resample_every": self.resample_every,
        }
        return Plan(sampler, populations, settings)

    def revise(self, plan: Plan, options: Options, standing: Standing) -> Plan | None:
        """Double a horizon that proves too short."""
        run, kept, findings, _ = standing
        too_short = any(finding.facts.get("name") == "horizon" for finding in findings)
        affordable = run.job.left > _ROUNDS * run.cost(run.sampler.stride)
        if not (too_short and len(kept) >= _SURE and affordable):
            return None
        edges = slot_edges(2 * plan.settings["horizon"])
        return self._plan(dataclasses.replace(run.sampler, edges=edges), plan.populations)

    def doubts(self, run: Run, kept: Sequence[Record], tolerance: float) -> dict[str, str]:
        sums, horizon, found = summed(merge(kept).sums), run.sampler.edges[-1], {}
        if not horizon:  # everything is absorbed, which is plain Monte Carlo
            return {}
        if not sums.exits:
            return {
                "no cycle": "no cycle was finished: the chains never left the absorption set, or "
                "never entered it. Move its boundary nearer to the common states, or raise "
                "max_steps"
            }
        if sums.slots.died_out():
            found["died out"] = (
                "the population died out: all its particles were absorbed at once. Use more "
                "particles, a shorter resample_every or a larger absorption set, or "
                'method="ensemble"'
            )
        gains = np.abs(sums.slots.gain)
        if gains.any() and late_share(sums) > tolerance / _LATE:
            found["horizon"] = (
                f"excursions outlast the horizon of {horizon} steps, so the estimate is too "
                "low. Raise max_steps, or let the absorption set hold the most common states"
            )
        cut = ratio(gains[sums.reached == 0].sum(), gains.sum())
        if run.sampler.excursions and cut > tolerance / _CUT_OFF:
            found["cut off"] = (
                f"{cut:.0%} of the event lies beyond the longest excursion seen, and is cut off. "
                'Use survival="particles", or raise max_steps'
            )
        return found

    def why_unseen(self, run: Run) -> str:
        remedy = 'Use method="ensemble", or raise max_steps'
        return f"it is impossible, or too rare for one absorption set. {remedy}"

    def details(self, plan: Plan, kept: Sequence[Record]) -> Excursions:
        assert isinstance(plan.sampler, TwoPhases)
        return Excursions.trimmed(merge(kept), plan.sampler)
