import numpy as np

from rarejax.learners.rare_costs.outcome import drifts, lopsided, unsettled
from rarejax.learners.rare_costs.steps import Retreat
from rarejax.learners.score import Scores

NOISE = np.random.default_rng(0).normal(size=(2, 64, 1))


def exactly(*rewards):
    return Scores(np.array(rewards), np.array([rewards, rewards]).T, [])


def test_one_run_with_most_of_the_variance():
    assert not lopsided(1e-200 * NOISE[0]) and lopsided(1e-200 * np.exp(8 * NOISE[0]))


def test_a_drift_in_burn_in():
    early, late = 0.1 * NOISE - 200
    assert drifts(early, late + 0.2) and not drifts(early, late)


def test_a_run_that_still_gains_and_one_that_has_settled():
    climbing, swinging = np.arange(21.0), np.arange(21.0) % 2
    path, gradients = np.stack([climbing, swinging]), np.stack([np.ones(21), 1 - 2 * swinging])
    (told,) = unsettled(gradients[:, :-1, None], path[..., None], exactly(-1, -1.01))
    assert told.startswith("1 of 2 runs were still improving")
    (told,) = unsettled(0 * gradients[:, :-1, None], path[..., None], exactly(-1, -1.2))
    assert "disagree: 1 of 2" in told


def test_a_parameter_that_lost_its_gradient_goes_halfway_back():
    back, path = Retreat(np.array([[5.0, 1.0]])), np.array([[[5.0, 1.0]], [[8.0, 1.0]]])
    assert back(path[0], path[1], np.array([[1.0, 0.0]])).tolist() == [[8, 1]]
    assert back(path[1], path[1], np.zeros((1, 2))).tolist() == [[6.5, 1]]
