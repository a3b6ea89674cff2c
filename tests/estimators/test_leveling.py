import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rarejax as rj
from rarejax.methods.ensemble.bins import Bins

WALK = rj.Chain(0.0, lambda p, x, z: 0.95 * x + z, rj.noise.normal())
SPREAD = (1 - 0.95**2) ** -0.5
EITHER = lambda x: (x > 6 * SPREAD) | (x < -6 * SPREAD)


@pytest.mark.parametrize("level", [pytest.param(None, marks=pytest.mark.slow), lambda x: x])
@pytest.mark.long
def test_both_routes_are_sampled(level, key, agrees):
    result = rj.estimate(WALK, EITHER, level=level, key=key, rtol=0.1, method="ensemble")
    agrees(result, 2 * stats.norm.sf(6))
    assert result.settings["level_from"] == "event"


@pytest.mark.slow
def test_the_settings_can_be_given_back(key, agrees):
    first = rj.estimate(WALK, EITHER, key=key, rtol=0.1, method="ensemble")
    again = rj.estimate(WALK, EITHER, key=key, rtol=0.1, **first.settings)
    agrees(again, 2 * stats.norm.sf(6))
    assert again.settings == first.settings


def test_a_particle_goes_to_the_route_on_which_it_is_deepest():
    edges = [np.array([1.0, 2.0]), np.array([1.0, 2.0, 3.0])]
    bins = Bins.build(edges, 8, True, depths=[np.array([7.0, 14.0]), np.array([1.0, 2.0, 8.0])])
    levels = jnp.array([0, 1, 1, 2]), jnp.array([2, 2, 3, 3])
    assert bins.locate(levels).tolist() == [5, 1, 6, 2]
