"""The policy gradient when it lives in rare states (Mastropietro et al., section 3.5, appendix D).

With s(x) = Σₐ |∇π(a | x)|, the gradient is

    E[s] × the mean of Σₐ Q(x, a) ∇π(a | x) / s(x) over states drawn in proportion to p(x) s(x).

Any estimator gives the first factor, and collects the states for the second as it goes. Coupled
copies give Q. When the level has an entry for each parameter, each has an estimator of its own,
since one class's threshold may be a million times rarer than another's.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from rarejax.core import stream as streams
from rarejax.core.pytree import PyTree, function_field, static_field, struct
from rarejax.core.scaled import power_of_two
from rarejax.engine import lockstep
from rarejax.engine.serving.replicas import map_replicas
from rarejax.learners.rare_costs.coupling import couple
from rarejax.markov.env import ClosedLoop
from rarejax.markov.problem import Problem, scalar
from rarejax.methods.ensemble.sampler import Ensemble
from rarejax.methods.fleming_viot.sampler import TwoPhases
from rarejax.methods.fleming_viot.slots import CELLS, LATE, Slot, slot_edges
from rarejax.methods.monte_carlo import Chains

_FIRST_EIGHTHS = 3  # of Fleming-Viot's steps count exits. The climb from them needs the rest


class Signal(NamedTuple):
    """One estimate. Every field has a row for each group of parameters."""

    direction: Any
    """The flat gradient over E[s]."""
    log_mass: Any
    """log E[s]: minus infinity where no state with a gradient was seen."""
    unmet: Any
    pair_steps: Any
    late: Any
    """For Fleming-Viot, the share of E[s] that was earned just before the horizon."""


@struct
class RareGradient:
    """The settings of the estimate. See `rj.learners.fvrl`."""

    loop: ClosedLoop
    level: Any = function_field()
    absorbed: Any
    bins: Any
    steps: Any
    estimator: str = static_field()
    groups: int = static_field()
    particles: int = static_field()
    pairs: int = static_field()
    resample_every: Any = 1
    """A leaf, since XLA would remove a loop of constant length 1 and fuse the generator."""

    def sampler(self, params: PyTree, group: Array) -> Any:
        """The estimator of one group's E[s]."""
        focus = _Focus(self, self.loop.at(params), group)
        height = None if self.level is None else focus.height
        problem = Problem(focus.loop, focus.weight, height, collect=True)
        if self.estimator == "mc":
            return Chains(problem, self.particles)
        if self.estimator == "ensemble":
            return Ensemble(problem, self.bins, self.resample_every, self.particles)
        # The chains add what they earn inside A, so a gradient there is not cut off.
        edges = slot_edges(self.steps - self.first_phase)
        cells = np.array([0, 2 / CELLS])  # up to twice the level of the gradient
        return TwoPhases(
            problem, focus.inside, np.False_, self.first_phase, edges, 0, cells, self.particles
        )

    @property
    def first_phase(self) -> Any:
        """The steps that the sampler's own chains take."""
        return self.steps * _FIRST_EIGHTHS // 8 if self.estimator == "fv" else self.steps


@struct
class _Focus:
    """What one group of parameters is sensitive to."""

    plan: RareGradient
    loop: ClosedLoop
    group: Any

    def weight(self, state: PyTree) -> Array:
        flat, unravel = ravel_pytree(self.loop.params)
        chances = lambda flat: self.loop.chances(state, unravel(flat))
        if len(flat) != self.plan.groups:
            return jnp.abs(jax.jacrev(chances)(flat)).sum()
        tangent = (np.arange(len(flat)) == self.group).astype(flat.dtype)
        return jnp.abs(jax.jvp(chances, (flat,), (tangent,))[1]).sum()

    def height(self, state: PyTree) -> Array:
        levels = jnp.ravel(self.plan.level(self.loop.params, self.loop.env.observation(state)))
        return jnp.where(np.arange(len(levels)) == self.group, levels, 0).sum().astype(float)

    def inside(self, state: PyTree) -> Array:
        if callable(self.plan.absorbed):
            return scalar("absorbed", self.plan.absorbed(self.loop.params, state))
        return self.height(state) < self.plan.absorbed


def start(plan: RareGradient, _: None, inputs: Any) -> tuple[Any, tuple[()]]:
    """The particles of each group, and a stream for the copies. For `Replicas`."""
    params, sources = inputs
    begin = lambda group, source: (plan.sampler(params, group).start(source[0]), source[1])
    return jax.vmap(begin)(jnp.arange(plan.groups), sources), ()


def measure(plan: RareGradient, states: Any, inputs: Any) -> tuple[Any, Signal]:
    """Go on with the same particles under new parameters. For `Replicas`."""
    params, active, horizon = inputs

    def one(own: Any) -> tuple[Any, Signal]:
        group, (state, stream) = own
        sampler = plan.sampler(params, group)
        state, segment = sampler.advance(state, jnp.where(active, plan.first_phase, 0))
        (pool, log_scale), loop = segment.tally.pool.rescaled(), sampler.problem.model
        log_mass = log_scale + jnp.log(pool.weight.sum() / jnp.maximum(segment.tally.time.high, 1))
        log_mass = jnp.where(segment.tally.fault.status > 0, jnp.nan, log_mass)
        stream, uniform = streams.uniforms(stream, 1)
        starts = lockstep.take(pool.states, pool.lanes(plan.pairs, uniform[0]))
        seen = log_mass > -jnp.inf
        coupled = couple(loop, starts, stream, jnp.where(seen, horizon, 0).astype(np.int32))
        stream = stream.at[2].add(coupled.steps.astype(np.uint32))  # past all that they drew
        scaled = coupled.advantages / lockstep.over_lanes(sampler.problem.value)(starts)

        def surrogate(params: PyTree) -> Array:
            chances = jax.vmap(lambda x: loop.chances(lockstep.join(x), params), -1, -1)(starts)
            return (scaled * chances).sum() / plan.pairs

        direction = ravel_pytree(jax.grad(surrogate)(params))[0]
        mine = (plan.groups == 1) | (jnp.arange(len(direction)) == group)
        direction = jnp.where(seen & mine, direction, 0)
        late = _late(segment.sums) if plan.estimator == "fv" else jnp.zeros(())
        return (state, stream), Signal(direction, log_mass, coupled.unmet, coupled.steps, late)

    return map_replicas(one, (jnp.arange(plan.groups), states))


def _late(sums: Any) -> Array:
    table = sums.table
    gains = Slot.unpack(table.mantissa * power_of_two(table.exponent - table.exponent.max())).gain
    return jnp.nan_to_num(gains[LATE].sum() / gains.sum())
