"""One population of the search: a weighted ensemble on the bins of `cells.py`.

Every particle has a usual child and an unlikely one at each step, and a joint one if the step has a
seldom case that the unlikely child does not cover. Each also keeps the share of its weight that has
come by a way which the run under inspection would not have sampled.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core.precision import is_64_bits
from rarejax.core.pytree import PyTree, struct, where
from rarejax.core.scaled import EMPTY, Scaled, Sum, normalise
from rarejax.engine import lockstep, prefix, resampling
from rarejax.engine.branching import three_draws, two_draws
from rarejax.engine.joint_draws import JointProposal
from rarejax.engine.lockstep import take
from rarejax.engine.segment import Segment, Tally
from rarejax.exploration import cells as binning
from rarejax.exploration.cells import BANDS, MOST_BANDS, Bands, Cells
from rarejax.exploration.quantities import HEIGHT, quantity_count, stacked
from rarejax.markov.model import Model, successor_count
from rarejax.methods.ensemble.sampler import Ensemble, Particles
from rarejax.methods.ensemble.timed import TimedEnsemble


class Notes(NamedTuple):
    """What the offspring of a particle inherit."""

    lane: Any
    log_weight: Any
    unsampled: Any
    """The share of its weight that came by a way which the inspected run does not sample."""


class Reach(NamedTuple):
    """What the run under inspection samples. The first four bounds are logarithms."""

    in_a_bin: Any = np.float32(-np.inf)
    """The least weight, over that of the heaviest particle in the same bin of that run."""
    in_a_step: Any = np.float32(-np.inf)
    """The least share of a parent's weight."""
    in_a_joint_step: Any = np.float32(-np.inf)
    """The least chance that its unlikely child takes a step like that of a joint child."""
    in_all: Any = np.float32(-np.inf)
    """The least weight."""
    by_height: Any = np.False_
    """For a run with no bins, whether it splits its particles up the level all the same."""
    most_earned: Any = np.inf
    """The most that a visit has earned in that run."""


class SearchSnapshot(NamedTuple):
    """The particles at the end of a segment. The first four fields are an ensemble's."""

    levels: Any
    origins: Any
    log_weights: Any
    gain: Any
    bins: Any
    values: Any
    """A row for each quantity."""
    parent_values: Any
    unsampled: Any


class SearchSums(NamedTuple):
    """What the search adds up over a segment."""

    unsampled_gain: Any
    """The gain that came by ways which the inspected run does not sample."""
    moments: Any
    """For each quantity in use, its `step_moments`. The quantities take turns, a step each."""


class _Carry(NamedTuple):
    particles: Particles
    tally: Tally
    unsampled_gain: Sum
    moments: Array
    turn: Array
    values: Array
    earlier_values: Array
    """Those of the step before."""
    parents: Array
    """The lane in that step of each particle's parent."""


@struct
class Search(Ensemble):
    """`bins` are those of the run under inspection, or None. `levels` hold a particle's own bin."""

    cells: Cells = None  # type: ignore[assignment]
    joint_proposal: JointProposal | None = None
    """If given, each particle has a joint child before its other two."""
    reach: Reach = Reach()
    first_log_weights: Any = None
    """Those of the problem's `starts`, which are in falling order of weight."""
    faults_above: Any = np.float32(np.inf)
    """A particle that reaches an invalid state is dropped if its log weight is below this."""

    @property
    def lists(self) -> bool:
        inner = self.problem.model.innermost
        return inner.sparse and inner.enumerable and successor_count(inner) > 1

    @property
    def capacity(self) -> int:
        """The most bins. One more takes the attempts that start again."""
        return max(self.particles // 2 - 1, 1)

    def start(self, stream: Array) -> Particles:
        lanes, logs = self.work(1), jnp.asarray(self.first_log_weights, np.float32)
        twos = jnp.ceil(logs / np.float32(np.log(2)))
        weight = normalise(jnp.exp(logs - twos * np.float32(np.log(2))), twos.astype(np.int32))
        index = jnp.arange(lanes, dtype=np.int32)
        bins, notes = (index * self.capacity // lanes,), Notes(index, logs, jnp.zeros_like(logs))
        states = lockstep.start(self.problem, lanes)
        return Particles(states, *weight, bins, bins, jnp.zeros(lanes), stream, notes)

    def open(self, state: Particles) -> _Carry:
        values = jnp.zeros((quantity_count(self.problem), self.work(1)))
        tally = Tally.empty(self.problem, state.states)
        moments = jnp.zeros((len(self.cells.order), 2, MOST_BANDS), np.float32)
        return _Carry(
            state, tally, Sum.zero(), moments, jnp.int32(0), values, values, state.notes.lane
        )

    def close(self, carry: Any) -> tuple[Particles, Segment]:
        end, segment = super().close(carry[:2])
        values, before = carry.values, take(carry.earlier_values, carry.parents)
        seen: Any = segment.snapshot._replace(
            levels=values[HEIGHT][None], origins=before[HEIGHT][None]
        )
        snapshot = SearchSnapshot._make((*seen, end.levels[0], values, before, end.notes.unsampled))
        gain = Scaled(carry.unsampled_gain.high, carry.unsampled_gain.exponent)
        return end, segment._replace(snapshot=snapshot, sums=SearchSums(gain, carry.moments))

    def _round(self, *carried: Any) -> Any:
        old = _Carry(*carried)
        new, tally = super()._round(old.particles, old.tally)
        inherited, (values, level) = new.notes, stacked(self.problem, new.states)
        gain = jnp.abs(new.gain)
        gain *= new.mantissa * jnp.where(gain > self.reach.most_earned, 1, inherited.unsampled)
        log_weights = Scaled(new.mantissa, new.exponent).log()
        log_weights = (log_weights + self._carried(new.states)).astype(np.float32)
        bins = binning.assign_bins(self.cells, values, log_weights, self.capacity)

        def inspect() -> tuple[Array, Array]:
            """The offspring of a bin stand for all its weight, and so take its mean share."""
            log_ratios = _against_heaviest(log_weights, bins, self.capacity)
            shares = self._unsampled(new, values[HEIGHT], level, log_weights)
            shares = _mean_by_bin(shares, log_ratios, bins, self.capacity)
            return shares, self._add_moments(old, new, values)

        inspects = jnp.maximum(self.reach.in_a_bin, self.reach.in_all) > -np.inf
        unsampled, moments = lax.cond(inspects, inspect, lambda: (inherited.unsampled, old.moments))
        notes = Notes(jnp.arange(len(bins), dtype=np.int32), log_weights, unsampled)
        new = new._replace(levels=(bins,), origins=(bins,), notes=notes)
        unsampled_gain = old.unsampled_gain.add(gain, new.exponent)
        sums = unsampled_gain, moments, old.turn + 1
        return _Carry(new, tally, *sums, values, old.values, inherited.lane)

    def _add_moments(self, old: _Carry, new: Particles, values: Array) -> Array:
        """The first step of a segment adds nothing, since the values before it are not kept."""
        place = old.turn % jnp.maximum(self.cells.in_use, 1)
        row = jnp.asarray(self.cells.order)[place]
        bands = Bands._make(jnp.asarray(x)[row] for x in self.cells.bands)
        log_shares = Scaled(new.mantissa, new.exponent).log() - new.notes.log_weight
        log_shares = jnp.where(old.turn > 0, log_shares, -jnp.inf)
        before = take(old.values[row], new.notes.lane)
        added = old.moments[place] + binning.step_moments(bands, before, values[row], log_shares)
        return lax.dynamic_update_index_in_dim(old.moments, added, place, 0)

    def _locate(self, levels: tuple[Array, ...]) -> tuple[Array, int]:
        return levels[0], self.capacity + 1

    def _levels(self, states: PyTree) -> tuple[Array, ...]:
        return (jnp.full(lockstep.lane_count(states), self.capacity, np.int32),)

    def _draws(self, model: Model, states: PyTree, stream: Array) -> tuple[PyTree, ...]:
        """Where a key hides all the noise, a particle has just one child."""
        if self.branches == 2:
            return two_draws(model, states, stream, self.resample_every, self.mirror, True)
        step = lambda carry, given, _: lockstep.over_lanes(model.transition)(carry[0], given)
        first, lanes = (states, jnp.zeros(self.particles)), self.particles
        (children, holding), stream = lockstep.run_steps(
            step, first, stream, model.noise, lanes=lanes, steps=self.resample_every, block=1
        )
        return children, jnp.ones(lanes), holding, stream

    def _branch(
        self, states: PyTree, young: resampling.Offspring, notes: PyTree, stream: Array
    ) -> tuple[Particles, Array]:
        """Far out, a model may overflow or have invalid rates, which does its user no harm.

        A cost that overflows 32 bits may matter however rare it is. It is left to stop the search,
        so that the question is asked again in 64.
        """
        notes = notes._replace(log_weight=Scaled(young.mantissa, young.exponent).log())
        branch = self._branch_in_three if self.joint_proposal else super()._branch
        new, holding = branch(states, young, notes, stream)
        invalid = ~jnp.isfinite(holding) | jnp.isnan(new.gain)
        if is_64_bits():
            invalid |= jnp.isinf(new.gain)
        for leaf in jax.tree.leaves(new.states):
            if leaf.dtype.kind == "f":
                invalid |= jnp.isnan(leaf).reshape(-1, len(holding)).any(axis=0)
        dropped = invalid & ~(new.notes.log_weight > self.faults_above) | (new.mantissa == 0)
        parents = jax.tree.map(lambda x: jnp.concatenate([x] * self.branches, -1), states)
        kept = new.states, new.mantissa, new.exponent, new.gain, holding
        children, mantissa, exponent, gain, holding = where(
            dropped, (parents, 0, EMPTY, 0, 0), kept
        )
        return new._replace(
            states=children, mantissa=mantissa, exponent=exponent, gain=gain
        ), holding

    def _branch_in_three(
        self, states: PyTree, young: resampling.Offspring, notes: PyTree, stream: Array
    ) -> tuple[Particles, Array]:
        """With a joint child, which counts as unsampled if the inspected run has none like it."""
        assert self.joint_proposal
        model, one = self.problem.model, self.resample_every
        stepped, log_hits = three_draws(
            model, states, stream, one, self.mirror, self.joint_proposal
        )
        new, holding = self._as_particles(stepped, states, young, notes)
        is_missed = jnp.pad(log_hits < self.reach.in_a_joint_step, (0, 2 * self.particles))
        notes = new.notes._replace(unsampled=jnp.where(is_missed, 1, new.notes.unsampled))
        return new._replace(notes=notes), holding

    def _carried(self, states: PyTree) -> Any:
        """The logarithm of the factor that the next resampling will put on each weight."""
        return 0.0

    def _unsampled(
        self, new: Particles, height: Array, level: tuple[Array, ...], log_weights: Array
    ) -> Array:
        """1 for a child that the inspected run would hardly ever have, and else its parent's share.

        A run that misses a child gives its weight to the others in its bin. So as much is taken
        off their shares, which may turn negative. If the child goes on to earn no more than they
        do, the two cancel, and the run has lost nothing.
        """
        if self.bins is None:
            bins, count = self.cells.heights.locate(height) * self.reach.by_height, BANDS
        else:
            bins, count = self.bins.locate(level), self.bins.capacity
        log_ratios, shares = _against_heaviest(log_weights, bins, count), new.notes.unsampled
        added = jnp.where(log_ratios < self.reach.in_a_bin, 1 - shares, 0)
        shares += added - _mean_by_bin(added, log_ratios, bins, count)
        log_shares = Scaled(new.mantissa, new.exponent).log() - new.notes.log_weight
        beyond = (log_shares < self.reach.in_a_step) | (log_weights < self.reach.in_all)
        return jnp.where(beyond, 1, shares).astype(np.float32)


def _against_heaviest(log_weights: Array, bins: Array, count: int) -> Array:
    """The logarithm of each weight over the largest in its bin."""
    top = binning.log_weight_of(binning.heaviest(binning.pack_keys(log_weights), bins, count))
    return jnp.maximum(log_weights, binning.least_log_weight(len(bins))) - top


def _mean_by_bin(values: Array, log_ratios: Array, bins: Array, count: int) -> Array:
    """For each lane, the weighted mean over its bin. `log_ratios` are from `_against_heaviest`."""
    total = lambda x: take(prefix.scatter("add", jnp.zeros(count, np.float32), bins, x), bins)
    return total(jnp.exp(log_ratios) * values) / total(jnp.exp(log_ratios))


@struct
class TimedSearch(Search, TimedEnsemble):
    """The search on a `Deadline`."""

    def _carried(self, states: PyTree) -> Any:
        return jnp.where(states.ended, -jnp.inf, states.log_ratio)
