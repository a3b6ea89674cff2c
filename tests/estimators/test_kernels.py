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


@pytest.mark.parametrize("name", KERNELS)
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
    assert exported.platforms == ("cuda",) and "custom_call" not in exported.mlir_module()


def test_log10_holds_where_float32_underflows(key):
    queue = rj.models.MM1K(0.2, 1.0, 70)
    result = K.weighted_ensemble(
        queue, key=key, bins=np.arange(1, 71), steps=512, burn_in=512, resample_every=1
    )
    assert result.log10 == pytest.approx(np.log10(0.8 * 0.2**70), abs=0.1)
