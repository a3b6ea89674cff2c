import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from rarejax.core.progress import Progress
from rarejax.engine.job import Job
from rarejax.engine.run import Run
from rarejax.engine.serving.server import Seat, serve
from rarejax.levels.learning.leaps import read_leaps
from rarejax.levels.margins import read_margins
from rarejax.markov.problem import pose
from rarejax.methods.monte_carlo import FEW, Chains

plain = lambda x, z: 0.5 * x + z
with_a_jump = lambda x, z: plain(x, z) + jnp.where(z[0] > 6, 50, 0)


def mirror_of(step, event, key):
    model = rj.Chain(np.zeros(4), lambda p, x, z: step(x, z), rj.noise.normal(4))
    problem, job = pose(model, event).traced(), Job(key, 10**8, Progress(False), Seat())
    run = Run(Chains(problem, FEW), 8, job)
    serve(run.extend(32))
    return serve(read_leaps(run, read_margins(problem), 128, job)).mirror


def test_a_mirror_turns_an_entry_to_a_sum_and_leaves_the_rest(key):
    mirror = mirror_of(plain, lambda x: abs(x[1] + x[2] + 1.5 * x[3]) > 17, key)
    turned, way = np.eye(4) - np.outer(mirror, mirror), np.array([0, 1, 1, 1.5])
    assert np.allclose(np.abs(turned[3]), way / np.linalg.norm(way), atol=1e-3)
    assert np.allclose(turned[0], [1, 0, 0, 0], atol=1e-3)


@pytest.mark.parametrize(
    ("step", "event"),
    [(plain, lambda x: (x.sum() > 16) | (x[0] > 8)), (with_a_jump, lambda x: x.sum() > 16)],
    ids=["a route of its own", "a jump"],
)
def test_there_is_none_if_one_entry_leads_to_the_event(step, event, key):
    assert mirror_of(step, event, key) is None
