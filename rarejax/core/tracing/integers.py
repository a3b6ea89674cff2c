"""Integer arithmetic that does not wrap.

JAX's integers have 32 bits or fewer, so the rate x(x - 1)(x - 2) turns negative at x = 1,292. Here
an integer that may not fit is held twice: wrapped, which is exact up to a multiple of 2**bits, and
as a float, which tells that multiple. While the two agree the integer is used, so every result that
JAX gets right stays the same to the bit. A bound on each value's size spares the common steps, such
as x + 1, all of this.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core.tracing.jaxprs import bind

MOVES = frozenset(
    """broadcast_in_dim concatenate copy dynamic_slice dynamic_update_slice gather pad reshape rev
    scatter select_n slice split squeeze stack stop_gradient tile transpose unstack
    """.split()  # noqa: SIM905
)
# Which operands are numbers, where the others are indices.
_NUMBERS = {
    "select_n": slice(1, None),
    "gather": slice(1),
    "dynamic_slice": slice(1),
    "dynamic_update_slice": slice(2),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub", "scatter-mul"), slice(0, 3, 2)),
}
_SCATTERS: dict[str, Callable[..., Array]] = {
    "scatter-add": lax.scatter_add,
    "scatter-sub": lax.scatter_sub,
    "scatter-mul": lax.scatter_mul,
}
COMPARISONS = frozenset({"eq", "ne", "lt", "le", "gt", "ge"})
_ON_BITS = frozenset(
    {"and", "or", "xor", "not", "shift_right_logical", "bitcast_convert_type", "population_count"}
)


def is_integer(dtype: Any) -> bool:
    """Whether a dtype is one that can wrap."""
    return isinstance(dtype, np.dtype) and dtype.kind in "iu"


def room(dtype: Any) -> int:
    """The largest size that a state may have. The margin lets small sums go unwatched."""
    most = int(np.iinfo(dtype).max)
    return most - (most >> 7) if np.dtype(dtype) in (np.int32, np.int64) else most


class Number(NamedTuple):
    """Any array of a program. The last two fields are for integers."""

    value: Any
    rough: Any = None
    """The true value as a float, if `value` may have wrapped."""
    bound: float | None = None
    """The largest size that it can have, if that is known."""

    @staticmethod
    def constant(value: Any, dtype: Any) -> "Number":
        """A value that is known while tracing."""
        known = is_integer(dtype) and isinstance(value, int | np.ndarray | np.generic)
        sizes = np.abs(np.asarray(value, float)) if known else None
        return Number(value, None, None if sizes is None else float(sizes.max(initial=0)))

    @property
    def dtype(self) -> Any:
        return jnp.result_type(self.value)

    @property
    def size(self) -> float:
        return room(self.dtype) if self.bound is None else self.bound

    @property
    def span(self) -> float:
        """2**bits."""
        return 2.0 ** np.iinfo(self.dtype).bits

    def estimate(self) -> Array:
        """The true value, roughly."""
        return jnp.asarray(self.value).astype(float) if self.rough is None else self.rough

    def fits(self) -> Any:
        """Where `value` has not wrapped."""
        if self.rough is None:
            return True
        return jnp.abs(self.rough - jnp.asarray(self.value).astype(float)) < self.span / 4

    def saturated(self) -> Any:
        """The nearest value of the dtype. XLA's conversion from a float stops at the ends."""
        if self.rough is None:
            return self.value
        return _choose(self.fits(), self.value, self.rough.astype(self.dtype))


def _choose(mask: Any, first: Any, second: Any) -> Array:
    return lax.select(*jnp.broadcast_arrays(mask, first, second))


def apply(eqn: Any, inputs: Sequence[Number]) -> list[Number] | None:
    """One operation on true integers. None if there is no rule, so that its inputs have to fit."""
    name, result = eqn.primitive.name, eqn.outvars[0].aval.dtype if eqn.outvars else None
    wide = any(own.rough is not None for own in inputs)
    if name == "convert_element_type":
        return [_convert(eqn, inputs[0], result)]
    # Whoever works on the bits means them to wrap. But 1 << x is a power of two.
    if name in _ON_BITS or name == "shift_left" and inputs[0].size != 1:
        return [Number(x) for x in bind(eqn, [own.value for own in inputs])]
    if wide and name in COMPARISONS:
        return [Number(eqn.primitive.bind(_difference(*inputs), jnp.zeros((), float)))]
    if not is_integer(result) or eqn.params.get("update_jaxpr") and name == "scatter":
        return None
    if name in MOVES or _growth(eqn, inputs) is not None:
        return _ring(eqn, inputs, wide)
    if name in ("min", "max", "clamp", "abs", "sign", "div", "rem") and not wide:
        bound = 1.0 if name == "sign" else max(own.size for own in inputs)
        return [Number(bind(eqn, [own.value for own in inputs])[0], None, bound)]
    return _ordered(name, inputs) if wide else None


def _growth(eqn: Any, inputs: Sequence[Number]) -> float | None:
    """The bound on the result of a sum or a product; None for any other operation."""
    name = eqn.primitive.name
    terms = lambda operand: eqn.invars[operand].aval.size
    size = lambda operand: float(inputs[operand].size)
    match name:
        case "add" | "sub":
            return size(0) + size(1)
        case "neg":
            return size(0)
        case "mul":
            return size(0) * size(1)
        case "reduce_sum" | "cumsum":
            return size(0) * terms(0)
        case "scatter-add" | "scatter-sub":
            return size(0) + size(2) * terms(2)
        case "dot_general" if all(is_integer(own.dtype) for own in inputs):
            return size(0) * size(1) * terms(0)
        case "integer_pow" | "square" | "reduce_prod" | "cumprod":
            return 1.0 if size(0) <= 1 else math.inf
        case "scatter-mul" | "shift_left":
            return math.inf
    return None


def _ring(eqn: Any, inputs: Sequence[Number], wide: bool) -> list[Number]:
    """Sums, products and moves, which are right up to a multiple of 2**bits as they are."""
    name, dtype = eqn.primitive.name, eqn.outvars[0].aval.dtype
    places = range(len(inputs))[_NUMBERS.get(name, slice(None))]
    given = [own.value if i in places else own.saturated() for i, own in enumerate(inputs)]
    values = bind(eqn, given)
    bound = _growth(eqn, inputs)
    bound = max(inputs[i].size for i in places) if bound is None else bound
    falls = dtype.kind == "u" and name in ("sub", "neg", "scatter-sub")
    hashing = dtype in (np.uint32, np.uint64)  # their sums and products wrap on purpose
    if not (wide or falls) and (hashing or bound <= np.iinfo(dtype).max):
        return [Number(value, None, None if hashing else bound) for value in values]
    floats = [inputs[i].estimate() if i in places else own for i, own in enumerate(given)]
    return [Number(*pair) for pair in zip(values, _on_floats(eqn, floats), strict=True)]


def _on_floats(eqn: Any, floats: list[Any]) -> list[Array]:
    name, params = eqn.primitive.name, eqn.params
    if name == "shift_left":
        return [floats[0] * jnp.exp2(floats[1])]
    if name in _SCATTERS:
        return [_SCATTERS[name](*floats, params["dimension_numbers"], mode=params["mode"])]
    if name == "dot_general":
        return bind(
            eqn, floats, preferred_element_type=None, precision=(lax.Precision.HIGHEST,) * 2
        )
    if name == "gather" and params["fill_value"] is not None:
        return bind(eqn, floats, fill_value=float(params["fill_value"]))
    return bind(eqn, floats, **{key: None for key in params if key == "out_dtype"})


def _convert(eqn: Any, number: Number, dtype: Any) -> Number:
    value, source = bind(eqn, [number.value])[0], eqn.invars[0].aval.dtype
    if not is_integer(dtype):
        if number.rough is None:
            return Number(value)
        return Number(_choose(number.fits(), value, bind(eqn, [number.rough])[0]))
    if source == np.bool_:
        return Number(value, None, 1.0)
    if not is_integer(source):
        if dtype.itemsize >= 4:
            return Number(value)
        whole = jnp.trunc(jnp.asarray(number.value, float))
        return Number(_wrapped(whole, dtype), whole)
    if number.rough is not None and dtype.itemsize > source.itemsize:
        return Number(_choose(number.fits(), value, _wrapped(number.rough, dtype)), number.rough)
    # Between signed and unsigned words, as in a hash or an index, the bits are what is meant.
    holds = dtype.itemsize >= 4 and dtype.itemsize >= source.itemsize
    holds |= number.size <= np.iinfo(dtype).max and (dtype.kind == "i" or source.kind == "u")
    if number.rough is None and holds:
        return Number(value, None, min(number.size, room(dtype)) if dtype.kind == "i" else None)
    return Number(value, number.estimate())


def _signed(dtype: Any) -> Any:
    return np.dtype(f"i{np.dtype(dtype).itemsize}")


def _wrapped(whole: Array, dtype: Any) -> Array:
    """A whole float, as the integer that it would have wrapped to."""
    span = 2.0 ** np.iinfo(dtype).bits
    nearest = whole - jnp.round(whole / span) * span
    nearest = jnp.where(nearest >= span / 2, nearest - span, nearest)
    return nearest.astype(_signed(dtype)).astype(dtype)


def _difference(first: Number, second: Number) -> Array:
    """A float with the sign of the true difference."""
    gap = first.estimate() - second.estimate()
    exact = lax.sub(first.value, second.value).astype(_signed(first.dtype)).astype(float)
    return jnp.where(jnp.abs(gap) < first.span / 4, exact, gap)


def _pick(mask: Array, first: Number, second: Number) -> Number:
    value = _choose(mask, first.value, second.value)
    return Number(value, _choose(mask, first.estimate(), second.estimate()))


def _ordered(name: str, inputs: Sequence[Number]) -> list[Number] | None:
    """Operations that depend on the true size or sign."""
    first, zero = inputs[0], Number(jnp.zeros((), inputs[0].dtype))
    larger = lambda a, b: _pick(_difference(a, b) >= 0, a, b)
    smaller = lambda a, b: _pick(_difference(a, b) <= 0, a, b)
    match name:
        case "max":
            return [larger(*inputs)]
        case "min":
            return [smaller(*inputs)]
        case "clamp":
            return [smaller(larger(inputs[1], first), inputs[2])]
        case "abs":
            return [larger(first, Number(zero.value - first.value, -first.rough))]
        case "sign":
            sign = jnp.sign(_difference(first, zero))
            return [Number(_wrapped(sign, first.dtype), sign)]
        case "div" | "rem":
            return [_divide(*inputs)[name == "rem"]]
    return None


def _divide(top: Number, bottom: Number) -> tuple[Number, Number]:
    """The quotient toward zero and the remainder, exact while `top` is below about 2**52."""
    dtype, ratio = top.dtype, top.estimate() / bottom.estimate()
    # The float's quotient leaves a remainder small enough to be divided as an integer.
    guess = _wrapped(jnp.trunc(ratio), dtype)
    left = (top.value - guess * bottom.value).astype(_signed(dtype))
    divisor = jnp.asarray(bottom.value).astype(_signed(dtype))
    more, left = jnp.divmod(left, divisor)
    overshot = (left != 0) & (ratio < 0)  # divmod rounds down
    small = jnp.abs(bottom.estimate()) < bottom.span / 2
    quotient = jnp.where(small, guess + (more + overshot).astype(dtype), guess)
    rest = top.value - quotient * bottom.value
    rough = jnp.where(
        small, rest.astype(_signed(dtype)), jnp.fmod(top.estimate(), bottom.estimate())
    )
    return Number(quotient, jnp.trunc(ratio)), Number(rest, rough)
