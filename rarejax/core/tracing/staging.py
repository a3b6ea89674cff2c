"""Run a function in 64 bits, also inside a `jit` or a `scan` of the user's that works in 32.

JAX traces some operations, such as `argmax` and its random generators, a second time when it lowers
the outer program. By then a block in 64 bits has long ended, and the dtypes clash. So the function
becomes one operation of its own, which turns 64 bits on again while it is lowered.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from rarejax.core import checks
from rarejax.core.precision import in_64_bits, is_64_bits
from rarejax.core.pytree import PyTree
from rarejax.core.tracing import jaxprs


@jax.custom_jvp
def without_derivative(inputs: PyTree) -> PyTree:
    """The same, but an attempt to differentiate through them is refused."""
    return inputs


@without_derivative.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "a simulation cannot be differentiated: its paths jump as the parameters move, and the "
        "derivative would miss that. Take a finite difference on one key, or use rj.learners"
    )


@functools.cache
def _operation() -> Any:
    """The JAX primitive that calls a `function` of flat lists of arrays, with 32-bit dtypes."""
    from jax.extend.core import Primitive
    from jax.interpreters import mlir

    def run(*operands: Any, function: Any, shapes: Any) -> list[Any]:
        with in_64_bits():
            return list(jax.jit(function)(*operands))

    def lower(context: Any, *operands: Any, function: Any, shapes: Any) -> Any:
        with in_64_bits():
            return mlir.lower_fun(function, multiple_results=True)(context, *operands)

    operation = Primitive("in_64_bits")
    operation.multiple_results = True
    operation.def_impl(run)
    operation.def_abstract_eval(lambda *_, function, shapes: list(shapes))
    mlir.register_lowering(operation, lower)
    return operation


def _as_one_operation(function: Callable[..., list[Any]], *operands: Any) -> list[Any]:
    @jax.custom_batching.custom_vmap
    def call(*operands: Any) -> list[Any]:
        with in_64_bits():
            shapes = tuple(jax.make_jaxpr(function)(*operands).out_avals)
        return list(_operation().bind(*operands, function=function, shapes=shapes))

    @call.def_vmap
    def call_batched(size: int, is_batched: list[bool], *operands: Any) -> Any:
        axes = tuple(0 if flag else None for flag in is_batched)
        results = _as_one_operation(jax.vmap(function, axes, axis_size=size), *operands)
        return results, [True] * len(results)

    return list(call(*operands))


def call_in_64_bits(function: Callable[[], PyTree]) -> PyTree:
    """`function()`, whose traced results must have dtypes that the caller's precision has."""
    is_staged = checks.is_traced(jnp.zeros(()))
    if is_64_bits() or not is_staged:
        with in_64_bits():
            return function()
    results: list[PyTree] = []
    is_tracer = lambda leaf: isinstance(leaf, jax.core.Tracer)

    def traced_results() -> list[Any]:
        results.append(function())
        return list(filter(is_tracer, jax.tree.leaves(results[0])))

    with in_64_bits():
        code, constants = jaxprs.Code.of(jax.make_jaxpr(traced_results)())
    fixed = [None if is_tracer(constant) else constant for constant in constants]

    def replay(*captured: Any) -> list[Any]:
        given = iter(captured)
        inputs = [next(given) if constant is None else constant for constant in fixed]
        return [jnp.asarray(x) for x in code.run(inputs, jaxprs.bind, lambda atom: atom.val)]

    captured = without_derivative(list(filter(is_tracer, constants)))
    outputs = iter(_as_one_operation(replay, *captured))
    return jax.tree.map(lambda leaf: next(outputs) if is_tracer(leaf) else leaf, results[0])
