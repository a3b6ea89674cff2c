"""A finite environment written out: every outcome of every action in every state, in float64."""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from rarejax.core.precision import in_64_bits, widen
from rarejax.core.pytree import PyTree, struct
from rarejax.core.rows import at
from rarejax.exact.graph import MAX_STATES, as_keys, explore, for_all, padding
from rarejax.markov.env import ClosedLoop, Controlled, Policy
from rarejax.markov.model import Model


@struct
class _Support(Model):
    """The moves that some policy of a batch takes, or would take after a small change."""

    loop: ClosedLoop

    @property
    def init(self) -> PyTree:
        return self.loop.init

    @property
    def enumerable(self) -> bool:
        return self.loop.enumerable

    def traced(self, state: PyTree) -> "_Support":
        first = self.loop.at(at(self.loop.params, 0))
        return _Support(first.traced(state).at(self.loop.params))

    def successors(self, state: PyTree) -> tuple[PyTree, Array, Array]:
        def used(params: PyTree) -> Array:
            if not jax.tree.leaves(params):
                return self.loop.chances(state) != 0
            flat, unravel = ravel_pytree(params)
            tangent = jnp.sqrt(jnp.arange(2, len(flat) + 2, dtype=flat.dtype))
            own, slope = jax.jvp(
                lambda x: self.loop.chances(state, unravel(x)), (flat,), (tangent,)
            )
            return (own != 0) | (slope != 0)

        batched = bool(jax.tree.leaves(self.loop.params))
        taken = jax.vmap(used)(self.loop.params).any(axis=0) if batched else used(None)
        states, _, chances = self.loop.table(state)
        flat = lambda x: x.reshape(-1, *x.shape[2:])
        return jax.tree.map(flat, states), flat(taken[:, None] * chances), jnp.ones(())

    def fault(self, state: PyTree) -> str:
        return f"a probability of the environment is negative or NaN in state {state}"


@jax.jit
def _pull_back(loop: ClosedLoop, states: PyTree, weights: Array) -> PyTree:
    chances = lambda params: jax.vmap(loop.chances, (0, None))(states, params)
    return jax.grad(lambda params: (weights * chances(params)).sum())(loop.params)


def as_floats(params: PyTree) -> PyTree:
    """Parameters as float64 arrays on the host. Nested lists of plain numbers become one array."""
    if type(params) in (list, tuple) and params and _only_numbers(params):
        with contextlib.suppress(ValueError):  # a ragged nest is a pytree
            params = np.array(params, float)
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), params)


def _only_numbers(nest: Any) -> bool:
    if type(nest) in (list, tuple):
        return all(map(_only_numbers, nest))
    return isinstance(nest, int | float)


class Tables(NamedTuple):
    """Arrays are indexed by state, action and outcome. State 0 is the initial one."""

    env: Controlled
    policy: Policy
    states: PyTree
    targets: np.ndarray
    rewards: np.ndarray
    chances: np.ndarray

    @staticmethod
    def of(
        env: Controlled, policy: Policy, batch: PyTree, max_states: int = MAX_STATES
    ) -> "Tables":
        """List what the policy can reach under any parameters of `batch`, stacked in axis 0."""
        check_env(env)
        graph = explore(_Support(ClosedLoop(env, policy, batch)), max_states=max_states)
        env, policy, size = graph.model.loop.env, graph.model.loop.policy, len(graph.holding)
        with in_64_bits():
            moved, rewards, chances = for_all(ClosedLoop(env, policy, None).table, graph.states)
        index = {key: i for i, key in enumerate(_keys(graph.states, size))}
        # An outcome that is not listed is one that no policy of the batch takes.
        targets = np.array([index.get(key, -1) for key in _keys(moved, chances.size)])
        targets = targets.reshape(chances.shape)
        chances = np.where(targets < 0, 0, chances)
        rewards = np.where(chances > 0, rewards, 0)
        return Tables(env, policy, graph.states, np.maximum(targets, 0), rewards, chances)

    def actions(self, params: PyTree) -> np.ndarray:
        """The policy's probabilities, by state and action."""
        loop = ClosedLoop(self.env, self.policy, params)
        with in_64_bits():
            own = for_all(widen(loop).chances, self.states)
            wrong = ~((own >= 0).all(axis=1) & (np.abs(own.sum(axis=1) - 1) < 1e-3))
            if wrong.any():
                raise ValueError(loop.fault(at(self.states, wrong.argmax())))
        return own / own.sum(axis=1, keepdims=True)

    def chain(self, actions: np.ndarray) -> tuple[Any, np.ndarray]:
        """The sparse transition matrix and the mean rewards under some action probabilities."""
        from scipy import sparse

        joint = actions[:, :, None] * self.chances
        rows, used = np.nonzero(joint)[0], joint != 0
        matrix = sparse.csr_array((joint[used], (rows, self.targets[used])), (len(joint),) * 2)
        rewards = (joint * np.where(used, self.rewards, 0)).sum(axis=(1, 2))
        if not np.isfinite(rewards).all():
            raise ValueError("the reward must be finite, but it is NaN or infinite in some state")
        return matrix, rewards

    def action_values(self, later: np.ndarray) -> np.ndarray:
        """Q by state and action, where `later` is what arriving in each state is worth."""
        return (self.chances * (self.rewards + later[self.targets])).sum(axis=2)

    def pull_back(self, params: PyTree, weights: np.ndarray) -> PyTree:
        """The sum of `weights` × ∇π over states and actions."""
        with in_64_bits():
            loop, rows = widen(ClosedLoop(self.env, self.policy, params)), padding(len(weights))
            weights = weights[rows] * (rows == np.arange(len(rows)))[:, None]
            return jax.device_get(_pull_back(loop, at(self.states, rows), weights))


def check_env(env: Any) -> None:
    """Refuse what is not an environment."""
    if not isinstance(env, Controlled):
        raise TypeError(
            f"env must be an Env, or a controlled model of rj.models, got {type(env).__name__}"
        )


def _keys(states: PyTree, count: int) -> list[bytes]:
    parts = [leaf.reshape(count, -1).astype(float) + 0.0 for leaf in jax.tree.leaves(states)]
    return as_keys(np.hstack(parts))
