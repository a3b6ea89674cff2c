"""Points that share a batch, and what they must not share."""

import json
import types
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from rarejax.cli import main
from rarejax.core.tracing import traced


def full(load, capacity):
    return (1 - load) * load**capacity / (1 - load ** (capacity + 1))


def queue(load, capacity):
    rates = lambda _, x: jnp.array([load * (x < capacity), x > 0])
    return rj.JumpProcess(0, [1, -1], rates), lambda x: x == capacity, lambda x: x


def near(found, truth):
    return found.converged.all() and (abs(found.value - truth) < 4.5 * found.stderr).all()


def test_the_batch_changes_no_number_and_new_numbers_compile_nothing(key, compilations):
    grid = {"load": [0.5, 0.8], "capacity": [2, 5, 24]}
    found = rj.sweep(queue, grid, key=key, rtol=0.1)
    assert near(found, full(found["load"], found.capacity)) and len(np.unique(found.method)) == 2
    compilations.clear()
    for batch in (1, 3):
        again = rj.sweep(queue, grid, key=key, rtol=0.1, batch=batch)
        assert again.drop_vars("seconds").equals(found.drop_vars("seconds"))
    other = rj.sweep(queue, {"load": [0.6], "capacity": [3, 22]}, key=key, rtol=0.1)
    assert near(other, full(0.6, other.capacity)) and not compilations


def test_an_easy_point_is_cheap(key):
    found = rj.sweep(queue, {"load": np.linspace(0.6, 0.9, 8)}, key=key, capacity=6)
    assert (
        near(found, full(found["load"], 6))
        and found.steps.max() < 1.3e6
        and (found.seconds > 0).all()
    )


SITE = {"load": 0.0}


def site_rates(_, x):
    return jnp.array([SITE["load"] * (x < 2), x > 0])


class Site(NamedTuple):
    capacity: int

    def __call__(self, x):
        return jnp.array([SITE["load"] * (x < self.capacity), x > 0])


@pytest.mark.parametrize("holder", ["global", "object", "array", "record"])
def test_a_target_may_change_what_one_function_reads(holder, key):
    space, array, site = types.SimpleNamespace(), np.zeros(1), Site(2)
    rates = {
        "global": site_rates,
        "object": lambda _, x: jnp.array([space.load * (x < 2), x > 0]),
        "array": lambda _, x: jnp.array([array[0] * (x < 2), x > 0]),
        "record": lambda _, x: site(x),
    }[holder]

    def target(load):
        SITE["load"] = space.load = array[0] = load
        return rj.JumpProcess(0, [1, -1], rates), lambda x: x == 2

    found = rj.sweep(target, {"load": [0.3, 0.6, 0.9]}, key=key)
    assert near(found, full(found["load"], 2))


def test_a_level_is_found_from_the_points_own_model(key):
    space = types.SimpleNamespace()

    def target(capacity):
        space.capacity = capacity
        rates = lambda _, x: jnp.array([0.5 * (x < space.capacity), x > 0])
        return rj.JumpProcess(0, [1, -1], rates), lambda x: x == space.capacity

    found = rj.sweep(target, {"capacity": [25, 3]}, key=key, rtol=0.1, max_steps=3e7)
    assert near(found, full(0.5, found.capacity))


def test_a_draw_on_the_host_is_refused_at_every_point(key):
    def target(scale):
        rates = lambda _, x: jnp.array([(1 + scale * np.random.rand()) * (x < 2), x > 0])
        return rj.JumpProcess(0, [1, -1], rates), lambda x: x == 2

    with pytest.warns(rj.ConvergenceWarning, match="1 of 2 points failed.*rj.noise"):
        rj.sweep(target, {"scale": [0.0, 2.0]}, key=key)


def test_a_function_that_means_the_same_is_traced_once(key, monkeypatch):
    traces, trace = [], traced._trace
    monkeypatch.setattr(traced, "_trace", lambda *own: traces.append(1) or trace(*own))
    rates = lambda p, x: jnp.array([p * (x < 2), x > 0])
    target = lambda load: (rj.JumpProcess(0, [1, -1], rates, load), lambda x: x == 2)
    rj.sweep(target, {"load": np.linspace(0.5, 0.9, 20)}, key=key)
    assert len(traces) < 10


@pytest.mark.long
def test_each_point_is_inspected_for_itself(key):
    """Of models with the same code, one has a trap, one is invalid, and one has more states."""

    def target(leak, capacity):
        rates = lambda p, x: jnp.array([(x >= 0) & (x < p[1]), x > 0, p[0] * (x == 0)])
        return rj.JumpProcess(0, [1, -1, -1], rates, (leak, capacity)), lambda x: x == 1

    with pytest.warns(rj.ConvergenceWarning):
        found = rj.sweep(
            target,
            {"leak": [0.0, 1e-12, -1.0], "capacity": [3, 2]},
            key=key,
            rtol=0.1,
            max_steps=5e7,
        ).sel(seed=0)
    assert near(found.sel(leak=0), 1 / (1 + found.capacity))
    assert all("absorbing state" in own for own in found.warnings[1].values)
    assert all("not negative" in own for own in found.error[2].values)


def batches(batch=1, **_):
    return rj.models.MM1K(1.0, 1.0, batch)


def test_a_targets_own_batch_is_still_its_own(key, capsys):
    assert near(rj.sweep(batches, {}, key=key, batch=3), 1 / 4)
    assert rj.sweep(lambda key, batch=1: batch is None, {}, key=key, batch=None).value.item()
    found = rj.sweep(batches, {"batch": [1, 3]}, key=key, batch=8)
    assert near(found, 1 / (1 + found.batch))
    assert main(["sweep", f"{__file__}:batches", "--batch", "3", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["rows"][0]["value"] == pytest.approx(1 / 4, rel=0.05)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda key: rj.sweep(rj.models.MM1K, {}, key=key, batch=0), "batch must be at least 1"),
        (lambda key: rj.sweep(lambda key: 1, {}, key=key, batch=4), "target that builds a model"),
        (lambda key: rj.compare(rj.models.MM1K(), key=key, batch=1.5), "batch must be a whole"),
    ],
)
def test_a_bad_batch_is_refused(call, message, key):
    with pytest.raises((TypeError, ValueError), match=message):
        call(key)


def test_a_comparison_does_not_depend_on_its_batch(key):
    options = {"key": key, "methods": ["mc"], "runs": 5, "max_steps": 4e6}
    one, all = (rj.compare(rj.models.MM1K(capacity=5), batch=own, **options) for own in (1, None))
    assert one.estimates.equals(all.estimates) and len(np.unique(one.estimates)) == 5
