"""Run a traced program so that its integers do not wrap and its loops end.

In 64 bits all its floats are float64, also those that come from an array of float32 which the
function has captured. A result that cannot be put right is flagged as flawed, which the
caller turns into NaN.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core import division
from rarejax.core.precision import is_64_bits, widen
from rarejax.core.tracing import integers, jaxprs
from rarejax.core.tracing.integers import Number
from rarejax.core.tracing.jaxprs import Code

FLAW = "flaw"
"""Marks a check in a jaxpr, so that it is not taken for an influence on the result."""
LONGEST_LOOP = 100_000
"""A step that turns more often than this would take hours to run a million times."""


class Replay:
    """One evaluation. `flawed` stays a Python False where nothing can go wrong."""

    def __init__(self, differentiable: bool = False) -> None:
        self._calls = jaxprs.CALLS | (set() if differentiable else jaxprs.OWN_DERIVATIVES)
        self._mends_division = division.rounds_badly() and not (differentiable or is_64_bits())
        self.flawed: Any = False
        self._active: Any = True  # under vmap, a branch runs even for lanes that did not take it

    def run(self, code: Code, inputs: Sequence[Number]) -> list[Number]:
        """The outputs of `code`, whose constants come first among the inputs."""
        literal = lambda atom: Number.constant(atom.val, atom.aval.dtype)
        if not is_64_bits():
            return code.run(inputs, self.apply, literal)
        apply = lambda eqn, given: list(map(_in_float64, self.apply(_for_float64(eqn), given)))
        return code.run(list(map(_in_float64, inputs)), apply, lambda x: _in_float64(literal(x)))

    def settle(self, number: Number) -> Any:
        """A plain array, and a flaw if it does not hold the true value."""
        if number.rough is not None:
            self._note(~number.fits())
        return number.saturated()

    def result(self, number: Number) -> Any:
        """`settle`, for a value that may be the next call's input, and so needs its margin."""
        value, dtype = self.settle(number), number.dtype
        if integers.is_integer(dtype) and (room := integers.room(dtype)) < np.iinfo(dtype).max:
            may_exceed = number.rough is not None or number.size > room
            if may_exceed:
                self._note((value > room) | (value < -room))
        return value

    def apply(self, eqn: Any, inputs: list[Number]) -> list[Number]:
        """One equation."""
        name = eqn.primitive.name
        if name in self._calls and self.enters(eqn):
            return self._call(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], inputs)
        if name == "cond" and not eqn.params.get("branches_platforms"):
            return self._cond(eqn, inputs)
        if name in ("while", "scan"):
            return (self._while if name == "while" else self._scan)(eqn, inputs)
        if name == "div" and self._mends_division and inputs[0].dtype == np.float32:
            return [Number(division.divide(inputs[0].value, inputs[1].value))]
        if is_64_bits() and jaxprs.has_fixed_dtypes(eqn):
            inputs = [
                Number(jnp.float32(number.value)) if atom.aval.dtype == np.float32 else number
                for number, atom in zip(inputs, eqn.invars, strict=True)
            ]
        if (results := integers.apply(eqn, inputs)) is not None:
            return results
        indexes = name in ("gather", "dynamic_slice", "dynamic_update_slice", "select_n")
        plain = Number.saturated if indexes or name.startswith("scatter") else self.settle
        return [Number(x) for x in jaxprs.bind(eqn, list(map(plain, inputs)))]

    def enters(self, call: Any) -> bool:
        """Whether to look inside a call. The samplers of `jax.random` wrap on purpose."""
        return not any("jax/_src/random" in own.replace("\\", "/") for own in jaxprs.sources(call))

    def _note(self, flawed: Any) -> None:
        self.flawed = self.flawed | jnp.any(flawed)

    def _call(self, closed: Any, inputs: Sequence[Number]) -> list[Number]:
        code, constants = Code.of(closed)
        pairs = zip(constants, code.inputs, strict=False)
        return self.run(code, [*(Number.constant(x, var.aval.dtype) for x, var in pairs), *inputs])

    def _inside(self, closed: Any, inputs: Sequence[Number], active: Any) -> tuple[Any, Array]:
        """A branch or a loop's body: its outputs in one fixed form, and its own flaw."""
        outer = self.flawed, self._active
        self.flawed, self._active = False, active
        outputs, flaw = _packed(self._call(closed, inputs)), jnp.asarray(self.flawed)
        self.flawed, self._active = outer
        return outputs, flaw

    def _cond(self, eqn: Any, inputs: list[Number]) -> list[Number]:
        index, branches = inputs[0].saturated(), eqn.params["branches"]

        def branch(number: int) -> Callable[[], Any]:
            return lambda: self._inside(branches[number], inputs[1:], active(number))

        active = lambda number: self._active & (index == number)
        outputs, flaw = lax.switch(index, [branch(i) for i in range(len(branches))])
        self._note(flaw)
        return _unpacked(outputs)

    def _while(self, eqn: Any, inputs: list[Number]) -> list[Number]:
        tests, steps = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
        for_test, for_step = inputs[:tests], inputs[tests : tests + steps]
        active = self._active

        def goes_on(values: Any) -> Array:
            given = [*for_test, *_unpacked(values)]
            return active & self._inside(eqn.params["cond_jaxpr"], given, active)[0][0][0]

        def step(carry: Any) -> Any:
            values, going, turns, flaw = carry
            given = [*for_step, *_unpacked(values)]
            values, own = self._inside(eqn.params["body_jaxpr"], given, going)
            return values, goes_on(values), turns + 1, flaw | own

        first = _packed(inputs[tests + steps :])
        start = first, goes_on(first), np.int32(0), np.False_
        unfinished = lambda carry: carry[1] & (carry[2] < LONGEST_LOOP)
        values, going, _, flaw = lax.while_loop(unfinished, step, start)
        self._note(flaw)
        self._note(going)
        return _unpacked(values)

    def _scan(self, eqn: Any, inputs: list[Number]) -> list[Number]:
        params = eqn.params
        if "ft_in" in params:  # from jax 0.11
            fixed, carried = (len(list(part)) for part in list(params["ft_in"].unpack())[:2])
        else:
            fixed, carried = params["num_consts"], params["num_carry"]

        def step(values: Any, rows: Any) -> Any:
            given = [*inputs[:fixed], *_unpacked(values), *_unpacked(rows)]
            outputs, flaw = self._inside(params["jaxpr"], given, self._active)
            return outputs[:carried], (outputs[carried:], flaw)

        first, rows = _packed(inputs[fixed:][:carried]), _packed(inputs[fixed:][carried:])
        options = {name: params[name] for name in ("length", "reverse", "unroll")}
        last, (rows, flaws) = lax.scan(step, first, rows, **options)
        self._note(flaws)
        return _unpacked([*last, *rows])


def _in_float64(number: Number) -> Number:
    narrow = getattr(number.value, "dtype", object) == np.float32
    return Number(widen(number.value)) if narrow else number


def _for_float64(eqn: Any) -> Any:
    """The same operation with a result in float64, if it asks for one in float32."""
    asks = lambda value: isinstance(value, np.dtype) and value == np.float32
    changes = {name: np.dtype(np.float64) for name, value in eqn.params.items() if asks(value)}
    changes_it = changes and not jaxprs.has_fixed_dtypes(eqn)
    return eqn.replace(params=eqn.params | changes) if changes_it else eqn


def _packed(numbers: Sequence[Number]) -> list[tuple[Any, Any]]:
    watched = lambda dtype: integers.is_integer(dtype) and dtype not in (np.uint32, np.uint64)
    return [
        (jnp.asarray(own.value), own.estimate() if watched(own.dtype) else None) for own in numbers
    ]


def _unpacked(pairs: Sequence[tuple[Any, Any]]) -> list[Number]:
    return [Number(*pair) for pair in pairs]
