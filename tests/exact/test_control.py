import numpy as np
import pytest

import rarejax as rj

M, threshold = rj.models, rj.policies.threshold


@pytest.mark.parametrize(
    "theta, cost, slope", [(22.5, 4.197225e-4, -7.301934e-5), (23.5, 3.927863e-4, 1.914450e-5)]
)
def test_the_queue(theta, cost, slope):
    queue = M.QueueAdmission(x_ref=25)
    assert rj.exact.average_reward(queue, threshold, theta) == pytest.approx(-cost, rel=1e-6)
    assert rj.exact.reward_gradient(queue, threshold, theta) == pytest.approx(-slope, rel=1e-6)
    assert rj.exact.stationary_mean(queue.under(threshold, theta)) == pytest.approx(-cost, rel=1e-6)


def test_a_whole_threshold_has_the_slope_from_the_right_even_at_1e_16():
    queue = M.QueueAdmission(x_ref=100)
    rewards = [rj.exact.average_reward(queue, threshold, theta) for theta in (98, 98.001)]
    assert rj.exact.reward_gradient(queue, threshold, 98) == pytest.approx(
        np.diff(rewards)[0] / 0.001, rel=1e-3, abs=0
    )


def test_the_loss_network():
    assert rj.exact.average_reward(M.NetworkAdmission(), threshold, [3, 5]) == pytest.approx(
        -0.379764, rel=1e-5
    )
    other = M.NetworkAdmission(loads=(0.5, 0.3), costs=(2e3, 2e4))
    assert rj.exact.average_reward(other, threshold, [3, 5]) == pytest.approx(-2.526110, rel=1e-5)


def test_three_states():
    world, theta = M.ThreeState(), [[1, 1], [-1, -1]]
    true, biased = (
        rj.exact.reward_gradient(world, world.policy, theta, trace_decay=b) for b in (1, 0)
    )
    assert true[1] == pytest.approx([0.03272585, 0.03524847])
    assert np.linalg.norm(biased - true) / np.linalg.norm(true) == pytest.approx(
        0.0770765, rel=1e-5
    )


def test_call_admission():
    world = M.CallAdmission()
    assert rj.exact.average_reward(world, world.policy, [7.5, 15, 15]) == pytest.approx(
        0.799673, rel=1e-6
    )
    below, above = (
        rj.exact.reward_gradient(world, world.policy, [8, 8, 8], trace_decay=b)
        for b in (0.94, 0.941)
    )
    assert below[0] > 0 > above[0]


def test_values_against_a_dense_solve():
    chain = M.random_mdp()
    found, chance = rj.exact.values(chain), chain.rare_chance[:, None]
    matrix = (1 - chance) * chain.normal_chances + chance * chain.rare_chances
    value = np.linalg.solve(np.eye(11) - 0.7 * matrix, (matrix * chain.rewards).sum(axis=1))
    assert found.value == pytest.approx(
        value
    ) and found.rare_part + found.normal_part == pytest.approx(value)
    assert found.best_chance == pytest.approx(
        chain.rare_chance * (chain.rewards[:, 10] + 0.7 * value[10]) / value
    )
