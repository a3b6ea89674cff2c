"""No model of the zoo is converged and wrong. The quick ones have each shown a fault."""

import warnings

import pytest

import rarejax as rj
from tests.zoo import CASES

QUICK = {
    "backlog_that_runs_away",
    "daily_cycle_on_a_clock",
    "death_by_a_rare_draw",
    "fork_at_the_start",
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
