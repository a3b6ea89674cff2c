import pytest

from tests.passages import CASES

LONG = ("short-deadline", "three-steps", "far-deadline", "epidemic", "two-rare-ends", "halted-job")


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(own, marks=pytest.mark.long if own in LONG else pytest.mark.slow)
        for own in CASES
    ],
)
def test_a_question_converges_on_its_truth(name, agrees):
    case = CASES[name]()
    agrees(case.run(), case.truth)
