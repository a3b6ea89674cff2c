import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from rarejax.engine.job import Job

M = rj.models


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


@pytest.mark.parametrize("method", ["mc", "fv"])
def test_an_event_never_seen(method, key, doubted):
    result = doubted(
        "never seen", M.MM1K(capacity=300), key=key, method=method, rtol=0.1, max_steps=4e7
    )
    assert result.interval == (0, np.inf)


def test_unfinished_burn_in(key, doubted):
    slow = M.MM1K(1.0, 1.0, 2000)
    doubted("burn-in", slow, lambda x: x < 10, key=key, method="mc", rtol=0.1, max_steps=2e7)


def test_very_few_particles(key, doubted):
    doubted("max_steps", M.MM1K(capacity=10), key=key, particles=4, max_steps=1e5)


@pytest.mark.parametrize("method", ["auto", "mc", "fv", "ensemble"])
def test_a_budget_too_small_for_anything(method, key):
    with pytest.warns(rj.ConvergenceWarning, match="max_steps"):
        result = rj.estimate(M.MM1K(), key=key, method=method, max_steps=100)
    assert not result.converged and result.steps <= 100


def test_ctrl_c_returns_what_there_is(key, monkeypatch, doubted):
    def spend(job, work):
        job.used += work
        if job.used > 3e7:
            raise KeyboardInterrupt

    monkeypatch.setattr(Job, "spend", spend)
    result = doubted(
        "interrupted", M.MM1K(capacity=3), key=key, method="mc", rtol=1e-4, max_steps=1e10
    )
    assert result.value == pytest.approx(0.3 * 0.7**3 / (1 - 0.7**4), rel=0.01)
