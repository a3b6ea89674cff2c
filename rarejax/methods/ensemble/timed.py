"""The ensemble for attempts that carry a clock and a weight of their own.

Before each resampling, the weight that an attempt has gathered is moved into its particle's. One
more lane takes all that is lost so, and that of the attempts that have ended. In a pilot it starts
a new attempt. In a run that measures it rests in a bin of its own, so the weights add up to 1.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core.pytree import PyTree, struct, where
from rarejax.core.scaled import Scaled, normalise, power_of_two
from rarejax.core.stream import UniformBlock
from rarejax.engine import lockstep, resampling
from rarejax.engine.segment import Segment, Tally
from rarejax.markov.model import Model
from rarejax.methods.ensemble.sampler import Ensemble, Particles, Snapshot


def _lost(own: Particles) -> Array:
    shares = jnp.where(own.states.ended, 1, -jnp.expm1(own.states.log_ratio))
    return (own.mantissa * power_of_two(own.exponent) * shares).sum()


@struct
class TimedEnsemble(Ensemble):
    """A population on a `Deadline`."""

    def close(self, carry: tuple[Particles, Tally]) -> tuple[Particles, Segment]:
        """The snapshot has the weights that the next resampling will find.

        A success keeps its own, since it shows how deep the bins must go. In a pilot the first
        lane stands in for the new attempt.
        """
        end, segment = super().close(carry)
        seen, states = segment.snapshot, end.states
        logs = jnp.where(
            states.ended & (end.gain == 0), -jnp.inf, seen.log_weights + states.log_ratio
        )
        new = (jnp.arange(len(logs)) == 0) & ~jnp.asarray(self.problem.model.measures)
        start = jnp.stack(self._levels(lockstep.start(self.problem, 1)))
        seen = where(
            new,
            Snapshot(start, start, jnp.log(_lost(end)), jnp.zeros(1)),
            seen._replace(log_weights=logs),
        )
        return end, segment._replace(snapshot=seen)

    def _resample(self, old: Particles, uniform: Array) -> tuple[resampling.Offspring, PyTree]:
        ended, log_ratio = old.states.ended, old.states.log_ratio
        twos = jnp.ceil(log_ratio / math.log(2))
        factor = jnp.where(ended, 0, jnp.exp(log_ratio - twos * math.log(2)))
        kept = normalise(old.mantissa * factor, old.exponent + twos.astype(np.int32))
        weights = map(jnp.append, kept, normalise(_lost(old), jnp.int32(0)))

        rests, start = jnp.asarray(self.problem.model.measures), lockstep.start(self.problem, 1)
        notes = jax.tree.map(lambda x: jnp.zeros_like(x[..., :1]), old.notes)
        spare = start._replace(ended=rests[None]), self._levels(start), notes
        bins, count = self._locate(old.levels)
        bins = jnp.append(bins, jnp.where(rests, count, self._locate(spare[1])[0]))
        young = self._within_bins(Scaled(*weights), bins, count + 1, uniform)

        lanes, states = len(ended), old.states._replace(log_ratio=jnp.zeros_like(log_ratio))
        parents = jnp.minimum(young.parents, lanes - 1)
        taken = lockstep.take((states, old.levels, old.notes), parents)
        return young, where(young.parents == lanes, spare, taken)

    def _jumps(self, model: Model, states: PyTree, stream: Array) -> tuple[PyTree, ...]:
        """The jumps are listed, and each child draws its own holding time."""
        moved, shares, holding, stream = super()._jumps(model.inner, states.state, stream)
        parents = jax.tree.map(lambda x: jnp.concatenate([x] * self.branches, -1), states)
        stream, block = UniformBlock.draw(stream, 1, len(shares))
        draw = lambda turn, _: -jnp.log(block.read(turn, len(shares))).astype(holding.dtype)
        # A loop of one turn, as in `two_draws`.
        waits = jax.lax.fori_loop(0, self.resample_every, draw, holding)
        children, holding = lockstep.over_lanes(model.advanced)(parents, moved, holding, waits)
        # The rates of an attempt that has ended may be invalid, and its weight must not be lost.
        shares = jnp.where(jnp.isnan(shares), 1 / self.branches, shares)
        return children, shares, holding, stream
