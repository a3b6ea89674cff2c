"""The weighted ensemble, as the driver sees it."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from rarejax.core.status import Status
from rarejax.engine.job import Job
from rarejax.engine.run import Run
from rarejax.engine.segment import Record
from rarejax.markov.problem import Problem
from rarejax.methods.contract import Method, Plan
from rarejax.methods.ensemble import pilot
from rarejax.methods.ensemble.layout import Given
from rarejax.methods.ensemble.profile import LevelProfile
from rarejax.methods.options import ENOUGH, Options

_LEAST_STEPS = 4096  # that the budget should give each particle, for a climb and a stay at the top


@dataclasses.dataclass(frozen=True)
class WeightedEnsemble(Given, Method):
    """The user's settings, and what the pilot is to reach."""

    goal: pilot.Goal = pilot.Goal()

    name, takes = "ensemble", ("bins", "resample_every", "branching")

    @property
    def needs_level(self) -> bool:
        return self.bins is None

    async def plan(self, problem: Problem, options: Options, job: Job) -> Plan:
        if problem.level is None:
            raise ValueError("bins are edges on the level, so give level too")
        return await self.plan_from(pilot.Pilot(problem, options, job, self, self.goal))

    async def plan_from(self, begun: pilot.Pilot) -> Plan:
        """The plan that a pilot comes to, which may have made some of its climbs already."""
        problem, options, layout = begun.problem, begun.options, await begun.choose()
        fixed = dataclasses.replace(options, particles=layout.particles)
        settings = {
            "bins": [own.tolist() for own in layout.edges],
            "resample_every": layout.resample_every,
            "branching": layout.branching,
        }
        populations = fixed.layout(layout.particles, _LEAST_STEPS)[0]
        if layout.particles == pilot.GATHERED and not (options.particles or options.populations):
            populations = max(populations // 2, min(populations, ENOUGH))
        return Plan(layout.sampler(problem), populations, settings, begun.steps_to_event)

    def doubts(self, run: Run, kept: Sequence[Record], tolerance: float) -> dict[str, str]:
        if max(record.status for record in run.records) != Status.WEIGHT_LOST:
            return {}
        return {
            "weight": "resampling did not conserve the weight, so the estimate is wrong. "
            "Check that the model's probabilities add up to 1, or use fewer particles"
        }

    def why_unseen(self, run: Run) -> str:
        highest = np.max(run.records[-1].snapshot.levels, axis=(0, 2)).squeeze().tolist()
        return (
            f"the particles got to level {highest} and never reached those beyond. Check that the "
            "event is possible and that the level keeps growing all the way to it, or raise "
            "max_steps"
        )

    def details(self, plan: Plan, kept: Sequence[Record]) -> LevelProfile:
        return LevelProfile.of(kept[-1].snapshot, list(map(np.array, plan.settings["bins"])))
