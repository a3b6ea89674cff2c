import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rarejax as rj

K = rj.kernels
KERNELS = {
    "mc": functools.partial(K.monte_carlo, steps=8192),
    "fv": functools.partial(K.fleming_viot, absorbed=9, cycle_steps=512, horizon=128, rounds=8),
    "ensemble": functools.partial(K.weighted_ensemble, bins=np.arange(1, 13), steps=2048),
}


def blocking(name, load, key):
    return KERNELS[name](rj.models.MM1K(load, 1.0, 12), key=key, burn_in=256, particles=256)


@pytest.mark.parametrize("name", ["mc", "ensemble", pytest.param("fv", marks=pytest.mark.long)])
def test_under_jit_and_vmap(name, key):
    loads = jnp.array([0.6, 0.7, -1.0])
    result = jax.jit(jax.vmap(functools.partial(blocking, name)))(loads, jax.random.split(key, 3))
    truth = ((1 - loads) * loads**12 / (1 - loads**13))[:2]
    assert (np.abs(result.value[:2] - truth) < 4 * result.stderr[:2]).all()
    assert (result.stderr[:2] < 0.02 * truth).all() and (result.status[:2] == K.Status.OK).all()
    assert (result.status[2] == K.Status.INVALID_MODEL).all() and np.isnan(result.value[2])


@pytest.mark.parametrize("name", KERNELS)
def test_lowers_for_cuda_with_no_call_to_the_host(name, key):
    exported = jax.export.export(
        jax.jit(lambda *args: blocking(name, *args).value), platforms=["cuda"]
    )(0.7, key)
    assert "custom_call" not in exported.mlir_module()


def test_an_accelerator_gets_the_parallel_forms(key):
    def lowered(name, platform):
        function = jax.jit(lambda *args: blocking(name, *args).value)
        return jax.export.export(function, platforms=[platform])(0.7, key).mlir_module()

    assert "stablehlo.sort" in lowered("ensemble", "cuda")
    assert "stablehlo.sort" not in lowered("ensemble", "cpu")
    loops = {platform: lowered("mc", platform).count(".while") for platform in ("cuda", "cpu")}
    assert loops["cuda"] == loops["cpu"] - 1  # none over the populations


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_a_derivative_is_refused(name, derivative, key):
    with pytest.raises(NotImplementedError, match="cannot be differentiated"):
        derivative(lambda load: blocking(name, load, key).value)(0.5)


@pytest.mark.long
def test_a_captured_tracer_is_a_parameter(key):
    def full(load):
        queue = rj.JumpProcess(0, [1, -1], lambda p, x: jnp.array([load * (x < 2), x > 0]))
        return K.monte_carlo(queue, lambda x: x == 2, key=key, steps=512, burn_in=32).value

    np.testing.assert_allclose(jax.vmap(full)(jnp.array([0.5, 1.0])), [1 / 7, 1 / 3], rtol=0.01)
    with pytest.raises(NotImplementedError, match="cannot be differentiated"):
        jax.jvp(full, (0.5,), (1.0,))
    kept = jax.grad(lambda load: load * full(jax.lax.stop_gradient(load)))(1.0)
    assert kept == pytest.approx(1 / 3, rel=0.01)


def test_log10_holds_where_float32_underflows(key):
    queue = rj.models.MM1K(0.2, 1.0, 70)
    result = K.weighted_ensemble(
        queue, key=key, bins=np.arange(1, 71), steps=512, burn_in=512, resample_every=1
    )
    assert result.log10 == pytest.approx(np.log10(0.8 * 0.2**70), abs=0.1)
