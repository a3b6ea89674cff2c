import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import rarejax as rj
from tests.passages import CASES, QUEUE, SHOP, ladder, ladder_chances, ladder_time

TICKS = rj.JumpProcess(0, [1], lambda p, x: [1.0])


def exactly(case):
    return getattr(rj.exact, case.function.__name__)(case.model, case.target, **case.arguments)


@pytest.mark.parametrize("name", ["birth-decay", "stiff-deadline", "epidemic", "time-1e30", "cost"])
def test_ladders(name):
    case = CASES[name]()
    assert exactly(case) == pytest.approx(case.truth, rel=1e-9, abs=0)


def test_the_futile_cycle():
    case = CASES["futile-cycle"]()
    assert exactly(case) == pytest.approx(case.truth, rel=1e-4, abs=0)


def test_tiny_chances_keep_their_digits():
    ask = lambda top, **options: rj.exact.hitting_probability(
        TICKS, lambda x: x >= top, within=2, **options
    )
    assert ask(45) == pytest.approx(special.gammainc(45, 2), rel=1e-10, abs=0) and ask(45) < 1e-40
    log = special.logsumexp(stats.poisson.logpmf(np.arange(3000, 3100), 2))
    assert ask(3000, log10=True) == pytest.approx(log / math.log(10), rel=1e-10)


def test_a_tiny_chance_after_very_many_ticks():
    """The mean time to 40 is 1e400, to ten digits."""
    queue = rj.JumpProcess(0, [1, -1], lambda p, x: jnp.array([1e-10, x > 0]))
    found = rj.exact.hitting_probability(queue, lambda x: x >= 40, within=1e15, log10=True)
    assert found == pytest.approx(15 - 400, abs=1e-8)


@pytest.mark.parametrize("within", [1e6, 1e15])
def test_very_many_ticks(within):
    """The start is forgotten in a time of about 3."""
    found = rj.exact.hitting_probability(ladder(0, *SHOP), lambda x: x >= 4, within=within)
    assert found == pytest.approx(
        -math.expm1(-within / ladder_time(0, *SHOP, 4)), rel=10 / within + 1e-9, abs=0
    )


def test_endlessly_many_states():
    """A walk that may drift down for ever has the chance of one that is held far below."""
    rates = QUEUE[0], lambda x: 1.0 + 0 * x
    truth = ladder_chances(300, QUEUE[0], QUEUE[1], 310, [50])[0]
    found = rj.exact.hitting_probability(ladder(0, *rates), lambda x: x >= 10, within=50)
    assert found == pytest.approx(truth, rel=1e-9)


@pytest.mark.parametrize("within", [0, 5, 10**12])
def test_steps_are_counted(within):
    chain = rj.FiniteChain.from_transition_matrix([[1 - 1e-13, 1e-13], [1, 0]])
    found = rj.exact.hitting_probability(chain, lambda x: x == 1, within=within)
    assert found == pytest.approx(-math.expm1(-1e-13 * within), rel=1e-9, abs=0)


def test_a_start_inside_before():
    generator = [[-1, 1, 0], [2, -3, 1], [0, 2, -2]]
    sets = {"target": lambda x: x == 2, "before": lambda x: x == 0, "leave_first": True}
    for model in (
        rj.FiniteChain.from_generator(generator),
        ladder(0, lambda x: 1.0, lambda x: 2.0 * (x > 0)),
    ):
        assert rj.exact.hitting_probability(model, **sets) == pytest.approx(1 / 3)
        assert rj.exact.hitting_probability(model, **sets | {"leave_first": False}, within=1) == 0
        by_one = (1 - 1.5 * math.exp(-1) + 0.5 * math.exp(-3)) / 3
        assert rj.exact.hitting_probability(model, **sets, within=1) == pytest.approx(by_one)


def test_an_infinite_mean():
    chain = rj.FiniteChain.from_generator([[-2, 1, 1], [0, 0, 0], [0, 0, 0]])
    assert rj.exact.hitting_probability(chain, lambda x: x == 1) == pytest.approx(0.5)
    with pytest.raises(ValueError, match="mean time is infinite: the chain can get to 2"):
        rj.exact.hitting_time(chain, lambda x: x == 1)
