import jax
import numpy as np

import rarejax as rj
from rarejax.core.stream import key_words, streams
from rarejax.engine import lockstep
from rarejax.engine.branching import samples_jumps, two_jumps


def test_each_jump_gets_its_chance_in_the_mean(key):
    rates, lanes = np.array([0, 1e-12, 1e-9, 1e-5, 1e-3, 2e-3, 0, 0.1, 0.5, 1, 2, 3, 0, 4]), 2**16
    model = rj.JumpProcess(0, np.arange(len(rates)), lambda p, x: p, rates)
    assert samples_jumps(model)
    states, stream = lockstep.replicate(np.int32(0), lanes), streams(key_words(key), 1, 1)[0]
    children, shares, holding, *_ = jax.jit(lambda: two_jumps(model, states, stream))()
    means = np.bincount(children, np.asarray(shares, float), len(rates)) / lanes
    assert np.allclose(means, rates / rates.sum(), rtol=0.15, atol=0)
    assert np.allclose(shares[:lanes] + shares[lanes:], 1) and (shares >= 0).all()
    assert np.allclose(holding, 1 / rates.sum())
