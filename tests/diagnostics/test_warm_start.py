"""Numbers of the state that are slow to go round."""

import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from rarejax.core.findings import Kind

long = pytest.mark.long


def machine(tick, failure):
    """It fails with a chance that depends on its clock, and is mended within a step or two."""
    step = lambda p, x, u: (tick(x[0]), jnp.where(x[1], u > 0.5, u < failure(x[0])))
    return rj.Chain((0, False), step, rj.noise.uniform())


def down(chance):
    return chance / (chance + 0.5)


SCHEDULES = {
    "weekend": (
        machine(lambda t: (t + 1) % 10_080, lambda t: jnp.where(t >= 7200, 0.2, 0.01)),
        (2 * down(0.2) + 5 * down(0.01)) / 7,
    ),
    "wear": (machine(lambda t: t + 1, lambda t: jnp.where(t > 50_000, 0.1, 0.01)), down(0.1)),
    "season": (
        machine(lambda t: t + 1, lambda t: 0.1 - 0.09 * jnp.cos(t / 9000)),
        down(0.1 - 0.09 * np.cos(np.arange(1000) * np.pi / 500)).mean(),
    ),
}


@pytest.mark.parametrize(
    "name", ["weekend", pytest.param("wear", marks=long), pytest.param("season", marks=long)]
)
def test_a_clock_is_run_through(name, key, agrees):
    model, truth = SCHEDULES[name]
    agrees(rj.estimate(model, lambda x: x[1], key=key, rtol=0.1), truth)


def test_an_age_beyond_the_budget_is_named(key, doubted):
    model = machine(lambda t: t + 1, lambda t: jnp.where(t > 10**9, 0.1, 0.01))
    doubted("x[0] is still changing", model, lambda x: x[1], key=key, max_steps=1e8)


@long
def test_a_cycle_with_a_rare_detour_ends_its_burn_in(key, agrees):
    rates = lambda p, x: jnp.array([x < 3, x == 3, 1e-9 * (x == 1), 1e-3 * (x == 10)])
    cycle = rj.JumpProcess(0, [1, -3, 9, -10], rates)
    result = rj.estimate(cycle, lambda x: x == 10, key=key, rtol=0.1, max_steps=2e8)
    agrees(result, 1e-6 / (4 + 1e-6))


@pytest.mark.parametrize("capacity", [400, pytest.param(10**9, marks=long)])
def test_a_queue_near_saturation_is_slow_and_has_no_second_mode(capacity, key, doubted):
    queue = rj.models.MM1K(0.999, 1.0, capacity)
    result = doubted("burn-in", queue, lambda x: 1.0 * x, key=key, method="mc", max_steps=5e7)
    assert Kind.SECOND_MODE not in [finding.kind for finding in result.diagnostics.findings]
