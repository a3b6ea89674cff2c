import numpy as np

from rarejax.exploration.quantities import MARK
from rarejax.exploration.stages import Cloud
from rarejax.learners.guidance.kinds import smallest_of_each_kind


def cloud(costs, chances):
    values = np.zeros((MARK + 1, len(costs)))
    values[MARK] = costs
    return Cloud(values, values, np.log(chances), *np.zeros((2, len(costs))))


def test_only_sizes_that_add_to_the_mean_are_kinds():
    costs, chances = [0, 0.2, 1e6, 2e6, 1e12, 1e15], [1, 1e-40, 1e-6, 1e-7, 1e-12, 1e-20]
    assert smallest_of_each_kind([cloud(costs, chances)]) == [1e6, 1e12]


def test_a_search_that_met_no_cost_has_no_kind():
    assert smallest_of_each_kind([cloud([0, 0], [0.5, 0.5])]) == []
