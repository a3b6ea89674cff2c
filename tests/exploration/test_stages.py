import numpy as np
import pytest

import rarejax as rj
from rarejax.core.progress import Progress
from rarejax.engine.job import Job
from rarejax.engine.serving.server import Seat
from rarejax.exploration.quantities import quantity_count
from rarejax.exploration.stages import Cloud, Resolution, Stages, new_sampler
from rarejax.markov.problem import pose


@pytest.mark.parametrize(
    ("nearest", "waits"),
    [((9, 7, 3), True), ((6, 4, 0), True), ((1, 1, 0), False), ((0, 2, 0), False)],
    ids=["on-its-way", "just-flipped", "caught-by-chance", "flipped-before"],
)
def test_which_comparisons_are_waited_for(nearest, waits, key):
    """`nearest` has the least margin in each of three stages."""
    age = rj.Chain(0, lambda p, x, u: x + 1, rj.noise.uniform())
    problem = pose(age, lambda x: x >= 10).traced()
    job = Job(key, 10**6, Progress(False), Seat())
    stages = Stages(new_sampler(problem, 256, None), 1, job, Resolution())
    for least in nearest:
        values = np.tile([least + 1.0, least], (quantity_count(problem), 1))
        stages.clouds.append(Cloud(values, values, np.log([0.5, 0.5]), *np.zeros((2, 2))))
    assert stages.nears_a_comparison(floor=-10) == waits
