"""Softmax policies: linear, any flax module, and a switched pair."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rarejax.core import checks
from rarejax.core.pytree import PyTree, function_field, static_field, struct
from rarejax.markov.env import Policy


def linear_softmax(weights: Any, features: Any) -> Array:
    """softmax(weights @ features), where `weights` has a row for each action."""
    weights, features = jnp.asarray(weights), jnp.ravel(jnp.asarray(features))
    if weights.ndim != 2 or weights.shape[1] != len(features):
        raise ValueError(
            f"params must have a row for each action and a column for each of the {len(features)} "
            f"features, got shape {weights.shape}"
        )
    return jax.nn.softmax((weights * features).sum(axis=1))


@struct
class _Flax:
    module: Any = static_field()

    def __call__(self, params: PyTree, observation: Any) -> Array:
        return jax.nn.softmax(self.module.apply(params, observation))


def _from_nnx(module: Any) -> Policy:
    from flax import errors, nnx

    graph, _, *rest = nnx.split(module, nnx.Param, ...)
    name = type(module).__name__

    def policy(params: PyTree, seen: Any) -> Array:
        try:
            return jax.nn.softmax(nnx.merge(graph, params, *rest)(seen))
        except errors.TraceContextError as error:
            raise TypeError(
                f"the NNX module {name} changes its own state when it is called, as Dropout and "
                "BatchNorm do in training, so it cannot be traced as a policy. Call module.eval() "
                "before from_flax, or leave those layers out"
            ) from error

    return policy


def from_flax(module: Any) -> Policy:
    """The softmax of the logits that a flax module gives for one observation.

    The parameters are those of `module.init(key, observation)` for a linen module, and
    `nnx.state(module, nnx.Param)` for an NNX one.
    """
    from flax import linen, nnx

    if isinstance(module, nnx.Module):
        return _from_nnx(module)
    if not isinstance(module, linen.Module):
        raise TypeError(f"module must be a flax module, got {type(module).__name__}")
    try:
        hash(module)
    except TypeError:  # it holds a list, as Sequential does
        return lambda params, seen: _Flax(module)(params, seen)
    return _Flax(module)


def network(params: PyTree, observation: Any) -> Array:
    """A softmax over a network with tanh hidden layers, for parameters from `network_params`."""
    values = jnp.ravel(observation)
    for depth, layer in enumerate(params):
        values = layer["weights"] @ (jnp.tanh(values) if depth else values) + layer["bias"]
    return jax.nn.softmax(values)


def network_params(key: Array, sizes: tuple[int, ...], scale: float = 0.1) -> PyTree:
    """Parameters for `network`, uniform in ±`scale`. `sizes` runs from inputs to actions."""
    sizes = checks.each(checks.count, "sizes", sizes)
    keys = jax.random.split(key, (len(sizes) - 1, 2))
    draw = lambda key, *shape: jax.random.uniform(key, shape, minval=-scale, maxval=scale)
    return [
        {"weights": draw(own[0], outputs, inputs), "bias": draw(own[1], outputs)}
        for own, inputs, outputs in zip(keys, sizes, sizes[1:], strict=False)
    ]


@struct
class _Switched:
    policy: Policy = function_field()
    second: Callable[[Any], Any] = function_field()

    def __call__(self, params: PyTree, observation: Any) -> Array:
        chances = [self.policy(own, observation) for own in params]
        return jnp.where(self.second(observation), chances[1], chances[0])


def switched(policy: Policy, second: Callable[[Any], Any]) -> Policy:
    """`policy` with a pair of parameters, the second of which acts where `second(observation)`."""
    checks.function("policy", policy)
    checks.function("second", second)
    return _Switched(policy, second)
