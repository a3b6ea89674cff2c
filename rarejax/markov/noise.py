"""The randomness that a step is given.

A step function draws nothing itself. It declares its noise, and the engine draws that for many
steps and lanes at once. The declaration is one `Noise` or any pytree of them; the step receives the
same structure with values in their place.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from rarejax.core import checks, choice, stream
from rarejax.core.precision import widen
from rarejax.core.pytree import PyTree, derived_field, static_field, struct

Shape = int | tuple[int, ...]
MOST_OUTCOMES = 4096  # joint ones, beyond which listing a state's successors is too slow


@struct
class Noise:
    """Uniform noise, and the base of the other kinds. Values have their lanes in the last axis."""

    shape: tuple[int, ...] = static_field()

    @property
    def dtype(self) -> Any:
        """That of the values."""
        return jnp.result_type(float)

    @property
    def entries(self) -> int:
        """How many uniforms make one value. Unlikely values come from uniforms near 0."""
        return math.prod(self.shape)

    def draw(self, source: Array, steps: int, lanes: int) -> tuple[Array, Any]:
        """Return the advanced stream and the raw material for `steps` steps."""
        return stream.UniformBlock.draw(source, steps, math.prod(self.shape) * lanes)

    def read(self, block: Any, step: Any, lanes: int) -> Array:
        """The values of one step of a block."""
        flat = self._values(block, step, math.prod(self.shape) * lanes)
        flat = flat.astype(float) if jnp.issubdtype(flat.dtype, jnp.floating) else flat
        return flat.reshape(*self.shape, lanes)

    def _values(self, block: Any, step: Any, width: int) -> Array:
        return self._transform(block.read(step, width))

    def _transform(self, uniform: Array) -> Array:
        return uniform

    def outcomes(self) -> tuple[Array, Array] | None:
        """The values and probabilities of one entry, if they are finitely many."""
        return None


@struct
class _Exponential(Noise):
    def _transform(self, uniform: Array) -> Array:
        return -jnp.log(uniform)


@struct
class _Normal(Noise):
    def _values(self, block: Any, step: Any, width: int) -> Array:
        # One bit is the sign, so that both tails come from the precise end of the uniform.
        uniform, coin = block.signed(step, width)
        size = ndtri(uniform / 2)
        return jnp.where(coin, size, -size)


@struct
class _Bernoulli(Noise):
    probability: Any
    _rarer: Any = derived_field()
    """The chance of the less likely outcome. Float32 could not take it from a chance near 1."""

    dtype = np.bool_

    def read(self, block: Any, step: Any, lanes: int) -> Array:
        uniform, chance = super().read(block, step, lanes), jnp.asarray(self.probability)[..., None]
        # The less likely outcome takes the precise end of the uniform.
        return (uniform < jnp.asarray(self._rarer)[..., None]) == (chance <= 0.5)

    def outcomes(self) -> tuple[Array, Array]:
        chance = jnp.asarray(self.probability)
        against = jnp.where(chance <= 0.5, 1 - chance, self._rarer)
        return jnp.array([False, True]), jnp.stack([against, chance], axis=-1)


@struct
class _Categorical(Noise):
    weights: Any

    dtype = np.int32

    def _transform(self, uniform: Array) -> Array:
        return jax.vmap(choice.choose, (None, 0))(jnp.asarray(self.weights), uniform)

    def outcomes(self) -> tuple[Array, Array]:
        weights = jnp.asarray(self.weights)
        return jnp.arange(len(weights), dtype=np.int32), weights / weights.sum()


@struct
class _Ranked(_Categorical):
    """The weights rise, and `order` has the outcome of each."""

    order: Any

    def _transform(self, uniform: Array) -> Array:
        ranks = _Categorical._transform(self, uniform)
        return jax.vmap(choice.select, (None, 0))(self.order, ranks)

    def outcomes(self) -> tuple[Array, Array]:
        return self.order, _Categorical.outcomes(self)[1]


@struct
class _TwoSided(Noise):
    def _values(self, block: Any, step: Any, width: int) -> Array:
        uniform, coin = block.signed(step, width)
        return jnp.where(coin, uniform / 2, stream.below_one(1 - uniform / 2))


@struct
class _Integers(Noise):
    count: int = static_field()

    dtype = np.int32

    def _transform(self, uniform: Array) -> Array:
        return jnp.minimum((uniform * self.count).astype(np.int32), self.count - 1)

    def outcomes(self) -> tuple[Array, Array]:
        return jnp.arange(self.count, dtype=np.int32), jnp.full(self.count, 1 / self.count)


@struct
class _FromBothEnds(Noise):
    """Exponential or integer noise, whose least and whose greatest values both come from near 0."""

    part: Noise

    @property
    def dtype(self) -> Any:
        return self.part.dtype

    def _values(self, block: Any, step: Any, width: int) -> Array:
        uniform, coin = block.signed(step, width)
        near = self.part._transform(uniform / 2)
        far = (
            self.part.count - 1 - near
            if isinstance(self.part, _Integers)
            else -jnp.log1p(-uniform / 2)
        )
        return jnp.where(coin, near, far)


@struct
class _Key(Noise):
    @property
    def dtype(self) -> Any:
        return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32")).dtype

    @property
    def entries(self) -> int:
        return 0

    def draw(self, source: Array, steps: int, lanes: int) -> tuple[Array, Any]:
        return stream.bits(source, 2 * steps * lanes)

    def read(self, block: Any, step: Any, lanes: int) -> Array:
        words = stream.row(block, step, 2 * lanes).reshape(lanes, 2)
        return jax.random.wrap_key_data(words, impl="threefry2x32")


def _shape(shape: Shape) -> tuple[int, ...]:
    return tuple(checks.count("shape", size) for size in np.atleast_1d(shape).tolist())


def uniform(shape: Shape = ()) -> Noise:
    """Uniform on (0, 1), resolved to 1e-14. A small chance is fastest as `u < p`."""
    return Noise(_shape(shape))


def normal(shape: Shape = ()) -> Noise:
    """Standard normal, with tails out to 7.7."""
    return _Normal(_shape(shape))


def exponential(shape: Shape = ()) -> Noise:
    """Exponential with mean 1, with a tail out to 32."""
    return _Exponential(_shape(shape))


def bernoulli(probability: Any, shape: Shape | None = None) -> Noise:
    """True with the given probability, a number or an array. The exact solver can enumerate it."""
    written = probability if checks.is_traced(probability) else widen(probability)
    probability = checks.real("probability", probability, least=0, most=1)
    sizes = jnp.shape(probability) if shape is None else _shape(shape)
    if np.broadcast_shapes(jnp.shape(probability), sizes) != sizes:
        raise ValueError(f"probability of shape {jnp.shape(probability)} does not fit {sizes}")
    xp: Any = jnp if checks.is_traced(probability) else np
    rarer = xp.minimum(probability, 1 - xp.asarray(written, float))
    return _Bernoulli(sizes, probability, float(rarer) if type(probability) is float else rarer)


def categorical(weights: Any, shape: Shape = ()) -> Noise:
    """An index drawn in proportion to `weights`. The exact solver can enumerate it."""
    if checks.is_traced(weights):
        weights = jnp.asarray(weights, float)
    else:
        weights = checks.rate("weights", weights)
        if not np.any(weights):
            raise ValueError(f"weights must not all be zero, got {weights}")
    if jnp.ndim(weights) != 1:
        raise ValueError(f"weights must be a vector, got shape {jnp.shape(weights)}")
    return _Categorical(_shape(shape), weights)


def integers(count: int, shape: Shape = ()) -> Noise:
    """One of 0 to `count` - 1, all equally likely. The exact solver can enumerate it."""
    return _Integers(_shape(shape), checks.count("count", count, most=2**20))


def key() -> Noise:
    """A fresh JAX key, for a step that calls `jax.random` itself. The other kinds are faster."""
    return _Key(())


def flatten(noise: PyTree) -> tuple[list[Noise], Any]:
    """The parts of a declaration, and its structure."""
    return jax.tree.flatten(noise, is_leaf=lambda node: isinstance(node, Noise))


def rarest_first(noise: PyTree) -> PyTree:
    """The same law, in a form in which both ends of a uniform, and the least likely outcomes of a
    categorical, come from uniforms near 0. Branching on two draws looks there."""

    def part(own: Noise) -> Noise:
        if type(own) is _Categorical:
            order = jnp.argsort(jnp.asarray(own.weights)).astype(np.int32)
            return _Ranked(own.shape, jnp.asarray(own.weights)[order], order)
        return _TwoSided(own.shape) if type(own) is Noise else own

    parts, structure = flatten(noise)
    return structure.unflatten(map(part, parts))


def both_ends(noise: PyTree) -> PyTree:
    """`rarest_first`, and the same for a very small exponential and for the largest integers."""
    parts, structure = flatten(rarest_first(noise))
    one_sided = lambda part: isinstance(part, _Exponential | _Integers)
    return structure.unflatten([_FromBothEnds(x.shape, x) if one_sided(x) else x for x in parts])


def check(noise: PyTree) -> None:
    """Refuse a declaration that is not a pytree of `Noise`."""
    for part in flatten(noise)[0]:
        if not isinstance(part, Noise):
            raise TypeError(
                f"noise must be built from rj.noise, such as rj.noise.normal(), got {part!r}"
            )


def draw(noise: PyTree, source: Array, steps: int, lanes: int) -> tuple[Array, list[Any]]:
    """Return the advanced stream and a block for `read`.

    Read the block inside a loop. Without a loop boundary XLA recomputes the generator in every
    operation that uses it.
    """
    blocks = []
    for part in flatten(noise)[0]:
        source, block = part.draw(source, steps, lanes)
        blocks.append(block)
    return source, blocks


def read(noise: PyTree, blocks: list[Any], step: Any, lanes: int) -> PyTree:
    """The noise of one step of a block, with the lanes in the last axis."""
    parts, structure = flatten(noise)
    values = [part.read(block, step, lanes) for part, block in zip(parts, blocks, strict=True)]
    return structure.unflatten(values)


def shapes(noise: PyTree) -> PyTree:
    """The shapes and dtypes of one lane's noise."""
    parts, structure = flatten(noise)
    return structure.unflatten([jax.ShapeDtypeStruct(part.shape, part.dtype) for part in parts])


def example(noise: PyTree) -> PyTree:
    """Zeros in the shape of one lane's noise, for results that do not depend on it."""
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes(noise))


def entries(noise: PyTree) -> int:
    """How many numbers are drawn, apart from those that a key hides."""
    return sum(part.entries for part in flatten(noise)[0])


def has_key(noise: PyTree) -> bool:
    """Whether some part is a key for `jax.random`."""
    return any(isinstance(part, _Key) for part in flatten(noise)[0])


def is_uniform(part: Noise) -> bool:
    """Whether one part is a plain uniform."""
    return type(part) is Noise


def is_normal(noise: PyTree) -> bool:
    """Whether every part is."""
    return all(isinstance(part, _Normal) for part in flatten(noise)[0])


def is_finite(noise: PyTree) -> bool:
    """Whether the joint outcomes are few enough to list."""
    log_count = 0.0
    for part in flatten(noise)[0]:
        if not isinstance(part, _Bernoulli | _Categorical | _Integers):
            return False
        size = len(part.weights) if isinstance(part, _Categorical) else getattr(part, "count", 2)
        log_count += math.prod(part.shape) * math.log2(size)
    return log_count <= math.log2(MOST_OUTCOMES)


def support(noise: PyTree) -> tuple[PyTree, Array]:
    """Every joint outcome of finite noise, stacked in the first axis, and their probabilities."""
    parts, structure = flatten(noise)
    values: list[Array] = []
    joint = jnp.ones(1)
    for part in parts:
        outcomes = part.outcomes()
        assert outcomes is not None
        size, entries = len(outcomes[0]), math.prod(part.shape)
        picks = np.indices((size,) * entries).reshape(entries, -1).T
        chances = jnp.broadcast_to(outcomes[1], (*part.shape, size)).reshape(entries, size)
        own = outcomes[0][picks].reshape(len(picks), *part.shape)
        values = [jnp.repeat(value, len(picks), axis=0) for value in values]
        values.append(own[np.tile(np.arange(len(picks)), len(joint))])
        joint = jnp.outer(joint, chances[np.arange(entries), picks].prod(axis=1)).reshape(-1)
    return structure.unflatten(values), joint
