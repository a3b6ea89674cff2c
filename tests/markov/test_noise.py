import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import stats

import rarejax as rj
from rarejax.core import choice, stream
from rarejax.core.student import t_quantile
from rarejax.engine.branching import Row
from rarejax.markov import noise
from rarejax.markov import noise as noises

words = st.integers(0, 2**32 - 1)


@given(words, words, words, words)
def test_threefry_matches_jax_bit_for_bit(k0, k1, x0, x1):
    ours = stream.threefry(*(np.array([x], np.uint32) for x in (k0, k1, x0, x1)))
    theirs = threefry_2x32(jnp.array([k0, k1], np.uint32), jnp.array([x0, x1], np.uint32))
    assert np.concatenate(ours).tolist() == theirs.tolist()


def draws(declared, lanes=8192):
    _, block = noise.draw(declared, jnp.asarray(stream.streams(jax.random.key(1), 1)[0]), 4, lanes)
    return np.array([noise.read(declared, block, step, lanes) for step in range(4)])


@pytest.mark.parametrize(
    "declared, law",
    [
        (rj.noise.uniform(), "uniform"),
        (rj.noise.normal(2), "norm"),
        (rj.noise.exponential(), "expon"),
    ],
)
def test_laws_and_independence_between_steps(declared, law):
    values = draws(declared).reshape(4, -1)
    assert stats.kstest(values.ravel(), law).pvalue > 0.001
    assert np.abs(np.corrcoef(values) - np.eye(4)).max() < 4 / np.sqrt(values.shape[1])


@pytest.mark.parametrize(
    "declared, chances",
    [
        (rj.noise.categorical([1, 0, 3]), [0.25, 0, 0.75]),
        (rj.noise.categorical(np.ones(40)), [0.025] * 40),
        (rj.noise.bernoulli(0.9), [0.1, 0.9]),
    ],
)
def test_finite_laws(declared, chances):
    shares = np.bincount(draws(declared).ravel().astype(int)) / 32768
    assert np.all(np.abs(shares - chances) <= 4 * np.sqrt(np.array(chances) / 32768))


@pytest.mark.parametrize("weights", [[1, 1e-10], [1, 1e-10, 1], [1] * 20 + [1e-9] + [1] * 20])
def test_a_tiny_weight_keeps_its_share_of_the_uniform(weights):
    weights = jnp.array(weights, float)
    tiny, share = int(weights.argmin()), float(weights.min() / weights.sum())
    assert choice.choose(weights, 0.99 * share) == tiny
    assert choice.choose(weights, 1.01 * share) != tiny


def test_old_and_new_keys_give_the_same_streams():
    assert np.array_equal(
        stream.streams(jax.random.key(3), 2), stream.streams(jax.random.PRNGKey(3), 2)
    )
    with pytest.raises(TypeError, match="key must be"):
        stream.streams(3, 2)


@pytest.mark.parametrize("freedom", [3, 15, 31, 255])
@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.99, 0.99999])
def test_t_quantile(freedom, confidence):
    assert t_quantile(freedom, confidence) == pytest.approx(
        stats.t.ppf(0.5 + confidence / 2, freedom), 1e-4
    )


def test_rarest_first_keeps_the_law():
    noise = rj.noise.categorical([5, 0.01, 2]), rj.noise.uniform()
    ranked, lanes = noises.rarest_first(noise), 200_000
    kind, u = noises.read(
        ranked, noises.draw(ranked, jnp.ones(3, np.uint32), 1, lanes)[1], 0, lanes
    )
    assert np.bincount(kind) / lanes == pytest.approx(np.array([5, 0.01, 2]) / 7.01, rel=0.2, abs=0)
    assert abs((kind == 2).mean() - 2 / 7.01) < 0.004
    assert np.quantile(u, [0.01, 0.3, 0.6, 0.99]) == pytest.approx(
        [0.01, 0.3, 0.6, 0.99], abs=0.004
    )
    assert ranked[0].read(Row(jnp.array([1e-3]), None), 0, 1) == 1


def test_both_ends_keep_the_law_and_resolve_a_tiny_exponential():
    noise, lanes = noises.both_ends((noises.exponential(), noises.integers(5))), 100_000
    blocks = noises.draw(noise, np.array([1, 2, 0], np.uint32), 1, lanes)[1]
    waits, picks = map(np.asarray, noises.read(noise, blocks, 0, lanes))
    assert (waits.mean(), (waits < 0.1).mean()) == pytest.approx((1, -np.expm1(-0.1)), rel=0.04)
    assert np.bincount(picks) / lanes == pytest.approx([0.2] * 5, rel=0.04)
    far_out = Row(np.array([2e-12], np.float32), np.array([False]))
    assert noise[0].read(far_out, 0, 1).item() == pytest.approx(1e-12, rel=1e-4)
