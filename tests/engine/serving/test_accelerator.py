"""The path that an accelerator takes, run on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj
from rarejax.core.tracing.jaxprs import Code
from rarejax.engine.serving import accelerator
from rarejax.engine.serving.hardware import as_accelerator


def full(load, capacity):
    return (1 - load) * load**capacity / (1 - load ** (capacity + 1))


def covered(found, truth):
    return ((found.low <= truth) & (truth <= found.high)).mean().item()


@pytest.fixture(autouse=True)
def only_fixed_loops(monkeypatch):
    """Every program is also checked for loops of traced length, and lowered for CUDA."""
    checked, compiled = set(), accelerator._compiled

    def check(part, kernel, mesh, table, *rows):
        if (part, kernel, table.shared) not in checked:
            checked.add((part, kernel, table.shared))
            traced = jax.jit(jax.vmap(lambda *own: part(kernel, table, *own))).trace(*rows)
            assert "while" not in {
                own.primitive.name for own in Code.of(traced.jaxpr)[0].operations()
            }
            traced.lower(lowering_platforms=("cuda",))
        return compiled(part, kernel, mesh, table, *rows)

    monkeypatch.setattr(accelerator, "_compiled", check)
    monkeypatch.setattr(accelerator, "traffic", accelerator.Traffic())


@pytest.mark.long
def test_a_batch_takes_few_reads_and_the_cpus_steps(key):
    grid = {"arrival_rate": np.linspace(0.5, 0.9, 256)}
    plain = rj.sweep(rj.models.MM1K, grid, key=key, capacity=6)
    with as_accelerator():
        found = rj.sweep(rj.models.MM1K, grid, key=key, capacity=6)
    assert 0 < accelerator.traffic.reads < 32 and found.converged.all()
    assert found.steps.mean() < 1.2 * plain.steps.mean() < 2e6
    assert covered(found, full(found.arrival_rate, 6)) > 0.92
    np.testing.assert_allclose(found.value.mean(), plain.value.mean(), rtol=1e-3)


@pytest.mark.parametrize(
    "capacity, options",
    [(24, {"method": "ensemble"}), (12, {"method": "fv", "absorbed": 5, "resample_every": 3})],
    ids=["ensemble", "fv"],
)
@pytest.mark.long
def test_the_other_methods_cover(capacity, options, key):
    queue = {"capacity": capacity, "rtol": 0.15, "particles": 128, "batch": 6}
    with as_accelerator():
        found = rj.sweep(
            rj.models.MM1K, {"arrival_rate": [0.6]}, key=key, seeds=12, **queue, **options
        )
    truth = full(0.6, capacity)
    assert found.converged.all() and covered(found, truth) >= 0.8
    assert abs(found.value.mean() - truth) < 3.5 * found.stderr.mean() / 12**0.5


@pytest.mark.long
def test_the_search_and_the_check_of_coarse_draws_run_there_too(key, agrees):
    step = lambda p, x, u: jnp.maximum(x + jnp.where(u < p, 1, -1), 0)
    with as_accelerator():
        agrees(
            rj.estimate(rj.Chain(0, step, rj.noise.uniform(), 1 / 3), lambda x: x >= 4, key=key),
            1 / 16,
        )


def test_only_known_work_calls_for_more_populations(key):
    with as_accelerator():
        short, long = (
            rj.estimate(rj.models.MM1K(capacity=3), key=key, method="mc", particles=8, **budget)
            for budget in ({"max_steps": 2e7}, {"rtol": None, "max_steps": 2e7})
        )
    assert (short.settings["populations"], long.settings["populations"]) == (32, 256)


@pytest.mark.long
def test_a_learner_takes_the_same_steps_there(key):
    learn = lambda: rj.learners.reasa(rj.models.random_mdp(), key=key, steps=1003, runs=4).value
    plain = learn()
    with as_accelerator():
        np.testing.assert_allclose(learn(), plain, rtol=1e-4)
