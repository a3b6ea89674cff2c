"""TD(λ) with rare steps sampled more often than they happen (Frank, Mannor and Precup 2008).

A rare step is taken with probability ε̂ in place of ε, and the weight w = ε/ε̂, or (1 - ε)/(1 - ε̂)
for a normal one, undoes that:

    e ← e + φ(s),    Δ = w (r + γ V(s′)) - V(s),    θ ← θ + α e Δ,    e ← γ λ w e.

ε̂ = |T| / (|T| + |U|) follows the shares of the value that come from rare and from normal steps.
A table is the case of one-hot features, so algorithms 1 and 2 are one kernel, and plain TD(λ) is
the case ε̂ = ε. Each lane is an independent run.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core.pytree import PyTree, function_field, static_field, struct
from rarejax.engine import lockstep
from rarejax.engine.lockstep import over_lanes, total
from rarejax.learners.rare_failures.evaluation import Readout
from rarejax.learners.rare_failures.step_sizes import step_size_at
from rarejax.markov.env import ClosedLoop
from rarejax.markov.model import strong

HOLD = 5
"""ε̂ stays at 1/2 until both kinds of step were seen this often. Earlier, T or U may still be 0."""


class Shares(NamedTuple):
    """Linear fits of the one-step target, and counts. The first axis is (normal, rare)."""

    fits: Array
    counts: Array

    def propose(self, features: Array, chance: Array, floor: Any) -> Array:
        """ε̂ (step h)."""
        normal, rare = jnp.abs(total(self.fits * features)) * jnp.stack([1 - chance, chance])
        known = total((jnp.minimum(*self.counts) >= HOLD) * jnp.abs(features)) > 0
        best = jnp.clip(rare / (rare + normal), floor, 1 - floor)
        return jnp.where(known & (rare + normal > 0), best, 0.5)

    def update(self, features: Array, rare: Array, target: Array) -> "Shares":
        """Step g. For one-hot features, each fit is a mean that weighs the n-th target by n.

        The paper's plain mean would remember for too long the targets from when V was still 0.
        """
        own = jnp.stack([~rare, rare])[:, None] * features
        counts = self.counts + own**2
        active = jnp.maximum(total(jnp.abs(jnp.sign(features))), 1)
        error = (target - total(self.fits * features)) / active
        fits = self.fits + 2 * own / jnp.maximum(counts + own**2, 1e-30) * error[:, None]
        return Shares(fits, counts)


class Learning(NamedTuple):
    """The state of the runs."""

    states: PyTree
    features: Array
    weights: Array
    trace: Array
    trajectory: Array
    shares: Any
    fault: Array
    clock: Array
    stream: Array


@struct
class WeightedTD:
    """The kernel of `td` and `reasa`."""

    loop: ClosedLoop
    features: Any = function_field()
    discount: Any
    trace_decay: Any
    step_size: Any
    floor: Any
    fixed: Any
    episode_steps: Any
    proposal: str = static_field()
    """ "true", "fixed", "constant" or "features"."""
    table: int = static_field()
    trajectory_weight: bool = static_field()
    lanes: int = static_field()

    def _features(self, states: PyTree) -> Array:
        seen = lockstep.join(over_lanes(self.loop.env.observation)(states))
        if self.table:
            return (jnp.arange(self.table)[:, None] == seen).astype(float)
        return jax.vmap(lambda own: jnp.ravel(self.features(own)), -1, -1)(seen).astype(float)

    def _guide(self, features: Array) -> Array:
        return features if self.proposal == "features" else jnp.ones_like(features[:1])

    def _propose(self, shares: Any, features: Array, chance: Array) -> Array:
        if self.proposal == "true":
            return chance
        own = shares.propose(self._guide(features), chance, self.floor) if shares else self.fixed
        return jnp.where((chance > 0) & (chance < 1), own, chance)

    def _initial(self) -> PyTree:
        return lockstep.replicate(strong(self.loop.init), self.lanes)

    def start(self, stream: Array) -> Learning:
        """Every value at 0."""
        features = self._features(self._initial())
        zeros = jnp.zeros_like(features)
        empty = jnp.stack([self._guide(zeros) * 0] * 2)
        shares = Shares(empty, empty) if self.proposal in ("constant", "features") else None
        ones, fault, clock = jnp.ones(self.lanes), jnp.zeros(self.lanes, np.int32), jnp.int32(0)
        return Learning(self._initial(), features, zeros, zeros, ones, shares, fault, clock, stream)

    def advance(self, state: Learning, steps: Array) -> tuple[Learning, Readout]:
        """Take `steps` steps, starting again at the end of each episode."""
        first, env = self._initial(), self.loop.env
        features, end = self._features(first), state.clock + steps

        def episode(old: Learning) -> Learning:
            left = self.episode_steps - old.clock % self.episode_steps
            length = jnp.minimum(end - old.clock, left)
            new, stream = lockstep.run_steps(
                self._step, old, old.stream, self.loop.noise, lanes=self.lanes, steps=length
            )
            fresh = new._replace(
                states=first, features=features, trace=0 * features, trajectory=jnp.ones(self.lanes)
            )
            over = new.clock % self.episode_steps == 0
            return lockstep.where(over, fresh, new)._replace(stream=stream)

        state = jax.lax.while_loop(lambda own: own.clock < end, episode, state)
        proposal = self._propose(state.shares, features, over_lanes(env.chance)(first))
        each = None
        if self.table and jnp.ndim(env.init) == 0 and getattr(env, "observe", None) is None:
            ones = jnp.eye(self.table)[:, :, None] + 0 * features
            chances = jax.vmap(env.chance)(jnp.arange(self.table))[:, None] + 0 * features
            each = jax.vmap(self._propose, (None, 0, 0))(state.shares, ones, chances)
        value = (state.weights * features).sum(axis=0)
        return state, Readout(value, proposal, state.weights, each, state.fault)

    def _step(self, old: Learning, noise: PyTree, _: Array) -> Learning:
        """One step of algorithm 2, by the four rules at the head of this file."""
        env, ((own_noise, coin), uniform) = self.loop.env, noise
        chance = over_lanes(env.chance)(old.states)
        proposal = self._propose(old.shares, old.features, chance)
        always = old.clock >= 0
        rare = coin < proposal
        move = lambda state, noise, u, rare: env.either(state, self.loop.act(state, u), noise, rare)
        step = lambda: over_lanes(move)(old.states, own_noise, uniform, rare)
        states, reward = lockstep.apart(step, always)
        observe = lambda: self._features(states)
        features = lockstep.apart(observe, always) if self.features else observe()

        weight = jnp.where(rare, chance, 1 - chance) / jnp.where(rare, proposal, 1 - proposal)
        target = reward + self.discount * total(old.weights * features)
        error = weight * target - total(old.weights * old.features)
        trace = old.trace + old.trajectory * old.features
        fault = jnp.where((chance >= 0) & (chance <= 1), old.fault, 1)
        return old._replace(
            states=states,
            features=features,
            weights=old.weights + step_size_at(self.step_size, old.clock) * error * trace,
            trace=self.discount * self.trace_decay * weight * trace,
            trajectory=old.trajectory * weight if self.trajectory_weight else old.trajectory,
            shares=old.shares and old.shares.update(self._guide(old.features), rare, target),
            fault=jnp.where(total(old.features) > 0, fault, 2) if self.table else fault,
            clock=old.clock + 1,
        )
