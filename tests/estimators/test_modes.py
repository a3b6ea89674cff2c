import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from tests import zoo
from tests.hidden_routes import queue_with_a_crew
from tests.truths import birth_death, mean_without_the_last


@pytest.mark.parametrize("start", [-1.0, pytest.param(1.0, marks=pytest.mark.slow)])
@pytest.mark.long
def test_tilted_wells_from_either_well(start, agrees):
    case = zoo.tilted_wells(start)
    result = case.run(method="ensemble")
    agrees(result, case.truth)
    modes = result.details
    assert np.allclose(modes.states, [start, -start], atol=0.1)
    assert np.dot(modes.shares, modes.means) == pytest.approx(result.value)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("event", "level"), [(lambda x: x <= 30, lambda x: -x), (lambda x: x >= 400, None)]
)
def test_schloegl_from_the_low_mode(event, level, agrees):
    up = lambda x: 0.015 * x * (x - 1.0) + 200
    down = lambda x: 1e-4 * x * (x - 1.0) * (x - 2.0) / 6 + 3.5 * x
    case = birth_death(85, up, down, event, level, 0, 1500)
    agrees(case.run(max_steps=None), case.truth)


@pytest.mark.slow
def test_a_mode_between_the_first_two_is_found(agrees):
    downhill = lambda x: x % 40 < 20
    up = lambda x: (x < 120) * (1 + 2.0 * downhill(x))
    down = lambda x: (x > 0) * (2.9 - 1.9 * downhill(x - 1))
    case = birth_death(20, up, down, lambda x: x >= 95, lambda x: x, 0, 120)
    result = case.run(max_steps=None)
    agrees(result, case.truth)
    assert len(result.details.shares) == 3


@pytest.mark.slow
def test_a_hidden_route_past_the_middle_mode_is_found(key, agrees):
    """Mode 2 is entered through a large y, which the level between the modes does not see."""

    def rates(p, x):
        y, mode, _ = x
        switches = [1e-13 * (mode < 2), 1e-9 * (mode > 0), (mode == 0) & (y >= 6)]
        return jnp.array([0.02 * (y < 6), y > 0, *switches, 1])

    jumps = np.array([[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0], [0, 2, 0], [0, 0, 1]])
    truth = mean_without_the_last(jumps, rates, lambda x: x[1] == 1)
    model = rj.JumpProcess([0, 0, 0], jumps, rates)  # the third number is an idle count
    agrees(rj.estimate(model, lambda x: x[1] == 1, key=key, rtol=0.1), truth)


@pytest.mark.slow
def test_cores_that_overlap_are_refused(key, doubted):
    """The slow quantity is the total, so a ball around one mode holds states of the other."""

    def rates(p, x):
        mode = x.sum() - 60
        share = jnp.where(mode == 1, 0.7, 0.25)
        slow = [1e-13 * (mode == 0), 1e-14 * (mode == 1) * (x[0] > 0)]
        return jnp.array([share * x[1], (1 - share) * x[0], *slow])

    model = rj.JumpProcess([15, 45], [[1, -1], [-1, 1], [1, 0], [-1, 0]], rates)
    doubted("could not be weighed", model, lambda x: x[0] >= 55, key=key, rtol=0.1, max_steps=1e9)


@pytest.mark.slow
def test_a_light_mode_is_searched_before_it_is_dismissed(key, doubted):
    """While the crew is away the disks fail one by one, which gives a seventh of the answer."""
    model = queue_with_a_crew(fail=2e-5, mend=1.0, leave=3e-14, come_back=2e-4)
    doubted("second mode", model, lambda x: x[0] >= 25, key=key, rtol=0.2, max_steps=1e9)


@pytest.mark.slow
@pytest.mark.parametrize(("outage", "rtol"), [(1e-10, 0.2), (4e-10, 0.2), (3e-10, 0.03)])
def test_a_minor_route_within_a_mode_is_in_the_interval(outage, rtol, key, agrees):
    """Outages give 2% to 9% of the answer, far more than the noise of a rough run.

    A flag tells the modes apart, so each core is within the other's reach.
    """

    def rates(p, x):
        jobs, out, calm, _ = x
        queue = [(0.5 - 0.1 * calm) * (jobs < 25), (jobs > 0) * (1 - out)]
        slow = [outage * (1 - out), 0.05 * out, 1e-10 * (1 - calm), 1e-10 * calm]
        return jnp.array([*queue, *slow, 0.1])

    unit = np.eye(4, dtype=int)
    jumps = np.array([unit[0], -unit[0], unit[1], -unit[1], unit[2], -unit[2], unit[3]])
    full = lambda x: x[0] >= 25
    result = rj.estimate(rj.JumpProcess([0] * 4, jumps, rates), full, key=key, rtol=rtol)
    agrees(result, mean_without_the_last(jumps, rates, full))
