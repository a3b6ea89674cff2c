import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rarejax.engine.serving.packing import pack, pack_rows, pack_traced

DTYPES = [bool, np.int8, np.uint16, np.float16, jnp.bfloat16, np.int32, np.float32, np.complex64]


@pytest.mark.parametrize("x64", [False, True])
def test_every_dtype_goes_there_and_back(x64):
    dtypes = DTYPES + [np.int64, np.float64] * x64
    tree = {str(own): (np.arange(12).reshape(2, 3, 2) % 5 - 1).astype(own) for own in dtypes}
    tree |= {"empty": np.zeros((2, 0), np.float32), "nan": np.float32([np.nan, -0.0])}
    with jax.enable_x64(x64):
        rows = pack_rows(tree)
        again = jax.jit(jax.vmap(lambda own: pack_traced(own.unpack())))(rows)
    assert again.form is rows.form
    for name, own in again.form.unpack(np.asarray(again.words)).items():
        assert own.dtype == tree[name].dtype and own.tobytes() == tree[name].tobytes()


def test_large_arrays_and_keys_are_not_copied(key):
    large = np.zeros(10**5, np.float32)
    packed = pack((0.5, large, key, 3))
    assert packed.words.shape == (2,) and packed.unpack()[1] is large
    assert packed.unpack()[::3] == (0.5, 3) and packed.unpack()[2] is key
