"""Environments with a rare kind of step, whose probability is known and can be raised at will."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import checks, pytree
from rarejax.core.pytree import PyTree, assign, function_field, replaced, static_field, struct
from rarejax.core.tracing.traced import trace
from rarejax.markov import matrices
from rarejax.markov import noise as noises
from rarejax.markov.env import ACTION, Controlled, checked_step, over_support, trace_step
from rarejax.markov.finite import FiniteChain
from rarejax.markov.model import as_state
from rarejax.markov.problem import scalar, trace_number


class RareControlled(Controlled):
    """With probability ε(s) a step is rare and ignores the action; otherwise it is normal.

    Attributes:
        step_noise: what either kind of step is given.
        num_states: if the observation is an index, how many there are.
    """

    def normal(self, state: PyTree, action: Array, noise: PyTree) -> tuple[PyTree, Array]:
        """The next state and the reward of a normal step."""
        raise NotImplementedError

    def rare(self, state: PyTree, noise: PyTree) -> tuple[PyTree, Array]:
        """The next state and the reward of a rare step."""
        raise NotImplementedError

    def chance(self, state: PyTree) -> Array:
        """ε(s)."""
        raise NotImplementedError

    def either(
        self, state: PyTree, action: Array, noise: PyTree, rare: Array
    ) -> tuple[PyTree, Array]:
        """The step of the given kind."""
        pick = lambda a, b: jnp.where(rare, a, b)
        return jax.tree.map(pick, self.rare(state, noise), self.normal(state, action, noise))

    @property
    def noise(self) -> PyTree:
        return self.step_noise, noises.uniform()

    def move(self, state: PyTree, action: Array, noise: PyTree) -> tuple[PyTree, Array]:
        return self.either(state, action, noise[0], noise[1] < self.chance(state))

    @property
    def enumerable(self) -> bool:
        return noises.is_finite(self.step_noise)

    def both_outcomes(self, state: PyTree, action: Array) -> tuple[Any, Any]:
        """The outcomes of a normal step, and as many of a rare one."""
        normal = over_support(lambda noise: self.normal(state, action, noise), self.step_noise)
        return normal, over_support(lambda noise: self.rare(state, noise), self.step_noise)

    def outcomes(self, state: PyTree, action: Array) -> tuple[PyTree, Array, Array]:
        """The first half are normal, and the second half rare."""
        (normal, rare), chance = self.both_outcomes(state, action), self.chance(state)
        halves = (*normal[:2], (1 - chance) * normal[2]), (*rare[:2], chance * rare[2])
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), *halves)


@struct
class RareEnv(RareControlled):
    """Your own simulator, with a normal step, a rare step and the known chance of the rare one.

    Args:
        init: the state to start from.
        step: `step(params, state, action, noise)` returns the next state and the reward.
        rare_step: `rare_step(params, state, noise)` returns the same for a rare step.
        rare_chance: ε, as a number or as `rare_chance(params, state)`.
        step_noise: what either step is given, from `rj.noise`.
        num_actions: actions are the integers below this.
        params: any pytree. Changing its values compiles nothing.
        observe: `observe(params, state)` returns what is seen; by default the state.
        num_states: for a table of values, the number of observations, which must be indices.

    Example:
        >>> import rarejax as rj
        >>> plant = rj.RareEnv(
        ...     0, lambda p, x, a, z: (0, 1.0), lambda p, x, z: (1, -1e4), 1e-3, (), num_states=2
        ... )
        >>> print(rj.exact.values(plant, discount=0.5).value.round(3))
        [-18.002 -18.002]
    """

    init: PyTree
    step: Callable[..., tuple[PyTree, Any]] = function_field()
    rare_step: Callable[..., tuple[PyTree, Any]] = function_field()
    rare_chance: Any
    step_noise: PyTree
    num_actions: int = static_field(default=1)
    params: PyTree = None
    observe: Callable[[PyTree, PyTree], PyTree] | None = function_field(default=None)
    num_states: int | None = static_field(default=None)

    has_users_state = True

    def __post_init__(self) -> None:
        checks.fields(self, checks.function, "step", "rare_step")
        checks.function("observe", self.observe, optional=True)
        noises.check(self.step_noise)
        chance = self.rare_chance
        chance = pytree.as_function(chance) if callable(chance) else check_chance(chance)
        checks.fields(self, checks.count, "num_actions")
        assign(self, init=as_state(self.init), rare_chance=chance)

    def traced(self, state: PyTree) -> "RareEnv":
        checks.held("init", self.init)
        given, chance = (self.params, state), self.rare_chance
        noise = noises.shapes(self.step_noise)
        return replaced(
            self,
            step=trace_step("step", self.step, *given, ACTION, noise),
            rare_step=trace_step("rare_step", self.rare_step, *given, noise),
            rare_chance=trace_number("rare_chance", chance, *given) if callable(chance) else chance,
            observe=trace("observe", self.observe, *given),
        )

    def normal(self, state: PyTree, action: Array, noise: PyTree) -> tuple[PyTree, Array]:
        return checked_step(self.step(self.params, state, action, noise), state)

    def rare(self, state: PyTree, noise: PyTree) -> tuple[PyTree, Array]:
        return checked_step(self.rare_step(self.params, state, noise), state)

    def chance(self, state: PyTree) -> Array:
        own = self.rare_chance
        own = own(self.params, state) if callable(own) else own
        return scalar("rare_chance", own).astype(float)

    def observation(self, state: PyTree) -> PyTree:
        return state if self.observe is None else self.observe(self.params, state)


def check_chance(chance: Any) -> Any:
    """Refuse an ε outside [0, 1]."""
    return checks.real("rare_chance (ε)", chance, least=0, most=1)


@struct
class FiniteRareEnv(RareControlled):
    """A chain with rewards and rare steps, given by matrices. The state is the row, from 0.

    Args:
        normal_chances: F, the transition matrix of a normal step.
        rare_chances: G, that of a rare step.
        rare_chance: ε, as one number or one for each state.
        rewards: the reward of going from each state to each other.
    """

    normal_chances: Any
    rare_chances: Any
    rare_chance: Any
    rewards: Any
    _both: Any = dataclasses.field(default=None, init=False, repr=False)
    """A chain whose first rows are F's and whose last are G's."""

    init = np.int32(0)
    step_noise = noises.uniform()
    num_actions = 1

    def __post_init__(self) -> None:
        assign(self, rewards=checks.real("rewards", matrices.aligned("rewards", self.rewards)))
        shape = (len(np.atleast_1d(self.rewards)),) * 2
        for name in ("normal_chances", "rare_chances"):
            own = matrices.chances(getattr(self, name), name).toarray()
            if own.shape != shape or self.rewards.shape != shape:
                raise ValueError(f"{name} and rewards must be square matrices of one size")
            assign(self, **{name: own})
        chance = check_chance(self.rare_chance)
        if np.shape(chance) not in ((), shape[:1]):
            raise ValueError(f"rare_chance must be one number or {shape[0]}, got {chance}")
        assign(self, rare_chance=chance + np.zeros(shape[0]))
        both = np.pad(np.vstack([self.normal_chances, self.rare_chances]), [(0, 0), (0, shape[0])])
        assign(self, _both=FiniteChain.from_transition_matrix(both))

    @property
    def num_states(self) -> int:
        """The size of the matrices."""
        return len(self.rewards)

    @property
    def enumerable(self) -> bool:
        return True

    def normal(self, state: Array, action: Array, noise: Array) -> tuple[Array, Array]:
        return self.either(state, action, noise, False)

    def rare(self, state: Array, noise: Array) -> tuple[Array, Array]:
        return self.either(state, state, noise, True)

    def either(self, state: Array, action: Array, noise: Array, rare: Any) -> tuple[Array, Array]:
        moved, _ = self._both.transition(state + rare * self.num_states, noise)
        return moved.astype(state.dtype), _entry(self.rewards, state * self.num_states + moved)

    def chance(self, state: Array) -> Array:
        return _entry(self.rare_chance, state)

    def both_outcomes(self, state: Array, action: Array) -> tuple[Any, Any]:
        own = jnp.arange(self.num_states, dtype=state.dtype), jnp.asarray(self.rewards)[state]
        normal, rare = (jnp.asarray(x)[state] for x in (self.normal_chances, self.rare_chances))
        return (*own, normal), (*own, rare)


def _entry(table: Any, index: Array) -> Array:
    return jnp.ravel(jnp.asarray(table)).at[index].get(mode="clip", wrap_negative_indices=False)


def only_action(params: PyTree, observation: PyTree) -> Array:
    """The policy of an environment with one action."""
    return jnp.ones(1)


def own_policy(env: Any, policy: Any) -> Any:
    """The given policy, or the environment's own, or the only one there is."""
    if not isinstance(env, RareControlled):
        raise TypeError(
            f"env must be a RareEnv, or one of rj.models with rare steps, got {type(env).__name__}"
        )
    policy = policy or getattr(env, "policy", only_action if env.num_actions == 1 else None)
    if policy is None:
        raise ValueError(f"the environment has {env.num_actions} actions, so give policy")
    return policy


def steps_to_fade(discount: float, share: float) -> int:
    """The steps after which a reward counts for at most `share` of its size."""
    return math.ceil(math.log(share) / math.log(max(discount, share)))


def check_discount(discount: Any, env: Any) -> float:
    """The given γ, or the environment's own."""
    discount = getattr(env, "discount", None) if discount is None else discount
    if discount is None or not 0 <= checks.real("discount", discount) < 1:
        raise ValueError(f"discount (γ) must lie in [0, 1), got {discount}")
    return float(discount)
