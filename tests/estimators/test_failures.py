import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from rarejax.engine.run import Job

M = rj.models


def doubted(match, *args, **options):
    with pytest.warns(rj.ConvergenceWarning) as caught:
        result = rj.estimate(*args, **options)
    assert not result.converged and result.steps <= options["max_steps"]
    assert any(match in str(warning.message) for warning in caught), result.warnings
    return result


@pytest.mark.parametrize(
    "options, message",
    [
        ({"particles": 1}, "particles must be at least 2"),
        ({"rtol": -1}, "rtol must be positive"),
        ({"method": "magic"}, "method must be one of"),
        ({"confidence": 1}, "confidence"),
        ({"method": "mc", "bins": [1, 2]}, "not of mc"),
        ({"bins": [2, 1]}, "rising"),
        ({"particle": 4}, "unknown argument"),
        ({"absorbed": 5, "rtol": 0.1}, "zero on the absorption set"),
    ],
)
def test_bad_options(options, message, key):
    with pytest.raises((ValueError, TypeError), match=message):
        rj.estimate(M.MM1K(capacity=3), key=key, **options)


@pytest.mark.parametrize("method", ["mc", "fv", "ensemble"])
@pytest.mark.parametrize("bad", [-1.0, np.nan, np.inf])
def test_a_rate_that_goes_wrong_mid_run(method, bad, key):
    rates = lambda p, x: jnp.array([jnp.where(x == 12, p, 0.5), x > 0])
    model = rj.JumpProcess(0, [1, -1], rates, params=bad)
    with pytest.raises(ValueError, match="in state 12"):
        rj.estimate(model, lambda x: x == 20, level=lambda x: x, key=key, method=method, rtol=0.1)


def test_an_event_that_is_not_finite(key):
    with pytest.raises(ValueError, match="event is NaN or infinite"):
        rj.estimate(M.MM1K(), lambda x: 1 / (x - 2), key=key, method="mc")


def test_no_level(key):
    with pytest.raises(ValueError, match="give level"):
        rj.estimate(M.OrnsteinUhlenbeck(), lambda x: x > 9, key=key, method="ensemble")


@pytest.mark.parametrize("method", ["mc", "fv"])
def test_an_event_never_seen(method, key):
    result = doubted(
        "never seen", M.MM1K(capacity=300), key=key, method=method, rtol=0.1, max_steps=4e7
    )
    assert result.interval == (0, np.inf)


def test_levels_never_reached(key):
    queue = M.MM1K(capacity=10)
    doubted(
        "got to level 10",
        queue,
        lambda x: x > 10,
        level=queue.level,
        key=key,
        rtol=0.1,
        max_steps=2e7,
    )


def test_no_cycle(key):
    doubted("no cycle", M.MM1K(capacity=300), key=key, absorbed=200, rtol=0.1, max_steps=4e7)


def test_a_population_that_dies_out(key):
    doubted("died out", M.MM1K(), key=key, absorbed=3, particles=2, rtol=0.1, max_steps=1e6)


def test_the_papers_survival_curve_is_cut_off(key):
    doubted(
        "cut off", M.MM1K(), key=key, absorbed=20, survival="excursions", rtol=0.1, max_steps=4e7
    )


def test_unfinished_burn_in(key):
    slow = M.MM1K(1.0, 1.0, 2000)
    doubted("burn-in", slow, lambda x: x < 10, key=key, method="mc", rtol=0.1, max_steps=2e7)


def test_a_poor_level(key, agrees):
    """The budget is enough for a good level, so the warning has to blame the level."""
    tandem, options = M.Tandem(1, (2, 4), 20), {"key": key, "rtol": 0.5, "max_steps": 1e8}
    agrees(rj.estimate(tandem, **options | {"rtol": 0.2}), 6.263034e-13)
    doubted("give a level that tells more", tandem, level=lambda x: x[1], **options)


def test_very_few_particles(key):
    doubted("max_steps", M.MM1K(capacity=10), key=key, particles=4, max_steps=1e5)


@pytest.mark.parametrize("method", ["auto", "mc", "fv", "ensemble"])
def test_a_budget_too_small_for_anything(method, key):
    with pytest.warns(rj.ConvergenceWarning, match="max_steps"):
        result = rj.estimate(M.MM1K(), key=key, method=method, max_steps=100)
    assert not result.converged and result.steps <= 100


def test_ctrl_c_returns_what_there_is(key, monkeypatch):
    def spend(job, work):
        job.used += work
        if job.used > 3e7:
            raise KeyboardInterrupt

    monkeypatch.setattr(Job, "spend", spend)
    result = doubted(
        "interrupted", M.MM1K(capacity=3), key=key, method="mc", rtol=1e-4, max_steps=1e10
    )
    assert result.value == pytest.approx(0.3 * 0.7**3 / (1 - 0.7**4), rel=0.01)
