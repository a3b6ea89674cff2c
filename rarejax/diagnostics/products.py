"""Tell from its trace alone that a model gives the same in 32 bits as in 64.

That holds if its state is whole numbers, and its floats are only ever multiplied, divided and
chosen among. Nothing can then cancel or tie, and factors of moderate size cannot overflow. Most
queues and reactions are of this kind, and are spared the comparison in `arithmetic.py`.
"""

import itertools
import math
from typing import Any

import jax
import numpy as np

from rarejax.core.precision import in_64_bits
from rarejax.core.pytree import PyTree, shapes_of, static_field, struct
from rarejax.core.tracing import jaxprs
from rarejax.core.tracing.integers import MOVES
from rarejax.core.tracing.replay import FLAW
from rarejax.markov import noise
from rarejax.markov.model import Model, shaped

# The reach of a value bounds the size of its logarithm to base 2. It is infinite for one that 32
# bits may get wrong.
_OF_A_PARAMETER = 24  # the most that is allowed, so parameters lie between 6e-8 and 2e7
# A traced parameter is taken to lie between 1e-18 and 1e18. A product of two is then out of range.
_OF_A_TRACED_PARAMETER = 60
_OF_AN_INTEGER = 31  # that of any int32
_OF_FLOAT32 = 120  # a little within its range, which is 126
_KEEP_THE_SIZE = MOVES | {"abs", "neg", "min", "max", "name", "convert_element_type"}


def _is_float(atom: Any) -> bool:
    return bool(jax.dtypes.issubdtype(atom.aval.dtype, np.floating))


def _reach_of_numbers(numbers: Any) -> float:
    if not isinstance(getattr(numbers, "dtype", np.dtype(float)), np.dtype):  # a key
        return math.inf
    sizes = np.abs(np.asarray(numbers), dtype=float)
    if np.asarray(numbers).dtype.kind in "biu":
        return 0 if sizes.max(initial=0) < 2**_OF_AN_INTEGER else math.inf
    return float(np.abs(np.log2(sizes[(sizes > 0) & (sizes < np.inf)])).max(initial=0))


def _reach_of_results(eqn: Any, reaches: list[float]) -> list[float]:
    name, most = eqn.primitive.name, max(reaches, default=0)
    takes_floats, gives_floats = (any(map(_is_float, x)) for x in (eqn.invars, eqn.outvars))
    if name in jaxprs.CALLS:
        return _reach_of_outputs(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], reaches)
    if eqn.params.get("name") == FLAW:  # if it fires, the question goes on in 64 bits
        most = 0
    elif jaxprs.has_fixed_dtypes(eqn) or takes_floats and not gives_floats:
        most = math.inf
    elif gives_floats and not takes_floats:
        most += _OF_AN_INTEGER * any(x.aval.dtype != bool for x in eqn.invars)
    elif takes_floats and name not in _KEEP_THE_SIZE:
        most = sum(reaches) if name in ("mul", "div") else math.inf
    return [most if most < _OF_FLOAT32 else math.inf] * len(eqn.outvars)


def _reach_of_outputs(closed: Any, inputs: list[float]) -> list[float]:
    code, constants = jaxprs.Code.of(closed)
    inputs = [*map(_reach_of_numbers, constants), *inputs]
    return code.run(inputs, _reach_of_results, lambda atom: _reach_of_numbers(atom.val))


@struct
class _Reaches:
    by_parameter: tuple[int, ...] = static_field()


def _has_only_products(model: Model, functions: PyTree, reaches: _Reaches) -> np.ndarray:
    """An array of one entry for yes, and of none for no. As a shape, `shapes_of` can cache it."""

    def step(numbers: PyTree, state: PyTree, index: Any, draws: PyTree) -> PyTree:
        model, functions = numbers
        moved = model.successor(state, index) if model.sparse else model.successors(state)[0]
        values = [function(state) for function in functions]
        return moved, model.outcome_weights(state), values, model.rewards(state, draws)

    numbers, state = (model, functions), shaped(model.init)
    closed = jax.make_jaxpr(step)(numbers, state, np.int32(0), noise.shapes(model.noise))
    pairs = itertools.zip_longest(closed.jaxpr.invars, reaches.by_parameter, fillvalue=math.inf)
    inputs: list[float] = [reach if _is_float(atom) else 0 for atom, reach in pairs]
    return np.zeros(int(max(_reach_of_outputs(closed, inputs)) < _OF_FLOAT32))


def cannot_differ(model: Model, functions: PyTree) -> bool:
    """For a model and some functions of its state that are traced in 64 bits."""
    if not (model.sparse or model.enumerable):
        return False
    reaches = []
    for parameter in jax.tree.leaves((model, functions)):
        is_traced = isinstance(parameter, jax.core.Tracer)
        if not is_traced and _reach_of_numbers(parameter) > _OF_A_PARAMETER:
            return False
        reaches.append(_OF_A_TRACED_PARAMETER if is_traced else _OF_A_PARAMETER)
    with in_64_bits():
        return bool(shapes_of(_has_only_products, model, functions, _Reaches(tuple(reaches))).size)
