"""The puck worlds of Baxter, Bartlett and Weaver, sections 5.2 and 5.4.

A disk of radius 1 and mass 1 moves in a square of side 100. Each action pushes it along one of the
four diagonals for 0.1 s, which is simulated in ten parts. The first episode has a random length,
so that chains in lockstep do not all start again at once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import checks
from rarejax.core.pytree import PyTree, assign, struct
from rarejax.markov import noise as noises
from rarejax.markov.env import Controlled
from rarejax.policies.networks import network, network_params, switched

_TICK = 0.01  # seconds, as in the paper


class PuckState(NamedTuple):
    """Each of the first three is a vector (x, y)."""

    position: Any
    velocity: Any
    target: Any
    remaining: Any
    """The decisions left in the episode; negative before the first one."""


class _World(Controlled):
    init = PuckState(np.full(2, 50.0), np.zeros(2), np.full(2, 50.0), np.int32(-1))
    num_actions = 4

    def __post_init__(self) -> None:
        assign(self, thrust=checks.rate("thrust", self.thrust), drag=checks.rate("drag", self.drag))
        checks.fields(self, checks.real, "restitution", least=0, most=1)

    def _slide(self, state: PuckState, action: Array) -> PuckState:
        push = self.thrust * (2.0 * jnp.stack([action & 1, action >> 1]) - 1)

        def tick(_: Array, carry: Any) -> Any:
            position, velocity = (jnp.stack(pair) for pair in carry)
            force = push - self.drag * jnp.sqrt((velocity**2).sum()) * velocity
            velocity += _TICK * (force + self._pull(position))
            position += _TICK * velocity
            inside = jnp.clip(position, 1, 99)
            return tuple(inside), tuple(
                jnp.where(inside == position, 1, -self.restitution) * velocity
            )

        end = jax.lax.fori_loop(0, 10, tick, (tuple(state.position), tuple(state.velocity)))
        return state._replace(position=jnp.stack(end[0]), velocity=jnp.stack(end[1]))

    def _pull(self, position: Array) -> Any:
        return 0.0

    def _next(self, moved: PuckState, fresh: PuckState, uniform: Array) -> PuckState:
        length = jnp.where(moved.remaining < 0, uniform * fresh.remaining, fresh.remaining - 1)
        pick = lambda new, old: jnp.where(moved.remaining <= 0, new, old).astype(old.dtype)
        going = moved._replace(remaining=moved.remaining - 1)
        return jax.tree.map(pick, fresh._replace(remaining=length), going)


@struct
class Puck(_World):
    """Steer a puck to a target, for a reward of minus the distance. Both move every 30 s.

    Args:
        thrust: the force along each axis.
        drag: the force of the air, over the speed squared.
        restitution: the share of its speed that the puck keeps when it hits a wall.
    """

    thrust: float = 5.0
    drag: float = 0.005
    restitution: float = 0.9

    noise = noises.uniform(7)
    policy = staticmethod(network)

    def move(self, state: PuckState, action: Array, noise: Array) -> tuple[PuckState, Array]:
        fresh = PuckState(1 + 98 * noise[:2], 20 * noise[2:4] - 10, 1 + 98 * noise[4:6], 300)
        state = self._next(self._slide(state, action), fresh, noise[6])
        return state, -jnp.sqrt(((state.position - state.target) ** 2).sum())

    def observation(self, state: PuckState) -> Array:
        offset = (state.position - state.target) / 50
        return jnp.concatenate([state.position / 50 - 1, state.velocity / 10, offset])

    def initial_params(self, key: Array) -> PyTree:
        """The paper's start for `policy`, a network with eight hidden units."""
        return network_params(key, (6, 8, 4))


def _on_the_plateau(observation: Array) -> Array:
    return observation[1] > 0.5


@struct
class Mountain(_World):
    """Swing a puck out of a valley onto the northern plateau, which pays 100 - speed².

    The ground is 15 high except for 25 < y < 75. The puck is put back at the bottom every 120 s.

    Args:
        thrust: the force along each axis, too little to drive straight up.
        drag: the force of the air, over the speed squared.
        restitution: the share of its speed that the puck keeps when it hits a wall.
        gravity: the acceleration of free fall.
    """

    thrust: float = 3.0
    drag: float = 0.001
    restitution: float = 0.9
    gravity: float = 10.0

    noise = noises.uniform(2)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.fields(self, checks.rate, "gravity")

    @property
    def policy(self) -> Any:
        """One network for the northern plateau, and another for everywhere else."""
        return switched(network, _on_the_plateau)

    def _ground(self, y: Array) -> tuple[Array, Array]:
        """The height and the slope. A polynomial vectorises where a sine does not."""
        half = jnp.clip((y - 50) / 25, -1, 1) * (np.pi / 2)
        sine = lambda x: x * (1 - x**2 / 6 * (1 - x**2 / 20 * (1 - x**2 / 42 * (1 - x**2 / 72))))
        across = sine(half)
        return 15 * across**2, 0.6 * np.pi * across * sine(np.pi / 2 - jnp.abs(half))

    def _pull(self, position: Array) -> Array:
        slope = self._ground(position[1])[1]
        return jnp.stack([0 * slope, -self.gravity * slope / (1 + slope**2)])

    def move(self, state: PuckState, action: Array, noise: Array) -> tuple[PuckState, Array]:
        bottom = jnp.stack([1 + 98 * noise[0], 50.0])
        fresh = PuckState(bottom, jnp.zeros(2), jnp.array([50.0, 100.0]), 1200)
        state = self._next(self._slide(state, action), fresh, noise[1])
        return state, jnp.where(state.position[1] > 75, 100 - (state.velocity**2).sum(), 0)

    def observation(self, state: PuckState) -> Array:
        height, slope = self._ground(state.position[1])
        place = jnp.append(state.position / 50 - 1, height / 7.5 - 1)
        velocity = jnp.append(state.velocity, slope * state.velocity[1]) / 10
        return jnp.concatenate([place, (place - np.array([0, 1, 1])) / 2, velocity])

    def initial_params(self, key: Array) -> PyTree:
        """The paper's start for `policy`: two networks with five hidden units."""
        return tuple(network_params(own, (9, 5, 4)) for own in jax.random.split(key))
