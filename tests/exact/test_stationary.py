import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse

import rarejax as rj

M = rj.models


@pytest.mark.parametrize(
    "model, value",
    [
        (M.MM1K(capacity=40), 1.910043e-7),
        (M.MM1K(capacity=1900), 0.3 * 0.7**1900),
        (M.MM1K(1.0, 1.0, 9), 0.1),
        (M.MMcK(1.0, 1.0, 2, 3), 1 / 11),
        (M.Tandem(capacity=40), 4.884951e-20),
        (M.Tandem(1, (2, 4), 20), 6.263034e-13),
        (M.ErlangLoss(900, 1, 1100), 1.185452e-11),
        (M.LossNetwork(thresholds=(4, 6)), 4.325402e-5),
        (M.LossNetwork((2, 1), (2, 1), 5, (1, 2), blocked_class=1), 0.3818985),
    ],
)
def test_reference_values(model, value):
    assert rj.exact.stationary_mean(model) == pytest.approx(value, rel=1e-6, abs=0)


def test_the_logarithm_holds_below_float64():
    log10 = rj.exact.stationary_mean(M.MM1K(capacity=5000), log10=True)
    assert log10 == pytest.approx(np.log10(0.3) + 5000 * np.log10(0.7), abs=1e-9)


def test_hitting():
    assert rj.exact.hitting_probability(M.BreakdownQueue()) == pytest.approx(4.590884e-4, 1e-6)
    walk = rj.JumpProcess(1, [1, -1], lambda p, x: p, params=jnp.array([1.0, 2.0]))
    ruin = lambda top, bottom: rj.exact.hitting_probability(
        walk, lambda x: x == top, before=lambda x: x == bottom
    )
    assert ruin(500, 0) == pytest.approx(1 / (2.0**500 - 1), rel=1e-9, abs=0)
    assert (ruin(1, 0), ruin(5, 1)) == (1, 0)


@given(st.integers(0, 10**6), st.sampled_from([2, 70, 150]))
def test_random_generators_against_a_dense_solve(seed, size):
    rng = np.random.default_rng(seed)
    rates = rng.random((size, size)) * (rng.random((size, size)) < 0.05) + np.roll(
        np.eye(size), 1, 1
    )
    generator = rates - np.diag(rates.sum(axis=1))
    states, law = rj.exact.stationary_distribution(
        rj.FiniteChain.from_generator(sparse.csr_array(generator))
    )
    dense = linalg.null_space(generator.T)[:, 0]
    np.testing.assert_allclose(law, (dense / dense.sum())[states], rtol=1e-8)


def test_refusals():
    with pytest.raises(rj.exact.TooLarge, match="limit is 1,000"):
        rj.exact.stationary_mean(M.MM1K(capacity=10**9), max_states=1000)
    with pytest.raises(ValueError, match="cannot be enumerated"):
        rj.exact.stationary_mean(M.OrnsteinUhlenbeck())
    traps = rj.FiniteChain.from_transition_matrix([[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]])
    with pytest.raises(ValueError, match="closed classes"):
        rj.exact.stationary_mean(traps, lambda x: x == 1)


@pytest.mark.slow
def test_a_tandem_of_40000_states_against_its_product_form():
    # With both loads below 1, the capacities change these tails by less than 1e-30.
    value = rj.exact.stationary_mean(M.Tandem(1, (2, 4), 199), lambda x: x[1] >= 60)
    assert value == pytest.approx(0.25**60, rel=1e-9, abs=0)
