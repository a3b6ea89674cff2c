"""The JAX settings that the library's own code is written for."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def ordinary_jax() -> Iterator[None]:
    """Broadcast and promote as NumPy does, and allow NaN, which kernels use to mark a fault.

    Matrices are multiplied with all their bits, where a GPU would keep only ten of a float32.
    The settings belong to a thread, and the user's are back when the block ends.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield
