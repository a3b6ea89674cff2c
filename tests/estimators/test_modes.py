import numpy as np
import pytest

from tests import zoo
from tests.truths import birth_death


@pytest.mark.parametrize("start", [-1.0, pytest.param(1.0, marks=pytest.mark.slow)])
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
