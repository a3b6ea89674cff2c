"""Ctrl-C at any moment ends a call soon, with what it has."""

import contextlib
import signal
import sys
import time

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rarejax as rj
from rarejax.core.progress import Progress

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="it has no timer signal"),
    pytest.mark.filterwarnings("ignore::rarejax.ConvergenceWarning", "ignore:coroutine"),
    pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning"),
]
L, QUEUE, WORLD = rj.learners, rj.models.MM1K(0.5, 1.0, 25), rj.models.ThreeState()
TRAINING = WORLD, WORLD.policy, WORLD.initial_params
ONE_JUMP = rj.JumpProcess(0, [1, 2], lambda p, x: p * (x == 0), params=jnp.array([0.0, 1e-27]))
ROUGH = {"rtol": 0.2}
CALLS = {
    "estimate": lambda key: rj.estimate(QUEUE, key=key, **ROUGH),
    "fleming-viot": lambda key: rj.estimate(QUEUE, key=key, method="fv", **ROUGH),
    "in 64 bits": lambda key: rj.estimate(QUEUE, key=key, precision="float64", **ROUGH),
    "hitting": lambda key: rj.hitting_probability(
        QUEUE, before=lambda x: x == 0, leave_first=True, key=key, **ROUGH
    ),
    "deadline": lambda key: rj.hitting_probability(ONE_JUMP, lambda x: x > 0, within=3e7, key=key),
    "far deadline": lambda key: rj.hitting_probability(QUEUE, within=1e6, key=key, **ROUGH),
    "mean time": lambda key: rj.hitting_time(QUEUE, cost=lambda x: x, key=key, **ROUGH),
    "tail": lambda key: rj.tail(QUEUE, up_to=25, key=key, **ROUGH),
    "gpomdp": lambda key: L.gpomdp(*TRAINING, key=key, steps=3e6, runs=2),
    "olpomdp": lambda key: L.olpomdp(*TRAINING, key=key, optimizer=optax.sgd(0.01)),
    "conjpomdp": lambda key: L.conjpomdp(*TRAINING, key=key, steps=2e6),
    "reasa": lambda key: L.reasa(rj.models.random_mdp(), key=key, steps=2e4),
    "fvrl": lambda key: L.fvrl(
        rj.models.QueueAdmission(x_ref=5), rj.policies.threshold, 8.1, key=key, iterations=4
    ),
}
QUICK = {"estimate"}


@contextlib.contextmanager
def ctrl_c_after(seconds):
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, seconds)
        yield
    finally:
        signal.signal(signal.SIGALRM, signal.SIG_IGN)
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in CALLS]
)
def test_at_many_moments(name, key):
    """Before there is anything to return, the interrupt itself comes out."""
    CALLS[name](key)
    began, whole = time.perf_counter(), CALLS[name](key)
    seconds, results = time.perf_counter() - began, []
    for moment in np.linspace(0.02, 0.98, 30):
        with contextlib.suppress(KeyboardInterrupt), ctrl_c_after(moment * seconds):
            results.append(CALLS[name](key))
    stopped = [result for result in results if result.interrupted]
    assert stopped and all("interrupted" in " ".join(result.warnings) for result in stopped)
    assert not any(getattr(result, "converged", False) for result in stopped)
    field = "params" if hasattr(whole, "params") else "value"
    assert np.array_equal(getattr(CALLS[name](key), field), getattr(whole, field))


@pytest.mark.parametrize(
    "train",
    [
        lambda key: L.gpomdp(*TRAINING, key=key, steps=1e12),
        lambda key: L.olpomdp(*TRAINING, key=key, optimizer=optax.sgd(0.01), steps=2e9),
    ],
)
@pytest.mark.long
def test_a_long_training_is_cut_into_short_calls(train, key, monkeypatch):
    updates = []

    def update(self, amount):
        updates.append(amount)
        if len(updates) == 25:
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "update", update)
    result = train(key)
    assert result.interrupted and 0 < result.steps <= 25 * 2**20
    assert result.history.steps[0, -1] == result.steps


def test_an_interrupt_that_is_swallowed_or_disguised_still_counts():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with Progress(False) as swallowed:
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        swallowed.update()
    with Progress(False) as disguised:
        raise ValueError from KeyboardInterrupt()
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert swallowed.interrupted and disguised.interrupted


def test_a_simulation_that_would_take_days_ends(key):
    rj.simulate(QUEUE, [1.0], key=key)
    with pytest.raises(KeyboardInterrupt), ctrl_c_after(0.3):
        rj.simulate(QUEUE, [1e8], key=key, max_steps=1e9)
