import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rarejax.engine import loops, resampling


def test_resampling_as_one_native_loop_gives_the_same_parents():
    rng = np.random.default_rng(0)
    bins = jnp.asarray(rng.integers(0, 5, 64), np.int32)
    weights = rng.uniform(1, 2, 64).astype(np.float32), -6 - 40 * bins

    def turn(_, carry):
        young = resampling.within_bins(*carry[:2], bins, 0.3, bin_count=8, size=64, precise=True)
        return young.mantissa, young.exponent, *resampling.revive(young.parents % 3 > 0, uniforms)

    uniforms, start = rng.random(64, np.float32), (*weights, bins, jnp.int32(0))
    loop = lambda start: jax.lax.fori_loop(0, 3, turn, start)
    with loops.fusing():
        if not loops.fuses(64) or loops.COPIES_ON_WRITE:
            pytest.skip("this JAX is not asked to fuse a loop that writes")
        lowered = jax.jit(lambda start: loops.fused(lambda: loop(start), 64)).lower(start)
    assert "xla_cpu_small_call" in lowered.as_text()
    for own, plain in zip(lowered.compile()(start), jax.jit(loop)(start), strict=True):
        np.testing.assert_allclose(own, plain, rtol=1e-6)


def test_a_native_loop_may_have_an_input_that_xla_finds_it_can_do_without():
    def counted(x, idle):
        loop = lambda: jax.lax.fori_loop(0, x[0], lambda _, x: x + 1 + 0 * idle, x)
        return loops.fused(loop, len(x))

    with loops.fusing():
        assert jax.jit(counted)(np.array([3, 5]), np.array([7, 7])).tolist() == [6, 8]
