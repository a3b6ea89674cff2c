"""No model of the zoo is converged and wrong. A few that have shown a fault are quick."""

import warnings

import pytest

import rarejax as rj
from tests.zoo import CASES

QUICK = {
    "death_by_a_rare_draw",
    "fourth_moment_from_a_far_start",
    "keyed_penalty",
    "large_float_count",
    "narrow_counter",
    "parities_with_their_own_pace",
    "tenths",
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in CASES]
)
def test_right_or_told_why(name, agrees):
    case = CASES[name]()
    if case.cause is None:
        return agrees(case.run(), case.truth)
    with (
        warnings.catch_warnings(),
        pytest.raises((ValueError, rj.ConvergenceWarning), match=case.cause),
    ):
        warnings.simplefilter("error", rj.ConvergenceWarning)
        case.run(max_steps=3e8)
