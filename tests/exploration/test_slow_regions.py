import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from rarejax.core.progress import Progress
from rarejax.engine.job import Job
from rarejax.engine.serving.server import Seat, serve
from rarejax.exploration.quantities import FIRST_NUMBER
from rarejax.exploration.slow_regions import measure
from rarejax.exploration.stages import Resolution, Stages, new_sampler
from rarejax.exploration.suspects import Suspect, find_suspects
from rarejax.markov.problem import pose


def begun(model, event, key):
    sampler = new_sampler(pose(model, event).traced(), 256, None)
    stages = Stages(sampler, 2, Job(key, 10**9, Progress(False), Seat()), Resolution(deepest=-40))
    assert serve(stages.begin()) and serve(stages.advance(64, spare=1 / 2))
    return stages


def region_at(state, model, event, key):
    """What a search from a state shows of the first number's way back to 0."""
    stages = begun(model, event, key)
    suspect = Suspect(1, 0, FIRST_NUMBER, 1, 0.0, float(np.ravel(state)[0]), 1e-20, 1e-20, True)
    return serve(measure(stages, suspect, most_steps=1024, brief=0, start=state))


@pytest.mark.parametrize(("backlog", "longest"), [(1e5, 6e5), (1e8, 1e18)], ids=["far", "rounded"])
def test_a_long_way_down_is_no_barrier(backlog, longest, key):
    """It takes twice the backlog in steps. At 1e8, float32 rounds every one of them away."""
    queue = rj.Chain(0.0, lambda p, w, z: jnp.maximum(w + z - 1.5, 0), rj.noise.exponential())
    region = region_at(np.float32(backlog), queue, lambda w: w > 9, key)
    assert region.drifts_home and 1.5 * backlog < region.stay < longest


def test_a_leak_from_a_mode_is_no_diffusion(key):
    """Its variance grows in proportion to the time too."""
    rates = lambda p, x: jnp.array([1e-12 * (1 - x[0]), 1e-9 * x[0], 1 - x[1], x[1]])
    model = rj.JumpProcess([0, 0], [[1, 0], [-1, 0], [0, 1], [0, -1]], rates)
    region = region_at(np.array([1, 0], np.int32), model, lambda x: x.sum() == 2, key)
    assert not region.drifts_home and 2e8 < region.stay < 2e9


def test_a_region_that_every_particle_has_left_has_no_slow_bands(key):
    queue = rj.Chain(0.0, lambda p, w, z: jnp.maximum(w + z - 1.5, 0), rj.noise.exponential())
    stages = begun(queue, lambda w: w > 9, key)
    assert serve(stages.advance(64, spare=1 / 2))
    nobody = [cloud.only(cloud.values[FIRST_NUMBER] < 0) for cloud in stages.clouds]
    assert find_suspects(stages, nobody, least_share=0, brief=0, run_gain=0) == []
