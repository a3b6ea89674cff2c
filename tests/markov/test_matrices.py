import io

import numpy as np
import pandas
import pytest
import xarray

import rarejax as rj

chain, process = rj.FiniteChain.from_transition_matrix, rj.FiniteChain.from_generator
UP_DOWN = pandas.DataFrame([[0.1, 0.9], [0.7, 0.3]], ["up", "down"], ["down", "up"])


@pytest.mark.parametrize(
    "build, table, first",
    [
        (chain, UP_DOWN, 0.75),
        (chain, UP_DOWN.rename(columns=str.title), 0.75),
        (chain, UP_DOWN.rename(index="from {}".format, columns="to {}".format), 0.75),
        (chain, pandas.DataFrame(UP_DOWN.values, [0.0, 1.0], [1, 0]), 0.75),
        (chain, xarray.DataArray(UP_DOWN), 0.75),
        (chain, pandas.read_csv(io.StringIO(",2,1\n1,0.1,0.9\n2,0.7,0.3"), index_col=0), 0.75),
        (chain, pandas.DataFrame([[0.9, 0.1], [0.3, 0.7]], columns=["b", "a"]), 0.75),
        (chain, [[1 - 0.8 - 0.2, 0.8, 0.2], [0.5, 0.5, 0], [0.5, 0, 0.5]], 1 / 3),
        (chain, np.full((3, 3), 0.333), 1 / 3),
        (chain, np.full((7, 7), 0.1429, np.float32), 1 / 7),
        (process, 0.3333 - np.eye(3), 1 / 3),
    ],
)
def test_as_people_write_them(build, table, first):
    assert rj.exact.stationary_mean(build(table), lambda x: x == 0) == pytest.approx(first)


def test_coarse_rounding_is_pointed_out():
    with pytest.warns(UserWarning, match="sums to 0.99"):
        chain(np.full((3, 3), 0.33))


@pytest.mark.parametrize(
    "build, table, message",
    [
        (chain, [[0.9, 0.3], [0.1, 0.7]], "transpose"),
        (process, [[-1, 3], [1, -3]], "transpose"),
        (chain, [[0.5, 0.49], [0.5, 0.5]], "row 0 sums to 0.99. If that"),
        (chain, [[0.999, 0.0001], [0.5, 0.5]], "row 0 sums to 0.9991"),
        (chain, UP_DOWN.rename(columns={"down": "dwon"}), "dwon"),
        (chain, UP_DOWN.to_dict(), "dict"),
    ],
)
def test_slips_are_named(build, table, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(table)
