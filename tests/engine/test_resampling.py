import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rarejax.core.scaled import Sum
from rarejax.engine import prefix, resampling

resample = jax.jit(
    jax.vmap(functools.partial(resampling.within_bins, bin_count=4, size=16), (None, None, None, 0))
)


@given(st.integers(0, 10**6))
def test_bins_keep_their_mass_and_offspring_are_unbiased(seed):
    rng = np.random.default_rng(seed)
    bins = np.r_[0, rng.integers(0, 4, 15)].astype(np.int32)
    mantissa = rng.uniform(1, 2, 16).astype(np.float32)
    exponent = (-200 * bins - rng.integers(0, 3, 16)).astype(np.int32)
    weights = np.ldexp(mantissa.astype(float), exponent)
    weights /= weights.sum()
    young = jax.device_get(resample(mantissa, exponent, bins, (np.arange(2000) + 0.5) / 2000))
    new = np.ldexp(young.mantissa.astype(float), young.exponent)
    masses = np.bincount(bins[young.parents[0]], new[0], 4)
    np.testing.assert_allclose(masses, np.bincount(bins, weights, 4), rtol=1e-5)
    np.testing.assert_allclose(
        np.bincount(young.parents.ravel(), new.ravel(), 16) / 2000, weights, rtol=0.01
    )


@given(st.integers(0, 10**6))
def test_the_cpu_and_accelerator_forms_agree(seed):
    rng = np.random.default_rng(seed)
    weights, bins = (
        jnp.asarray(rng.random(80), np.float32),
        jnp.asarray(rng.integers(0, 5, 80), np.int32),
    )
    forms = [
        jax.jit(f, static_argnums=2)(weights, bins, 6)
        for f in (prefix.sum_serially, prefix.sum_by_sorting, prefix.sum_by_rows)
    ]
    for serial, *others in zip(*forms, strict=True):
        np.testing.assert_allclose(others, [serial] * 2, rtol=1e-5)
    marks = bins.at[-1].set(1)
    assert np.array_equal(
        *(jax.jit(f)(marks, 0) for f in (prefix.fill_serially, prefix.fill_by_scan))
    )


def test_the_absorbed_move_to_survivors_uniformly():
    alive = jnp.arange(1000) % 250 == 7
    parents, survivors = resampling.revive(alive, (jnp.arange(1000) + 0.5) / 1000)
    assert survivors == 4 and np.array_equal(parents[alive], [7, 257, 507, 757])
    assert np.bincount(parents)[alive[:758]].tolist() == [250] * 4


def test_a_float32_sum_counts_past_two_to_the_24():
    total = jax.lax.fori_loop(
        0, 1000, lambda _, s: s.add(jnp.ones(1)), Sum.zero().add(jnp.array(2.0**25))
    )
    assert np.ldexp(float(total.high) + float(total.low), int(total.exponent)) == 2**25 + 1000


@pytest.mark.parametrize("twos, wide", [(127, False), (900, True)])
def test_a_huge_value_with_a_tiny_weight_counts_in_a_sum(twos, wide):
    with jax.enable_x64(wide):
        values, exponents = jnp.array([3.0, -(2.0**twos)]), jnp.array([0, -twos - 2], np.int32)
        at_once = Sum.zero().add(values, exponents)
        in_turn = Sum.zero().add(values[0], exponents[0]).add(values[1], exponents[1])
    for total in at_once, in_turn:
        assert np.ldexp(float(total.high), int(total.exponent)) == 3 - 1 / 4
