"""Walk through a jaxpr, and tell two of them apart."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

Value = TypeVar("Value")
CALLS = frozenset({"jit", "pjit", "closed_call", "checkpoint", "remat", "remat2"})
"""The primitives that only run their inner jaxpr."""
OWN_DERIVATIVES = frozenset({"custom_jvp_call", "custom_vjp_call"})
"""These do too, unless they are differentiated."""
# Rules for derivatives, which JAX wraps anew in every trace.
_THUNKS = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}


class Code(NamedTuple):
    """The parts of a jaxpr, without its constants. Those come first among the inputs."""

    inputs: Sequence[Any]
    eqns: Sequence[Any]
    outputs: Sequence[Any]

    @staticmethod
    def of(closed: Any) -> tuple["Code", list[Any]]:
        """The code and the constants of an open or a closed jaxpr."""
        jaxpr = getattr(closed, "jaxpr", closed)
        code = Code([*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars)
        return code, list(getattr(closed, "consts", ()))

    def run(
        self,
        values: Sequence[Value],
        apply: Callable[[Any, list[Value]], Sequence[Value]],
        literal: Callable[[Any], Value],
    ) -> list[Value]:
        """Evaluate on any kind of value, with `apply(equation, inputs)` for each operation."""
        known = dict(zip(self.inputs, values, strict=True))
        read = lambda atom: literal(atom) if isinstance(atom, Literal) else known[atom]
        for eqn in self.eqns:
            known.update(zip(eqn.outvars, apply(eqn, list(map(read, eqn.invars))), strict=True))
        return list(map(read, self.outputs))

    def operations(self) -> Iterator[Any]:
        """Every equation, those inside calls, branches and loops included."""
        for eqn in self.eqns:
            yield from with_inner(eqn)

    def signature(self) -> tuple[Any, ...]:
        """A hashable value that is equal for code that computes the same from the same inputs."""
        names = {var: number for number, var in enumerate(self.inputs)}

        def read(atom: Any) -> Any:
            if isinstance(atom, Literal):
                return str(atom.aval), contents(atom.val)
            return names[atom]

        lines = []
        for eqn in self.eqns:
            params = [(k, _parameter(v)) for k, v in sorted(eqn.params.items()) if k not in _THUNKS]
            lines.append((eqn.primitive.name, tuple(map(read, eqn.invars)), tuple(params)))
            names.update({var: (len(lines), i) for i, var in enumerate(eqn.outvars)})
        avals = tuple(str(var.aval) for var in self.inputs)
        return avals, tuple(lines), tuple(map(read, self.outputs))


def bind(eqn: Any, values: Sequence[Any], **changes: Any) -> list[Any]:
    """Run one equation as it was written, or with some of its parameters changed."""
    result = eqn.primitive.bind(*values, **eqn.primitive.get_bind_params(eqn.params | changes))
    return list(result) if eqn.primitive.multiple_results else [result]


def _inner(eqn: Any) -> Iterator[Any]:
    for value in eqn.params.values():
        parts = value if isinstance(value, tuple | list) else [value]
        yield from (part for part in parts if isinstance(part, Jaxpr | ClosedJaxpr))


def with_inner(eqn: Any) -> Iterator[Any]:
    """An equation, and all those inside it."""
    yield eqn
    for jaxpr in _inner(eqn):
        yield from Code.of(jaxpr)[0].operations()


def sources(eqn: Any) -> Iterator[str]:
    """The files of the functions that an equation calls."""
    for jaxpr in _inner(eqn):
        place = getattr(jaxpr, "jaxpr", jaxpr).debug_info.func_src_info or ""
        yield place.partition(" at ")[2].rpartition(":")[0]


def has_fixed_dtypes(eqn: Any) -> bool:
    """Whether an equation holds code of its own, or reads the bits of its operand."""
    name = eqn.primitive.name
    return name == "bitcast_convert_type" or "callback" in name or any(True for _ in _inner(eqn))


def has_loop(eqn: Any) -> bool:
    """Whether an equation holds a loop whose length depends on the data."""
    return any(inner.primitive.name == "while" for inner in with_inner(eqn))


def contents(array: Any) -> tuple[Any, ...]:
    """The numbers of an array, as a hashable value."""
    array = np.asarray(array)
    return array.shape, array.dtype.name, array.tobytes()


def _parameter(value: Any) -> Any:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        code, constants = Code.of(value)
        return code.signature(), tuple(map(_parameter, constants))
    if isinstance(value, tuple | list):
        return tuple(map(_parameter, value))
    if hasattr(value, "__array__") and isinstance(getattr(value, "dtype", None), np.dtype):
        return repr(value) if isinstance(value, type) else contents(value)
    try:
        hash(value)
    except TypeError:
        return repr(value)
    return value  # a callback is equal only to itself


def portable(signature: Any) -> str:
    """A signature as text that is the same in every process with this version of JAX."""
    return re.sub(r" at 0x[0-9a-f]+", "", repr(signature))
