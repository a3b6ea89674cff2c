import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rarejax as rj
from rarejax.estimators.questions.curves import Tail
from tests.passages import QUEUE, ladder

MODEL = ladder(0, *QUEUE)


def holds(curve, truths):
    assert curve.converged and curve.trusted.all(), curve.warnings
    assert (np.abs(curve.value - truths) <= 2 * (curve.value - curve.low)).all()
    assert (curve.high <= 1.1 * curve.value).all()


@pytest.mark.long
def test_every_point_of_a_queue(key):
    curve = rj.tail(MODEL, lambda x: x, up_to=40, key=key, rtol=0.1)
    holds(curve, 0.7 ** np.arange(41))
    assert curve.quantile(0.7**29.5) == 30 == curve.quantile_interval(0.7**29.5)[1]
    assert rj.plots.tail(curve, exact=lambda k: 0.7**k).lines
    with pytest.raises(ValueError, match="Raise up_to"):
        curve.quantile(1e-9)
    with pytest.raises(ValueError, match="between 0 and 1"):
        curve.quantile(5)


@pytest.mark.long
def test_a_continuous_quantity(key):
    chain = rj.Chain(300.0, lambda p, x, z: 300 + 0.6 * (x - 300) + 0.8 * z, rj.noise.normal())
    curve = rj.tail(chain, lambda x: x, up_to=303, key=key, rtol=0.1)
    holds(curve, stats.norm.sf(curve.points - 300))
    assert curve.points[0] > 295 and curve.quantile(0.01) == pytest.approx(302.326, abs=0.02)


def test_a_quantile_beside_an_atom():
    """Half of the law is at 0, which no interpolation can know."""
    points, values = np.array([0.0, 1, 2]), np.array([1, 0.4, 0.3])
    ends = 0.99 * values, 1.01 * values
    parts = points, values, np.log10(values), 0 * values, *ends, values > 0, None
    curve = Tail(*parts, True, [], 0, "mc", 0.95, 0.0, 0.0, {}, False)
    assert curve.quantile_interval(0.7) == (0, 1) and 0 < curve.quantile(0.7) < 1


@pytest.mark.slow
def test_the_whole_curve_costs_about_its_last_point(key):
    curve = rj.tail(MODEL, lambda x: x, up_to=100, key=key, rtol=0.1)
    holds(curve, 0.7 ** np.arange(101))
    assert curve.steps <= 2 * rj.estimate(MODEL, lambda x: x >= 100, key=key, rtol=0.1).steps


@pytest.mark.long
def test_a_sweep_keeps_the_curve(key):
    found = rj.sweep(rj.models.MM1K, {"arrival_rate": [0.5]}, capacity=60, up_to=5, key=key)
    assert found.curve.values.ravel() == pytest.approx(0.5 ** np.arange(6), rel=0.05)


def test_bad_arguments(key):
    with pytest.raises(ValueError, match="give quantity"):
        rj.tail(MODEL, up_to=5, key=key)
    with pytest.raises(ValueError, match="up_to must be finite"):
        rj.tail(MODEL, lambda x: x, up_to=np.nan, key=key)
    with pytest.raises(ValueError, match="no tail"):
        rj.tail(MODEL, lambda x: x, up_to=5, key=key, method="fv")


@pytest.mark.slow
@pytest.mark.parametrize("capacity", [70, 10**6])
def test_another_way_to_a_middle_point_is_added_in(capacity, key):
    """A backlog, or a timeout of 40 while all four replicas are down."""
    rates = lambda p, x: jnp.array([0.5 * (x[0] < capacity), x[0] > 0, 0.003 * (4 - x[1]), x[1]])
    model = rj.JumpProcess([0, 0], [[1, 0], [-1, 0], [0, 1], [0, -1]], rates)
    curve = rj.tail(model, lambda x: jnp.where(x[1] == 4, 40, x[0]), up_to=50, key=key, rtol=0.1)
    all_down = (0.003 / 1.003) ** 4
    holds(curve, 0.5**curve.points * (1 - all_down) + all_down * (curve.points <= 40))
