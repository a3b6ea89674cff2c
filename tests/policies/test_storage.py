import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rarejax import policies

PARAMS = {"layers": [{"w/x": np.eye(2)}, (jnp.ones(3, jnp.bfloat16), None)], 3: 1.5}


def same(a, b):
    return repr(
        jax.tree.map(lambda x: (np.asarray(x).dtype, np.asarray(x).tolist()), list(a.values()))
    ) == repr(
        jax.tree.map(lambda x: (np.asarray(x).dtype, np.asarray(x).tolist()), list(b.values()))
    ) and list(a) == list(b)


def test_a_round_trip(tmp_path):
    policies.save(tmp_path / "trained", PARAMS)
    assert same(policies.load(tmp_path / "trained"), PARAMS) and len(list(tmp_path.iterdir())) == 1


def test_version_1_still_opens():
    assert same(policies.load(pathlib.Path(__file__).with_name("version_1.npz")), PARAMS)


def test_other_containers_need_an_example(tmp_path):
    policies.save(tmp_path / "a", policies.Arrival(1, 2.0))
    assert policies.load(tmp_path / "a", like=policies.Arrival(0, 0)).occupancy == 2
    with pytest.raises(ValueError, match="give like"):
        policies.load(tmp_path / "a")


@pytest.mark.parametrize("kept", [0, 3, 200, -5])
def test_a_damaged_file(kept, tmp_path):
    policies.save(path := tmp_path / "a", PARAMS)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(ValueError, match="damaged"):
        policies.load(path)
