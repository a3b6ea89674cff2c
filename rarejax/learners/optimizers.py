"""An optax optimiser for the learners. It is given a gradient, and the value if it wants that."""

from typing import Any

import jax
import jax.numpy as jnp

from rarejax.core.pytree import PyTree
from rarejax.core.tracing.traced import trace
from rarejax.markov.model import shaped

_EXACT_ONLY = {"lbfgs": "L-BFGS", "linesearch": "a line search"}
"""Parts of the names of optax's states, and what they belong to."""


def _kinds(state: Any) -> list[str]:
    """The lower-case names of the types of every node of a state."""
    children = jax.tree.leaves(state, is_leaf=lambda node: node is not state)
    below = [kind for own in children if own is not state for kind in _kinds(own)]
    return [type(state).__name__.lower(), *below]


def with_value(optimizer: Any, params: PyTree) -> Any:
    """Its update, as a function of the gradient, its state, the parameters and the value.

    Refuses what is not an optax optimiser, or cannot work on noisy gradients.
    """
    import optax

    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must come from optax, such as optax.adam(0.01), got {optimizer!r}"
        )
    kinds = " ".join(_kinds(jax.eval_shape(optimizer.init, shaped(params))))
    if name := next((name for part, name in _EXACT_ONLY.items() if part in kinds), ""):
        raise ValueError(
            f"optimizer uses {name}, which needs exact gradients and values, and those of a "
            "simulation are noisy. Use optax.adam, or rj.learners.conjpomdp for a line search"
        )
    own = optax.with_extra_args_support(optimizer)

    def update(gradient: PyTree, state: Any, params: PyTree, value: Any) -> Any:
        try:
            return own.update(gradient, state, params, value=value)
        except TypeError as error:
            if "required keyword" not in str(error):
                raise
            raise ValueError(
                f"optimizer needs more than the gradient and the value that it is given: {error}"
            ) from error

    return update


def uses_value(optimizer: Any, params: PyTree) -> bool:
    """Whether its update reads the value."""
    params, update = shaped(params), with_value(optimizer, params)
    state = jax.eval_shape(optimizer.init, params)
    code = jax.make_jaxpr(update)(params, state, params, jnp.zeros(())).jaxpr
    read = [*code.outvars, *(own for eqn in code.eqns for own in eqn.invars)]
    return any(own is code.invars[-1] for own in read)


def traced_optimizer(optimizer: Any, params: PyTree) -> tuple[Any, Any]:
    """Its `init`, and its update `with_value`, for one run's parameters."""
    params, update = shaped(params), with_value(optimizer, params)
    init = trace("the optimizer", optimizer.init, params)
    state = jax.eval_shape(lambda params: init(params), params)
    return init, trace("the optimizer", update, params, state, params, shaped(jnp.zeros(())))
