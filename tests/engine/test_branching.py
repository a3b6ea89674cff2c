"""One step's weighted children against the exact law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rarejax as rj
from rarejax.core.stream import streams
from rarejax.engine import lockstep
from rarejax.engine.branching import all_jumps, two_draws
from rarejax.markov.noise import shapes

N = rj.noise
LANES = 2**19
# Each kind, a test of one of its entries whose chance is p, and whether p is its parameter.
KINDS = [
    (lambda p, shape: N.uniform(shape), lambda z, p: z < p),
    (lambda p, shape: N.exponential(shape), lambda z, p: z > -np.log(p)),
    (lambda p, shape: N.normal(shape), lambda z, p: z > stats.norm.isf(p)),
    (lambda p, shape: N.normal(shape), lambda z, p: z < -stats.norm.isf(p)),
    (lambda p, shape: N.bernoulli(p, shape), lambda z, p: z),
    (lambda p, shape: N.bernoulli(1 - p, shape), lambda z, p: ~z),
    (lambda p, shape: N.categorical([0.6 - p, p, 0.4], shape), lambda z, p: z == 1),
]


def children(noise, measure, key, mirror=None):
    """The values of `measure` for both children of many particles, and their shares."""
    init = jnp.zeros_like(jax.eval_shape(measure, shapes(noise)))
    chain = rj.Chain(init, lambda p, x, z: measure(z), noise)
    draw = lambda stream, one: two_draws(
        chain, lockstep.replicate(init, LANES), stream, one, mirror
    )
    states, shares, _, _ = jax.jit(draw)(streams(key, 1)[0], 1)
    values = np.asarray(lockstep.join(states), float).reshape(-1, 2, LANES)
    return values, np.asarray(shares, float).reshape(2, LANES)


def check(values, shares, truths, precision):
    terms = (values * shares).sum(axis=1)
    means, errors = terms.mean(axis=1), terms.std(axis=1) / np.sqrt(LANES)
    assert (np.abs(means - truths) < 4.5 * errors).all(), means / truths
    assert (errors < precision * np.asarray(truths)).all()
    assert shares.min() >= 0 and np.abs(shares.sum(axis=0) - 1).max() < 1e-6


@pytest.mark.parametrize("seed", range(10))
def test_every_entry_of_a_pytree_keeps_its_law(seed, key):
    rng = np.random.default_rng(seed)
    parts = [
        (*KINDS[rng.integers(len(KINDS))], [(), (2,), (2, 2)][rng.integers(3)], chance)
        for chance in rng.choice([0.3, 1e-2, 1e-5, 1e-9, 1e-12], size=1 + seed % 3)
    ]
    own = [declare(p, shape) for declare, _, shape, p in parts]
    noise = {"first": own[0], "rest": (own[1:], N.key())}

    def measure(z):
        pairs = zip([z["first"], *z["rest"][0]], parts, strict=True)
        return jnp.concatenate([jnp.ravel(test(x, p)) for x, (_, test, _, p) in pairs])

    truths = np.concatenate([np.full(shape, p).ravel() for _, _, shape, p in parts])
    check(*children(noise, measure, key), truths, 0.2)


def test_entries_stay_independent(key):
    def measure(z):
        u, e = z
        both = (u[0] < 1e-4) & (u[1] < 1e-5)
        return jnp.array([both, (u[0] < 1e-8) & (u[1] > 0.9), (u > 0.5).all(), e.sum() > 25])

    truths = [1e-9, 1e-9, 0.25, stats.gamma(2).sf(25)]
    check(*children((N.uniform(2), N.exponential(2)), measure, key), truths, 0.25)


@pytest.mark.parametrize("seed", range(4))
def test_listed_children_carry_their_exact_chances(seed):
    rng = np.random.default_rng(seed)
    p, weights = 10.0 ** -rng.uniform(0, 12, 2), 10.0 ** -rng.uniform(0, 12, 3)
    noise = {
        "a": N.bernoulli(np.array([p[0], 1 - p[1]])),
        "b": (N.categorical(weights), N.integers(2)),
    }
    code = lambda _, x, z: z["a"][0] + 2 * z["a"][1] + 4 * z["b"][0] + 12 * z["b"][1]
    states, shares, _ = all_jumps(rj.Chain(0, code, noise), lockstep.replicate(jnp.int32(0), 1))
    law = np.einsum(
        "i,j,k,l", [0.5, 0.5], weights / weights.sum(), [p[1], 1 - p[1]], [1 - p[0], p[0]]
    )
    np.testing.assert_allclose(np.bincount(states, shares), law.ravel(), rtol=2e-4)


@pytest.mark.slow
def test_the_waiting_time_under_a_heavy_tail(key, agrees):
    """M/G/1 with Lomax service, whose tail is by Pollaczek and Khinchine's formula."""
    step = lambda p, w, z: jnp.maximum(w + z[0] ** (-1 / 3.5) - 1 - z[1] / 1.25, 0)
    queue = rj.Chain(0.0, step, (N.uniform(), N.exponential()))
    agrees(rj.estimate(queue, lambda w: w > 200, level=lambda w: w, key=key, rtol=0.1), 1.7763e-6)


def test_a_mirror_keeps_the_law_and_finds_a_far_sum(key):
    noise, normal = {"a": N.normal(), "b": N.normal((2, 4))}, np.eye(9)[0] - 1 / 3

    def measure(z):
        total, corner = (z["a"] + z["b"].sum()) / 3, z["b"][1, 2]
        return jnp.array([total > 5.5, z["a"] > 1, corner**2, corner * z["a"] > 0], float)

    mirror = jnp.asarray(normal * np.sqrt(2 / (normal @ normal)))
    truths = [stats.norm.sf(5.5), stats.norm.sf(1), 1, 0.5]
    check(*children(noise, measure, key, mirror), truths, 0.1)
