"""Counter-based random bits that vectorise.

JAX lowers its Threefry generator as a rolled loop on CPU. The same function written out in integer
operations runs several times faster, so all noise comes from here. A stream is three words: a
64-bit key and a count of the draws made. A draw is a whole block of bits.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core.checks import is_key

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_LCG_MULTIPLIER = 0x915F77F5


def below_one(numbers: Array) -> Array:
    """The same floats, with the largest that is below 1 in place of any that is not."""
    return jnp.minimum(numbers, 1 - jnp.finfo(jnp.result_type(numbers)).epsneg)


def threefry(k0: Any, k1: Any, x0: Any, x1: Any) -> tuple[Any, Any]:
    """Threefry-2x32 with 20 rounds, on NumPy or JAX arrays of uint32."""
    keys = (k0, k1, k0 ^ k1 ^ np.uint32(0x1BD11BDA))
    x0, x1 = x0 + k0, x1 + k1
    for group in range(5):
        for shift in _ROTATIONS[group % 2]:
            x0 = x0 + x1
            x1 = ((x1 << shift) | (x1 >> (32 - shift))) ^ x0
        x0 = x0 + keys[(group + 1) % 3]
        x1 = x1 + (keys[(group + 2) % 3] + np.uint32(group + 1))
    return x0, x1


def key_words(key: Any) -> Any:
    """The two words of a typed or raw JAX key: on the host unless the key is traced."""
    if is_key(key):
        key = jax.random.key_data(key)
    if getattr(key, "dtype", None) != np.uint32 or key.shape not in ((2,), (4,)):
        raise TypeError(f"key must be one JAX key, such as jax.random.key(0), got {key!r}")
    xp: Any = jnp if isinstance(key, jax.core.Tracer) else np
    words = xp.asarray(key)
    if words.shape == (4,):
        words = xp.concatenate(threefry(words[0:1], words[1:2], words[2:3], words[3:4]))
    return words


def as_key(words: Any) -> Array:
    """A JAX key from the first two words of the last axis, as of a stream."""
    return jax.random.wrap_key_data(words[..., :2], impl="threefry2x32")


def streams(key: Any, count: int, purpose: int = 0) -> Any:
    """`count` independent streams, shape (count, 3). The i-th does not depend on `count`."""
    words = key_words(key)
    xp: Any = np if isinstance(words, np.ndarray) else jnp
    index = xp.arange(count, dtype=np.uint32)
    # The top bit keeps these apart from the keys that jax.random.split makes of the same key.
    tag = xp.full(count, 0x80000000 + purpose, dtype=np.uint32)
    k0, k1 = threefry(words[0:1], words[1:2], tag, index)
    return xp.stack([k0, k1, xp.zeros_like(k0)], axis=-1)


@functools.partial(jax.jit, static_argnums=1, inline=True)
def bits(stream: Array, count: int) -> tuple[Array, Array]:
    """Return the advanced stream and at least `count` words, shape (ceil(count / 2), 2).

    Both of Threefry's output words are used. XLA's CPU back end vectorises that only in this
    exact layout, so callers slice rows first and reshape afterwards.
    """
    shape = (-(-count // 2), 2)
    k0, k1, draws = stream
    # Adding the count to the key stops XLA from hoisting the first round into memory.
    x0, x1 = threefry(k0 + draws, k1, draws, lax.broadcasted_iota(np.uint32, shape, 0))
    words = jnp.where(lax.broadcasted_iota(np.uint32, shape, 1) == 0, x0, x1)
    draws = draws + np.uint32(1)
    return jnp.stack([k0, k1 + (draws == 0).astype(np.uint32), draws]), words


def row(words: Array, index: Any, width: int) -> Array:
    """The `index`-th run of `width` words in a block drawn for rows of `even(width)`."""
    pairs = even(width) // 2
    part = lax.dynamic_slice_in_dim(words, index * pairs, pairs, allow_negative_indices=False)
    return part.reshape(-1)[:width]


def even(count: int) -> int:
    """Round up to an even number."""
    return count + count % 2


def uniforms(stream: Array, count: int) -> tuple[Array, Array]:
    """Return the advanced stream and `count` plain 24-bit uniforms in [0, 1)."""
    stream, words = bits(stream, count)
    return stream, _as_float(words.reshape(-1)[:count] >> 8, np.float32) * np.float32(2.0**-24)


class UniformBlock(NamedTuple):
    """48-bit uniforms for several steps of many lanes.

    The leading 16 bits of every uniform are fresh Threefry output. The other 32 come from a
    linear congruential sequence that Threefry reseeds for each lane and block. They settle one
    choice in 65,536, and they let `u < 1e-10` fire at the right rate.
    """

    words: Array
    multipliers: Array

    @staticmethod
    def draw(stream: Array, steps: int, width: int) -> tuple[Array, "UniformBlock"]:
        """Return the advanced stream and a block of `steps` rows of `width` uniforms."""
        stream, words = bits(stream, (1 + even(steps) // 2) * even(width))
        powers = [pow(_LCG_MULTIPLIER, step, 2**32) for step in range(steps)]
        return stream, UniformBlock(words, jnp.asarray(np.array(powers, np.uint32)))

    def digits(self, step: Any, width: int) -> tuple[Array, Array]:
        """The 16 leading bits of one row, and the rest as a fraction in (0, 1]."""
        step = jnp.asarray(step, np.int32)
        shift = ((step & 1) * 16).astype(np.uint32)
        head = (row(self.words, 1 + (step >> 1), width) >> shift) & np.uint32(0xFFFF)
        tail = row(self.words, 0, width) * lax.dynamic_index_in_dim(
            self.multipliers, step, keepdims=False, allow_negative_indices=False
        )
        return head, _as_float((tail >> 1) | np.uint32(1)) * np.float32(2.0**-31)

    def read(self, step: Any, width: int) -> Array:
        """One row of uniforms in (0, 1). In 32 bits they keep all their digits only near 0."""
        head, tail = self.digits(step, width)
        return below_one((_as_float(head) + tail) * np.float32(2.0**-16))

    def signed(self, step: Any, width: int) -> tuple[Array, Array]:
        """One row of uniforms in (0, 1], and a fair coin for each."""
        head, tail = self.digits(step, width)
        return (_as_float(head >> 1) + tail) * np.float32(2.0**-15), head & 1 == 1


def _as_float(words: Array, dtype: Any = float) -> Array:
    # Through int32, which has a vector instruction; the words must be below 2**31.
    return words.astype(np.int32).astype(dtype)
