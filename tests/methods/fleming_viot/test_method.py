import jax.numpy as jnp
import pytest

import rarejax as rj

M = rj.models


def test_the_parts_of_fleming_viot(key):
    parts = rj.estimate(M.MM1K(), key=key, absorbed=20, rtol=0.1).details
    assert parts.cycle_time == pytest.approx(4177.512, rel=0.03)
    assert parts.excursion_time == pytest.approx(3.331472, rel=0.02)
    assert parts.survival[:3] == pytest.approx([1, 0.7 / 1.7, 0.7 / 1.7], rel=0.01)
    assert parts.stationary[:15] == pytest.approx(0.3 * 0.7 ** parts.levels[:15], rel=0.06)


def test_a_users_absorption_set_with_no_level(key, agrees):
    queue = rj.JumpProcess(0, [1, -1], lambda p, x: jnp.array([0.7 * (x < 20), x > 0]))
    result = rj.estimate(queue, lambda x: x == 20, absorbed=lambda x: x < 10, key=key, rtol=0.1)
    agrees(result, 0.3 * 0.7**20 / (1 - 0.7**21))
    assert result.method == "fv" and result.details.stationary[0] == pytest.approx(
        0.3 * 0.7**10, rel=0.05
    )


def test_no_cycle(key, doubted):
    doubted("no cycle", M.MM1K(capacity=300), key=key, absorbed=200, rtol=0.1, max_steps=4e7)


def test_a_population_that_dies_out(key, doubted):
    doubted("died out", M.MM1K(), key=key, absorbed=3, particles=2, rtol=0.1, max_steps=1e6)


def test_the_papers_survival_curve_is_cut_off(key, doubted):
    doubted(
        "cut off", M.MM1K(), key=key, absorbed=20, survival="excursions", rtol=0.1, max_steps=4e7
    )


def test_a_modest_budget_is_enough(key, agrees):
    result = rj.estimate(
        rj.models.MM1K(0.7, 1.0, 20), key=key, method="fv", rtol=None, max_steps=1e7
    )
    agrees(result, 0.3 * 0.7**20 / (1 - 0.7**21))
