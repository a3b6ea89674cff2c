import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from rarejax.learners.arguments import checked_loop
from rarejax.learners.guidance import leaps
from rarejax.learners.guidance.directions import hints
from rarejax.learners.guidance.scouts import Report


def report(ways):
    random = np.random.default_rng(0)
    costly = 7 * np.repeat(ways, 100, axis=0) + random.normal(size=(100 * len(ways), 5))
    return Report(random.normal(size=(128, 5)), 0.0, np.full(5, 0.5), costly, None, 0)


def test_one_direction_serves_a_cost_on_one_side():
    assert [len(own.slopes) for own in hints(report(np.eye(5)[:1]))] == [1, 1]


def test_opposite_costs_get_a_route_each():
    own = report(ways := np.vstack([np.eye(5)[:3], -np.eye(5)[:3]]))
    (routes,) = hints(own)
    assert not routes.misses(own)
    assert sorted((ways @ routes.slopes.T).argmax(axis=1)) == list(range(6))


def mirror_for(cost):
    env = rj.Env(jnp.zeros(3), lambda p, x, action, z: (x / 2 + z, 0.0), rj.noise.normal(3), 1)
    loop = checked_loop(env, lambda *_: jnp.ones(1), np.float64(0))
    states = np.float32(9 * np.eye(3))
    return leaps.mirror(loop, rj.core.pytree.as_function(cost), states)


def test_a_mirror_turns_an_entry_toward_a_sum_and_spares_the_policys_draw():
    mirror = mirror_for(lambda x: x @ np.array([2, 1, 2], np.float32))
    reflection = np.eye(4) - np.outer(mirror, mirror)
    assert reflection @ reflection == pytest.approx(np.eye(4), abs=1e-6) and mirror[3] == 0
    assert abs(np.array([2, 1, 2, 0]) @ reflection).max() == pytest.approx(3, rel=1e-3)


def test_routes_at_right_angles_get_no_mirror():
    assert not mirror_for(lambda x: x.max()).any()
