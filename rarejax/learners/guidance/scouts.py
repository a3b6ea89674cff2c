"""Scouts that run under the policy on loaded dice, and so meet costs that plain chains never do.

Each draws its noise from a few letters of its own. Some lanes draw them by their true chances.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import rows
from rarejax.core.pytree import PyTree, where
from rarejax.engine import lockstep
from rarejax.learners.guidance.aimed import aims
from rarejax.learners.guidance.letters import design, letters, on_a_core
from rarejax.markov import noise as noises
from rarejax.markov.env import ClosedLoop, pick_action
from rarejax.markov.model import strong

_LANES, _PLAIN = 1024, 128  # scouts, and plain chains among them
_STEPS = 1024  # in which a scout with a fair drift gets some hundreds of steps from the start
_OWN = 64  # the most letters of a scout. Few make a strong drift, and many let a long line flow
_DARING = 0.1  # a power of the policy's chances, so that unlikely actions are tried too
_RULED_OUT = 300.0  # mean costs. Unless it is larger, a cost that adds 1% shows in 1e5 steps
_UNSEEN = 10.0  # times the largest cost of the plain chains. One that they never saw may last long


class Report(NamedTuple):
    """States are given as their numbers, with a row for each lane."""

    common: Any
    """Where the plain chains ended."""
    usual: float
    """Their median reward."""
    strides: Any
    """For each number of the state, the mean size of a change."""
    costly: Any
    """Where scouts first met a cost that plain chains are too few to rule out."""
    costs: Any
    """How far those rewards were from the usual one."""
    steps: int
    largest: float = 0.0
    """The largest cost that any scout met, also after its first."""

    def offsets(self, numbers: np.ndarray) -> np.ndarray:
        """Of rows of numbers from the common states, in units of their spread."""
        spread = np.sqrt(self.common.var(axis=0) + self.strides**2 / 4)
        own = (numbers - np.median(self.common, axis=0)) / np.where(spread > 0, spread, np.inf)
        return np.nan_to_num(own, posinf=0, neginf=0)

    @property
    def uncommon(self) -> np.ndarray:
        """For each costly state, whether it lies beyond all the common ones."""
        distances = lambda numbers: np.linalg.norm(self.offsets(numbers), axis=1)
        return distances(self.costly) > distances(self.common).max()


class _Lane(NamedTuple):
    state: PyTree
    reward: Any
    paid: Any
    """The sum of the distances from the usual reward, over the second half of the steps."""
    most: Any
    """The largest of them."""
    moved: Any
    moves: Any
    costly: Any
    cost: Any


def _walk(loop: ClosedLoop, given: Any, picks: Array, stream: Array, usual: Any, bar: Any) -> _Lane:
    own, plain = letters(loop.env.noise, given), np.arange(_LANES) < _PLAIN
    running = jnp.cumsum(own.chances)

    def one(old: _Lane, uniforms: Array, picks: Array, plain: Any, late: Array) -> _Lane:
        loaded = picks[(uniforms[0] * _OWN).astype(np.int32)] % len(running)
        letter = jnp.where(plain, (running[:-1] < uniforms[0]).sum(), loaded)
        chances, numbers = loop.chances(old.state), rows.numbers(old.state)
        action = pick_action(jnp.where(plain, chances, chances**_DARING), uniforms[1])
        state, reward = loop.env.move(old.state, action, rows.at(own.values, letter))
        size, change = jnp.abs(reward - usual), jnp.abs(rows.numbers(state) - numbers)
        first = (old.cost == 0) & (size > bar) & jnp.isfinite(size)
        found = where(first, (numbers, size), (old.costly, old.cost))
        moved = old.moved + jnp.nan_to_num(change), old.moves + (change > 0)
        paid = old.paid + late * size, jnp.maximum(old.most, late * size)
        return _Lane(state, reward, *paid, *moved, *found)

    def body(lanes: _Lane, uniforms: Array, step: Array) -> _Lane:
        late = step >= _STEPS // 2
        return jax.vmap(one, (-1, -1, -1, -1, None), -1)(lanes, uniforms, picks, plain, late)

    start, zero = strong(loop.init), jnp.zeros(())
    zeros = jnp.zeros_like(rows.numbers(start))
    lane = _Lane(start, zero, zero, zero, zeros, zeros, zeros, zero)
    lanes = jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], (*x.shape, _LANES)), lane)
    end = lockstep.run_steps(body, lanes, stream, noises.uniform(2), lanes=_LANES, steps=_STEPS)[0]
    return end._replace(state=jax.vmap(rows.numbers, -1, -1)(end.state))


def send(
    loop: ClosedLoop, stream: np.ndarray, *, whole_reward: bool = False, least: float = 0.0
) -> Report:
    """What the scouts find under the loop's parameters.

    Costs are measured from the usual reward or, with `whole_reward`, from 0. Scouts pass by those
    below `least`.
    """
    sizes = 2 << np.arange(_LANES) % int(np.log2(_OWN))
    drawn = np.random.default_rng(stream).integers(2**30, size=(_OWN, _LANES), dtype=np.int32)
    picks = np.take_along_axis(drawn, np.arange(_OWN)[:, None] % sizes, axis=0)
    given, plain = (design(loop.env.noise, aims(loop.env)), picks, stream), slice(_PLAIN)
    walk = lambda *numbers: on_a_core(_walk, loop, *given, *map(np.float32, numbers))
    usual = 0.0 if whole_reward else float(np.sort(walk(0, np.inf).reward[plain])[_PLAIN // 2])
    seen = walk(usual, np.inf)
    mean_cost = seen.paid[plain].mean(dtype=float) / (_STEPS // 2)
    rare = min(_RULED_OUT * mean_cost, _UNSEEN * float(seen.most[plain].max()))
    end = walk(usual, max(rare, least))

    stride = lambda own: end.moved[:, own].sum(1, float) / np.maximum(end.moves[:, own].sum(1), 1)
    strides = np.where(end.moves[:, plain].any(axis=1), stride(plain), stride(slice(None)))
    found = end.costly.T[end.cost > 0], end.cost[end.cost > 0].astype(float)
    largest = float(np.nan_to_num([end.most, end.cost], posinf=0).max())
    steps = (3 - whole_reward) * _LANES * _STEPS
    return Report(end.state.T[plain], usual, strides, *found, steps, largest)
