import functools

import numpy as np
import pytest
from scipy import sparse

import rarejax as rj
from rarejax.exact import gth
from rarejax.exact.iteration import iterated_law


def queues(loads, size):
    """The generator of independent queues, and its stationary law."""
    one = lambda load: sparse.diags_array([[load] * size, [1.0] * size], offsets=[1, -1])
    law = functools.reduce(np.kron, [load ** np.arange(size + 1) for load in loads])
    rates = functools.reduce(lambda a, b: sparse.kronsum(b, a), map(one, loads))
    return sparse.csr_array(rates), law / law.sum()


def test_it_takes_over_and_gets_the_smallest_weight_right(monkeypatch):
    monkeypatch.setattr(gth, "_MAX_FLOPS", 0)
    rates, law = queues([0.01, 0.1, 0.5, 0.9], 9)
    chain = rj.FiniteChain.from_generator(rates - sparse.diags_array(rates.sum(axis=1)))
    assert law.min() < 1e-30
    assert rj.exact.stationary_distribution(chain)[1] == pytest.approx(law, rel=1e-9, abs=0)


def test_two_wells_that_it_cannot_weigh_get_no_answer():
    rates, _ = queues([0.5, 0.5], 9)
    bridge = lambda rate: sparse.coo_array(([rate], ([0], [0])), shape=rates.shape)
    both = sparse.block_array([[rates, bridge(1e-18)], [bridge(1e-20), rates]], format="csr")
    assert iterated_law(sparse.diags_array(1 / both.sum(axis=1)) @ both) is None
