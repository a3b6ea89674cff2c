import jax
import numpy as np

from rarejax.engine.serving import cores


def test_this_version_of_xla_knows_the_compiler_options():
    """If it did not, every call would go to the default back end, which is slower."""
    given = np.arange(3, dtype=np.float32)
    compiled = jax.jit(lambda x: 2 * x).lower(given).compile(cores._compiler_options())
    assert compiled(given).tolist() == [0, 2, 4]
