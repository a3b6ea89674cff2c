import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rarejax as rj
from rarejax.learners.arguments import checked_loop
from rarejax.learners.guidance.aimed import Aimed, aimed, aims

N = rj.noise


def probed(noise, cost):
    env = rj.Env(0, lambda p, x, action, z: (x, -1e7 * cost(z)), noise, 1)
    return aimed(checked_loop(env, lambda *_: jnp.ones(1), np.float64(0)))


def test_aimed_noise_has_the_same_law(key):
    noise = {"a": N.exponential(2), "b": (N.categorical([5, 1, 2]), N.key()), "c": N.uniform()}
    step = lambda p, x, action, z: (jnp.array([*z["a"], z["b"][0], z["c"]]), 0.0)
    ways = np.float32([[0.5, 0.5, 0.5, 0.5], [0.6, 0, -0.8, 0]])
    env = Aimed(rj.Env(jnp.zeros(4), step, noise, 1), ways)
    move = jax.jit(jax.vmap(lambda z: env.move(env.init, 0, (z, [key]))[0]))
    drawn = np.asarray(move(jax.random.normal(key, (50_000, 6))))
    assert stats.kstest(drawn[:, :2].sum(axis=1), stats.gamma(2).cdf).pvalue > 1e-3
    assert stats.kstest(drawn[:, 3], "uniform").pvalue > 1e-3
    assert np.bincount(drawn[:, 2].astype(int)) / 6250 == pytest.approx([5, 1, 2], rel=0.05)
    assert np.corrcoef(drawn.T) == pytest.approx(np.eye(4), abs=0.02)


def test_a_sum_gets_a_way():
    loop, doubts = probed(N.normal(10), lambda z: z[:6].sum() - z[6] > 6 * 7**0.5)
    assert abs(loop.env.ways @ ([1] * 6 + [-1, 0, 0, 0])) / 7**0.5 > 0.97 and not doubts


def test_costs_of_single_entries_get_none():
    loop, doubts = probed(N.uniform(8), lambda z: (z < 1e-9).sum() + 1e-8 * (z < 0.01).sum())
    assert not aims(loop.env) and not doubts


@pytest.mark.parametrize("units", [8, pytest.param(20, marks=pytest.mark.long)])
def test_a_coincidence_gets_a_warning(units):
    assert "many unlikely draws" in probed(N.bernoulli(0.01, units), lambda z: z.sum() >= 5)[1][0]


def test_a_way_spares_an_entry_that_costs_by_itself():
    step = lambda p, x, action, z: (x / 2 + z.sum(), -1e7 * (z[0] > 6))
    env = rj.Env(0.0, step, N.normal(5), 1)
    loop, _ = aimed(checked_loop(env, lambda *_: jnp.ones(1), np.float64(0)))
    assert abs(loop.env.ways[0]) == pytest.approx([0, 0.5, 0.5, 0.5, 0.5], abs=0.05)


def test_numbers_with_an_entry_each_get_none():
    env = rj.Env(jnp.zeros(4), lambda p, x, action, z: (0.8 * x + 0.6 * z, 0.0), N.normal(4), 2)
    assert not aims(aimed(checked_loop(env, lambda *_: jnp.ones(2) / 2, np.float64(0)))[0].env)
