import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj

M = rj.models


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: M.MM1K(arrival_rate=-1), "arrival_rate must not be negative"),
        (lambda: M.MM1K(service_rate=np.nan), "service_rate must be finite"),
        (lambda: M.MM1K(arrival_rate=np.inf), "arrival_rate must be finite"),
        (lambda: M.MM1K(capacity=0), "capacity must be at least 1, got 0"),
        (lambda: M.MM1K(capacity=2.5), "whole number"),
        (lambda: M.MMcK(servers=5, capacity=4), "at least servers"),
        (lambda: M.LossNetwork(loads=(1,)), "loads must hold 2"),
        (lambda: rj.FiniteChain.from_generator([[-1, 2], [1, -1]]), "row 0 sums to 1"),
        (lambda: rj.FiniteChain.from_generator([[1, -1], [1, -1]]), "negative"),
        (lambda: rj.FiniteChain.from_transition_matrix([[0.5, 0.5]]), "square"),
        (lambda: rj.JumpProcess([0, 0], [1, -1], lambda p, x: p), "shape"),
        (lambda: rj.Chain(0.0, lambda p, x, z: x, "normal"), "rj.noise"),
    ],
)
def test_bad_models_are_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.parametrize(
    "step, message",
    [(lambda p, x, z: jnp.stack([x, x]), "shape"), (lambda p, x, z: x + z, "dtype")],
)
def test_a_step_must_keep_the_state_as_it_is(step, message, key):
    with pytest.raises((ValueError, TypeError), match=f"changed the {message}"):
        rj.estimate(rj.Chain(0, step, rj.noise.normal()), lambda x: x > 1, key=key)


def test_import_is_light_and_changes_no_option():
    code = (
        "import sys, jax; before = dict(jax.config.values); from rarejax import *;"
        "assert before == dict(jax.config.values);"
        "heavy = {'scipy', 'matplotlib', 'optax', 'flax', 'xarray', 'tyro', 'tqdm'};"
        "assert not heavy & set(sys.modules), heavy & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.slow
def test_many_jumps_that_each_touch_one_of_many_numbers(key, agrees):
    failures = np.linspace(0.1, 0.3, 20)
    rates = lambda p, x: jnp.concatenate([p * (1 - x.ravel()), x.ravel()])
    jumps = np.vstack([np.eye(20, dtype=int), -np.eye(20, dtype=int)]).reshape(40, 4, 5)
    units = rj.JumpProcess(np.zeros((4, 5), int), jumps, rates, failures)
    down = failures / (1 + failures)
    agrees(rj.estimate(units, lambda x: x[0, 0] * x[3, 4], key=key), down[0] * down[-1])
