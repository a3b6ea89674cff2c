import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rarejax as rj
from rarejax.learners.arguments import checked_loop
from rarejax.learners.guidance import letters, scouts
from rarejax.learners.guidance.advice import Adviser
from rarejax.learners.guidance.cells import CellIndex, cell_of

N, threshold = rj.noise, rj.policies.threshold


def stock(shortage):
    def step(shortage, x, produce, made):
        new = jnp.where(made, x[0] + produce, jnp.maximum(x[0] - 1, 0))
        return jnp.array([new, x[1] + made]), -0.01 * x[0] - shortage * (~made & (x[0] == 0))

    return rj.Env([5, 0], step, N.bernoulli(0.75), 2, shortage, observe=lambda p, x: x[0])


def advice(env, theta, key):
    loop = checked_loop(env, threshold, np.float64(theta))
    return Adviser(loop, None, key, 4096).about(np.array([theta]))[0]


@pytest.mark.parametrize("count", [1, 3000, 100_000])
def test_a_table_finds_every_cell_and_no_other(count):
    states, density = np.arange(2 * count, dtype=np.int32), np.ones(1, np.float32)
    hashes = np.asarray(jax.vmap(cell_of, (0, None))(states[:count], density))
    values = 1 + np.arange(count) % 255.0
    found = jax.vmap(CellIndex(hashes, density).table(values))(states)
    wrong = abs(found - np.append(values, np.zeros(count))) > 0.01
    assert wrong.sum() <= count // 5000  # a few of so many 32-bit hashes are equal


def test_letters_stand_for_the_bulk_and_for_the_tails():
    noise = N.normal(), N.categorical([1, 1e-9, 3])
    (normal, kind), chances = jax.jit(letters.letters)(noise, letters.design(noise))
    assert chances @ (normal > 0.5) == pytest.approx(stats.norm.sf(0.5), rel=0.1)
    assert chances @ (kind == 2) == pytest.approx(0.75, rel=0.05)
    assert 0.2 < chances @ (normal < -6) / stats.norm.sf(6) < 5
    assert 0.5 < chances @ (kind == 1) / 2.5e-10 < 2


def test_the_level_grows_toward_a_shortage_and_ignores_a_tally(key):
    own = advice(stock(1e6), 13.5, key)
    levels = jax.vmap(own.guide.cost)(jnp.stack([jnp.arange(15), jnp.arange(15) * 7], axis=1))
    assert -np.diff(levels[1:7]) == pytest.approx(np.log(3), abs=0.15) and levels[-1] == 0
    assert own.pairs_needed > 1e4 and not own.branching


def test_plain_copies_suffice_for_common_costs(key):
    assert advice(stock(0.0), 13.5, key).pairs_needed < 10


@pytest.mark.parametrize("shortage", [0.0, 1e6])
def test_scouts_meet_a_cost_that_plain_chains_do_not(shortage):
    loop = checked_loop(stock(shortage), threshold, np.float64(30.5))
    report = scouts.send(loop, np.ones(3, np.uint32))
    assert (len(report.costs) > 50) == (shortage > 0) and not report.costly[:, 0].any()
