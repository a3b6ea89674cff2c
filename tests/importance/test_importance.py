import numpy as np
import pytest
from scipy import stats

import rarejax as rj

F, P, Q = [2, 3, 4], [0, 1 / 3, 2 / 3], [1 / 3] * 3
WORLD, OLD, NEW = rj.models.ThreeState(), np.zeros((2, 2)), np.array([[0.0, 0.0], [0.6, 0.6]])
imp = rj.importance


@pytest.mark.parametrize("normalise", [False, True])
def test_the_notes_example(normalise, key):
    found = imp.sample(F, P, Q, key=key, draws=100_000, normalise=normalise)
    assert abs(found.value - 11 / 3) < 4 * found.stderr < 0.05
    assert imp.estimate(
        F, [-np.inf, *np.log(P[1:])], np.log(Q), normalise=normalise
    ).value == pytest.approx(11 / 3)


def test_the_best_proposal_has_no_variance(key):
    best = imp.best_proposal(F, P)
    assert imp.variance(F, P, best) < 1e-28 and imp.variance(F, P, Q) == pytest.approx(
        73 / 3 - 121 / 9
    )
    assert imp.sample(F, P, best, key=key, draws=100).value == pytest.approx(11 / 3, rel=1e-12)


def test_weights_below_float64():
    x = np.random.default_rng(0).normal(50, 1, 100_000)
    found = imp.estimate(x > 50, stats.norm.logpdf(x), stats.norm.logpdf(x, 50))
    assert found.log10 == pytest.approx(stats.norm.logsf(50) / np.log(10), abs=0.04)


def test_bad_proposals(key):
    with pytest.raises(ValueError, match="zero where the target is not, at outcome 2"):
        imp.sample(F, P, [0.5, 0.5, 0], key=key, draws=10)
    with pytest.warns(rj.ConvergenceWarning, match="effective sample size"):
        imp.estimate(np.ones(100), 5.0 * np.arange(100), np.zeros(100), normalise=True)
    greedy = imp.collect(WORLD, WORLD.policy, 1e4 * NEW, key=key, episodes=20_000, horizon=5)
    with pytest.raises(ValueError, match="zero where the target is not"):
        imp.off_policy_gradient(WORLD.policy, OLD, greedy)


def test_the_off_policy_gradient_and_the_surrogate(key):
    episodes = imp.collect(WORLD, WORLD.policy, OLD, key=key, episodes=20_000, horizon=5)
    exact = lambda params: rj.exact.episode_return(
        WORLD, WORLD.policy, params, horizon=5, discount=0.9
    )
    found = imp.off_policy_gradient(WORLD.policy, NEW, episodes, discount=0.9)
    assert (abs(found.value - exact(NEW)[1]) < 4 * found.stderr).all() and (
        found.stderr < 0.06 * abs(found.value)
    ).all()
    assert found.reward == pytest.approx(exact(NEW)[0], rel=0.02)
    better = imp.surrogate_ascent(WORLD.policy, OLD, episodes, max_kl=0.02, discount=0.9)
    assert 0.018 < better.kl <= 0.02 and exact(better.params)[0] > exact(OLD)[0] + 0.2
