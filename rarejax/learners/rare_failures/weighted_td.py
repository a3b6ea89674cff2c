"""TD(λ) with rare steps sampled more often than they happen (Frank, Mannor and Precup 2008).

A rare step is taken with probability ε̂ in place of ε, and the weight w = ε/ε̂, or (1 - ε)/(1 - ε̂)
for a normal one, undoes that:

    e ← e + φ(s),    Δ = w (r + γ V(s′)) - V(s),    θ ← θ + α e Δ,    e ← min(γ λ w, 1) e.

The paper has no minimum, and its trace grows on every normal step once ε̂ > 1 - γλ. Δ has mean 0 at
the true values whatever the trace, so the minimum adds no bias to a table. A learned ε̂ is kept
below that bound too: a high one would seldom let the chain get to the states that a failure resets.

ε̂ = |T| / (|T| + |U|) follows the shares of the value that come from rare and from normal steps.
There the weighted target is the same for both kinds of step. Where ε̂ is held away from that share,
or T and U differ in sign, a table restores this with a baseline b: w (r + γ V(s′) - b) + b has the
same mean. Without it a normal step's weight alone adds far more noise than γ near 1 can bear.

A table is the case of one-hot features, so algorithms 1 and 2 are one kernel, and plain TD(λ) is
the case ε̂ = ε. Each lane is an independent run.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core.pytree import PyTree, function_field, static_field, struct, where
from rarejax.engine import lockstep
from rarejax.engine.lockstep import over_lanes, total
from rarejax.learners.rare_failures.evaluation import Readout
from rarejax.learners.rare_failures.step_sizes import step_size_at
from rarejax.markov.env import ClosedLoop
from rarejax.markov.model import strong

HOLD = 5
"""ε̂ stays at 1/2 until both kinds of step were seen this often. Earlier, T or U may still be 0."""
_APART = 0.5  # the two weights. Nearer ones add little noise, and would need a large baseline
_LEAST_CEILING = 0.2  # of ε̂, which leaves it room to work when γλ is near 1


class Shares(NamedTuple):
    """Linear fits of the one-step target, and counts. The first axis is (normal, rare)."""

    fits: Array
    counts: Array

    def propose(self, features: Array, chance: Array, floor: Any, ceiling: Any) -> Array:
        """ε̂ (step h)."""
        normal, rare = jnp.abs(total(self.fits * features)) * jnp.stack([1 - chance, chance])
        best = jnp.where(self._known(features) & (rare + normal > 0), rare / (rare + normal), 0.5)
        return jnp.clip(jnp.minimum(best, jnp.maximum(ceiling, chance)), floor, 1 - floor)

    def _known(self, features: Array) -> Array:
        return total((jnp.minimum(*self.counts) >= HOLD) * jnp.abs(features)) > 0

    def baseline(self, features: Array, weights: Array) -> Array:
        """The b at which w (target - b) has one mean for both kinds of step."""
        weighted, gap = weights * total(self.fits * features), weights[0] - weights[1]
        usable = self._known(features) & (gap > _APART)
        return jnp.where(usable, (weighted[0] - weighted[1]) / gap, 0)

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
    visits: Any
    """For a table, the steps from each state."""
    rare_steps: Array
    """How many were taken, and how many the true chances would lead one to expect."""
    fault: Array
    clock: Array
    stream: Array


class Transition(NamedTuple):
    """One step of each run."""

    states: PyTree
    features: Array
    chance: Array
    rare: Array
    weight: Array
    target: Array
    error: Array
    """Δ."""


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
    by_visits: bool = static_field()
    """Whether the schedule counts the visits to each state of a table, and not the steps."""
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
        limits = self.floor, jnp.maximum(1 - self.discount * self.trace_decay, _LEAST_CEILING)
        own = shares.propose(self._guide(features), chance, *limits) if shares else self.fixed
        return jnp.where((chance > 0) & (chance < 1), own, chance)

    def _initial(self) -> PyTree:
        return lockstep.replicate(strong(self.loop.init), self.lanes)

    def start(self, stream: Array) -> Learning:
        """Every value at 0."""
        features = self._features(self._initial())
        if not len(features):
            raise ValueError("features must return at least one number, but returned none")
        zeros = jnp.zeros_like(features)
        empty = jnp.stack([self._guide(zeros) * 0] * 2)
        shares = Shares(empty, empty) if self.proposal in ("constant", "features") else None
        ones, fault, clock = jnp.ones(self.lanes), jnp.zeros(self.lanes, np.int32), jnp.int32(0)
        counts = zeros if self.table else None, jnp.zeros((2, self.lanes))
        learned = zeros, zeros, ones, shares
        return Learning(self._initial(), features, *learned, *counts, fault, clock, stream)

    def restarted(self, state: Learning) -> Learning:
        """At the start of a new episode, with all that was learned."""
        features = self._features(first := self._initial())
        return state._replace(
            states=first, features=features, trace=0 * features, trajectory=jnp.ones(self.lanes)
        )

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
            over = new.clock % self.episode_steps == 0
            return where(over, self.restarted(new), new)._replace(stream=stream)

        state = jax.lax.while_loop(lambda own: own.clock < end, episode, state)
        proposal = self._propose(state.shares, features, over_lanes(env.chance)(first))
        each = None
        if self.table and jnp.ndim(env.init) == 0 and getattr(env, "observe", None) is None:
            ones = jnp.eye(self.table)[:, :, None] + 0 * features
            chances = jax.vmap(env.chance)(jnp.arange(self.table))[:, None] + 0 * features
            each = jax.vmap(self._propose, (None, 0, 0))(state.shares, ones, chances)
        value, counts = (state.weights * features).sum(axis=0), (state.visits, state.rare_steps)
        return state, Readout(value, proposal, state.weights, each, state.fault, *counts)

    def transition(self, old: Learning, noise: PyTree) -> Transition:
        """Sample a step at ε̂, and weigh it."""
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

        both = jnp.stack([(1 - chance) / (1 - proposal), chance / proposal])
        weight = jnp.where(rare, both[1], both[0])
        baseline = (
            old.shares.baseline(old.features, both)
            if self.table and self.proposal == "features"
            else 0
        )
        target = reward + self.discount * total(old.weights * features)
        error = weight * (target - baseline) + baseline - total(old.weights * old.features)
        return Transition(states, features, chance, rare, weight, target, error)

    def _step(self, old: Learning, noise: PyTree, _: Array) -> Learning:
        """One step of algorithm 2, by the four rules at the head of this file."""
        states, features, chance, rare, weight, target, error = self.transition(old, noise)
        trace = old.trace + old.trajectory * old.features
        fault = jnp.where((chance >= 0) & (chance <= 1), old.fault, 1)
        rate = step_size_at(self.step_size, old.visits if self.by_visits else old.clock)
        return old._replace(
            states=states,
            features=features,
            weights=old.weights + rate * error * trace,
            trace=jnp.minimum(self.discount * self.trace_decay * weight, 1) * trace,
            trajectory=old.trajectory * weight if self.trajectory_weight else old.trajectory,
            shares=old.shares and old.shares.update(self._guide(old.features), rare, target),
            visits=old.visits + old.features if self.table else None,
            rare_steps=old.rare_steps + jnp.stack([rare, chance]),
            fault=jnp.where(total(old.features) > 0, fault, 2) if self.table else fault,
            clock=old.clock + 1,
        )
