import numpy as np

from rarejax.diagnostics.stationarity import Ledger, remnant
from rarejax.engine.segment import Record

ENDS = (64 * 1.5 ** np.arange(13)).astype(int)


def left_by(deficit):
    """The remnant of a run of 32 populations whose mean is 1 less `deficit` at each step."""
    rng, found = np.random.default_rng(0), []
    for start, end in zip([0, *ENDS], ENDS, strict=False):
        steps = np.full(32, end - start)
        gain = (1 - deficit(np.arange(start, end))).sum() + rng.normal(0, steps**0.5)
        found.append(Record(start, end, steps, gain, 0, 1.0 * steps, *[None] * 7))
    ledger = Ledger.of([found])
    return remnant(ledger, ledger.mean_shifts(), ENDS[-4:-3]).item()


def test_a_start_that_fades_like_a_power_leaves_a_remnant():
    deficit = lambda t: (1 + t / 200) ** -2.0
    left = deficit(np.arange(ENDS[-4], ENDS[-1])).mean()
    assert left / 2 < left_by(deficit) < 3 * left


def test_one_that_fades_exponentially_hardly_widens_the_interval():
    stderr = (32 * (ENDS[-1] - ENDS[-4])) ** -0.5
    assert left_by(lambda t: np.exp(-t / 100)) < stderr / 4
