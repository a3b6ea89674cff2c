"""Controlled models.

An environment takes an action at each step and gives a reward. A policy is a pure function
`policy(params, observation)` that returns one probability for each action. Together they are a
chain, which every estimator and the exact solver accept.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from rarejax.core import checks, choice
from rarejax.core.pytree import PyTree, assign, function_field, replaced, static_field, struct
from rarejax.core.tracing.traced import Traced, checked, complaint, spoil, trace
from rarejax.markov import noise as noises
from rarejax.markov.model import Model, as_state, conform, show
from rarejax.markov.problem import scalar

Policy = Callable[[PyTree, PyTree], Any]
ACTION = jax.ShapeDtypeStruct((), jnp.int32)


class Controlled:
    """What the learners see of an environment.

    Attributes:
        init: the state to start from.
        noise: what `move` is given, declared with `rj.noise`.
        num_actions: actions are the integers below this.
    """

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def traced(self, state: PyTree) -> "Controlled":
        """This environment with the user's functions traced, for states like this one."""
        return self

    def move(self, state: PyTree, action: Array, noise: PyTree) -> tuple[PyTree, Array]:
        """The next state, and the reward that follows the action."""
        raise NotImplementedError

    def checked_move(self, state: PyTree, action: Array, noise: PyTree) -> tuple[PyTree, Any]:
        """The next state, and whether its computation is flawed."""
        return self.move(state, action, noise)[0], False

    def observation(self, state: PyTree) -> PyTree:
        """What a policy sees of a state."""
        return state

    @property
    def enumerable(self) -> bool:
        """Whether an action has a short list of outcomes."""
        return noises.is_finite(self.noise)

    def outcomes(self, state: PyTree, action: Array) -> tuple[PyTree, Array, Array]:
        """All next states, stacked in the first axis, their rewards and their probabilities."""
        return over_support(lambda noise: self.move(state, action, noise), self.noise)

    def under(self, policy: Policy, params: PyTree = None, *, with_reward: bool = False) -> Model:
        """The chain that this environment becomes under a policy.

        If the noise is finite, the chain's own event is the mean reward in a state. Otherwise ask
        for `with_reward`: the state is then a pair (state, last reward), and the event its second.
        """
        checks.function("policy", policy)
        chain = ClosedLoop(self, policy, params)
        return _Rewarded(chain) if with_reward else chain


class OnOtherNoise(Controlled):
    """The environment `env`, whose own noise is worked out from other draws."""

    @property
    def init(self) -> PyTree:
        return self.env.init

    @property
    def num_actions(self) -> int:
        return self.env.num_actions

    def observation(self, state: PyTree) -> PyTree:
        return self.env.observation(state)


def over_support(step: Callable[[PyTree], Any], noise: PyTree) -> tuple[PyTree, Array, Array]:
    """`step` at every value of finite noise, and the probabilities of those."""
    values, chances = noises.support(noise)
    states, rewards = jax.vmap(step, axis_size=len(chances))(values)
    return states, rewards, chances


def checked_step(result: Any, state: PyTree) -> tuple[PyTree, Array]:
    """What a user's step returned, as a state like the old one and a float reward."""
    if not (isinstance(result, tuple) and len(result) == 2):
        raise TypeError(
            f"step must return a pair (next state, reward), got {type(result).__name__}"
        )
    return conform(result[0], state), scalar("the reward", result[1]).astype(float)


def trace_step(name: str, step: Any, params: PyTree, state: PyTree, *rest: PyTree) -> Any:
    """A function that gives the next state and the reward, traced."""
    return trace(
        name, step, params, state, *rest, finish=lambda new, *old: checked_step(new, old[1])
    )


def seen_shapes(env: Controlled, state: PyTree) -> PyTree:
    """The shapes and dtypes of what is observed in a state."""
    return jax.eval_shape(lambda env, state: env.observation(state), env, state)


@struct
class Env(Controlled):
    """A controlled Markov chain on any pytree of arrays.

    Args:
        init: the state to start from.
        step: `step(params, state, action, noise)` returns the next state and the reward.
        noise: what `step` is given, from `rj.noise`.
        num_actions: actions are the integers below this.
        params: any pytree. Changing its values compiles nothing.
        observe: `observe(params, state)` returns what the policy sees; by default the state.

    Example:
        >>> import jax.numpy as jnp, rarejax as rj
        >>> def step(params, jobs, accept, arrives):
        ...     jobs = jnp.where(arrives, jobs + accept, jnp.maximum(jobs - 1, 0))
        ...     return jobs, -1.0 * arrives * (1 - accept)
        >>> queue = rj.Env(0, step, rj.noise.bernoulli(0.5), num_actions=2)
        >>> round(rj.exact.average_reward(queue, rj.policies.threshold, 3.0), 6)
        -0.1
    """

    init: PyTree
    step: Callable[..., tuple[PyTree, Any]] = function_field()
    noise: PyTree
    num_actions: int = static_field()
    params: PyTree = None
    observe: Callable[[PyTree, PyTree], PyTree] | None = function_field(default=None)

    has_users_state = True

    def __post_init__(self) -> None:
        checks.function("step", self.step)
        checks.function("observe", self.observe, optional=True)
        noises.check(self.noise)
        checks.fields(self, checks.count, "num_actions")
        assign(self, init=as_state(self.init))

    def traced(self, state: PyTree) -> "Env":
        checks.held("init", self.init)
        step = trace_step("step", self.step, self.params, state, ACTION, noises.shapes(self.noise))
        return replaced(self, step=step, observe=trace("observe", self.observe, self.params, state))

    def move(self, state: PyTree, action: Array, noise: PyTree) -> tuple[PyTree, Array]:
        return checked_step(self.step(self.params, state, action, noise), state)

    def checked_move(self, state: PyTree, action: Array, noise: PyTree) -> tuple[PyTree, Any]:
        result, flawed = checked(self.step, self.params, state, action, noise)
        return checked_step(result, state)[0], flawed

    def observation(self, state: PyTree) -> PyTree:
        return state if self.observe is None else self.observe(self.params, state)


@struct
class ClosedLoop(Model):
    """An environment under a policy."""

    env: Controlled
    policy: Policy = function_field()
    params: PyTree

    @property
    def init(self) -> PyTree:
        return self.env.init

    @property
    def noise(self) -> PyTree:
        return self.env.noise, noises.uniform()

    @property
    def enumerable(self) -> bool:
        return self.env.enumerable

    @property
    def event(self) -> Any:
        return self.mean_reward if self.enumerable else None

    @property
    def level(self) -> Any:
        return self._level if hasattr(self.env, "level") else None

    def traced(self, state: PyTree) -> "ClosedLoop":
        env = self.env.traced(state)
        policy = trace(
            "policy", self.policy, self.params, seen_shapes(env, state), differentiable=True
        )
        return ClosedLoop(env, policy, self.params)

    def at(self, params: PyTree) -> "ClosedLoop":
        """The same policy with other parameters."""
        return ClosedLoop(self.env, self.policy, params)

    def _level(self, state: PyTree) -> Array:
        return self.env.level(state)

    def chances(self, state: PyTree, params: PyTree = None) -> Array:
        """The probability of each action, under the chain's own parameters or others."""
        own = self.params if params is None else params
        chances = jnp.asarray(self.policy(own, self.env.observation(state)))
        if chances.shape != (self.env.num_actions,):
            raise ValueError(
                f"the policy must return one probability for each of the {self.env.num_actions} "
                f"actions, got shape {chances.shape}"
            )
        return chances.astype(float)

    def act(self, state: PyTree, uniform: Array) -> Array:
        """An action drawn from the policy."""
        return pick_action(self.chances(state), uniform)

    def transition(self, state: PyTree, noise: PyTree) -> tuple[PyTree, Array]:
        chances = self.chances(state)
        moved, flawed = self.env.checked_move(state, pick_action(chances, noise[1]), noise[0])
        holding = spoil(_holding(chances), flawed)
        return jax.tree.map(lambda a, b: jnp.where(holding > 0, a, b), moved, state), holding

    def rewards(self, state: PyTree, noise: PyTree) -> list[Array]:
        return [self.env.move(state, self.act(state, noise[1]), noise[0])[1]]

    def outcome_weights(self, state: PyTree) -> PyTree:
        chance = getattr(self.env, "chance", lambda _: ())  # that of a rare step
        return Model.outcome_weights(self, state), chance(state)

    def table(self, state: PyTree) -> tuple[PyTree, Array, Array]:
        """`env.outcomes` for every action, which is the first axis."""
        return jax.vmap(self.env.outcomes, (None, 0))(
            state, jnp.arange(self.env.num_actions, dtype=ACTION.dtype)
        )

    def successors(self, state: PyTree) -> tuple[PyTree, Array, Array]:
        (states, _, chances), own = self.table(state), self.chances(state)
        flat = lambda x: x.reshape(-1, *x.shape[2:])
        return jax.tree.map(flat, states), flat(own[:, None] * chances), _holding(own)

    def mean_reward(self, state: PyTree) -> Array:
        """The mean reward of one step from a state."""
        _, rewards, chances = self.table(state)
        joint = self.chances(state)[:, None] * chances
        return jnp.where(joint > 0, joint * rewards, 0).sum()

    def fault(self, state: PyTree) -> str:
        chances = self.chances(jax.tree.map(jnp.asarray, state))
        if _holding(chances) > 0:
            return f"from state {show(state)}, {self.vague_fault()}"
        return (
            "the policy must return probabilities that add up to 1, but in state "
            f"{show(state)} it returns {show(chances)}"
        )

    def vague_fault(self) -> str:
        step = getattr(self.env, "step", None)
        return complaint(step) if isinstance(step, Traced) else Model.vague_fault(self)


def pick_action(chances: Array, uniform: Array) -> Array:
    """An action drawn with these probabilities."""
    return jnp.minimum(choice.choose(chances, uniform), len(chances) - 1)


def _holding(chances: Array) -> Array:
    return jnp.where(jnp.abs(choice.total(chances) - 1) < 1e-3, 1.0, jnp.nan)


@struct
class _Rewarded(Model):
    """A closed loop whose state also holds the last reward."""

    loop: ClosedLoop

    @property
    def init(self) -> PyTree:
        return self.loop.init, 0.0

    @property
    def noise(self) -> PyTree:
        return self.loop.noise

    @property
    def enumerable(self) -> bool:
        return self.loop.enumerable

    def traced(self, state: PyTree) -> "_Rewarded":
        return _Rewarded(self.loop.traced(state[0]))

    def event(self, state: PyTree) -> Array:
        """The last reward."""
        return state[1]

    def transition(self, state: PyTree, noise: PyTree) -> tuple[PyTree, Array]:
        chances = self.loop.chances(state[0])
        moved = self.loop.env.move(state[0], pick_action(chances, noise[1]), noise[0])
        return conform(moved, state), _holding(chances)

    def successors(self, state: PyTree) -> tuple[PyTree, Array, Array]:
        states, chances, holding = self.loop.successors(state[0])
        return (states, self.loop.table(state[0])[1].reshape(-1)), chances, holding

    def fault(self, state: PyTree) -> str:
        return self.loop.fault(state[0])
