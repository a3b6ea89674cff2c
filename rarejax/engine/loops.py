"""Loops in the form that each back end runs well.

An accelerator has to ask the host at every turn of a loop whose length is traced, so there the
lengths are fixed when the loop is compiled. A CPU does not mind, and one compilation serves every
length. But it spends 50 ns on each operation of a loop's body, however few the lanes.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from rarejax.core.checks import is_key
from rarejax.core.tracing import jaxprs
from rarejax.engine.scalarize import ELEMENTWISE
from rarejax.engine.serving.hardware import accelerated

T = TypeVar("T")
_FUSES_ITSELF = tuple(map(int, jaxlib.__version__.split(".")[:2])) >= (0, 12)
_FEW_LANES = 512  # above which an operation outlasts the cost of starting it
# What XLA's emitter of whole loops is known to take. It has no scatter, sort or callback.
_MOVES = "broadcast_in_dim concatenate dynamic_slice gather reshape slice squeeze stack unstack"
_OTHERS = "bitcast_convert_type cond iota name optimization_barrier while xla_metadata_value"
_FUSIBLE = ELEMENTWISE | jaxprs.CALLS | {*_MOVES.split(), *_OTHERS.split()}
_TOTALS = ("reduce_max", "reduce_or", "reduce_sum")  # of a vector. Others may go to a library
COPIES_ON_WRITE = jaxlib.__version__ == "0.11.1"
"""Whether each write of a native loop copies the whole array (jax-ml/jax#40101)."""
_fusing = jax.make_user_context(False)


@jax.tree_util.register_static
class Fixed(int):
    """A number that is part of a pytree's structure, and so is known while compiling."""


def length(count: int) -> Any:
    """The length of a loop, for a field of a sampler."""
    return Fixed(count) if accelerated() else np.int32(count)


def computed_once(one: Any, compute: Callable[[Any], T]) -> T:
    """`compute(0)` in a loop of one turn, so that XLA does not repeat it for each use.

    `one` is `length(1)`, and must come from outside the compiled code.
    """
    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(compute, np.int32(0)))
    result: T = jax.lax.fori_loop(0, one, lambda index, _: compute(index), empty)
    return result


def fusing() -> contextlib.AbstractContextManager[None]:
    """Let `fused` act on what is traced in a block. That code must be for a CPU, and not mapped."""
    return _fusing(not _FUSES_ITSELF)


def fuses(lanes: int) -> bool:
    """Whether `fused` tries to, for so many lanes."""
    return _fusing.value and lanes <= _FEW_LANES


def _is_fusible(eqn: Any) -> bool:
    if (name := eqn.primitive.name) in _TOTALS:
        return eqn.invars[0].aval.ndim <= 1 and fuses(eqn.invars[0].aval.size)
    return name in _FUSIBLE or name in ("dynamic_update_slice", "scan") and not COPIES_ON_WRITE


def fused(loop: Callable[[], T], lanes: int) -> T:
    """`loop()`, as one native function if the lanes are few and its operations allow that."""
    if not fuses(lanes):
        return loop()
    closed, shapes = jax.make_jaxpr(loop, return_shape=True)()
    run = functools.partial(jax.core.eval_jaxpr, closed.jaxpr)
    fusible = all(map(_is_fusible, jaxprs.Code.of(closed)[0].operations()))
    if fusible and all(own.aval.size for own in closed.jaxpr.constvars):
        results = _native(run, closed.consts)
    else:
        results = run(closed.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _native(run: Callable[[list[Any]], list[Any]], inputs: list[Any]) -> list[Any]:
    """XLA aborts the process if it has simplified away every use of one of such a function's
    arguments. So the function also gives a sum that touches them all, which a barrier keeps."""

    def call(inputs: list[Any]) -> tuple[list[Any], Any]:
        arrays = (jax.random.key_data(x) if is_key(x) else x for x in inputs)
        return run(inputs), sum((x.ravel()[0] != 0).astype(np.int32) for x in arrays)

    marked = set_xla_metadata(jax.jit(call)(inputs), xla_cpu_small_call="true", inlineable="false")
    return jax.lax.optimization_barrier(marked)[0]
