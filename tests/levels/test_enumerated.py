import pytest

import rarejax as rj

M = rj.models


@pytest.mark.long
def test_a_jump_of_probability_1e_10_and_an_automatic_level(key, agrees):
    chain = rj.FiniteChain.from_transition_matrix([[1 - 1e-10, 1e-10], [0.5, 0.5]])
    agrees(rj.estimate(chain, lambda x: x == 1, key=key, rtol=0.1), 2e-10)


def test_no_level(key):
    with pytest.raises(ValueError, match="give level"):
        rj.estimate(M.OrnsteinUhlenbeck(), lambda x: x**8, key=key, method="ensemble")
