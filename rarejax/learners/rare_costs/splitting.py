"""Differences of Q when the cost that makes them is rare: the coupled copies are split toward it.

A pair starts in a state x, where one copy takes an action a and the other the likeliest one, b. The
pairs then move as a weighted ensemble, in bins on the nearer copy's level. A pair whose copies have
met has nothing more to tell, and its place goes to the others. Resampling keeps the mean weight of
every pair, so the weighted rewards of a start's descendants add up to Q(x, a) - Q(x, b) on average.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core import rows
from rarejax.core import stream as streams
from rarejax.core.pytree import PyTree, struct
from rarejax.core.scaled import EMPTY, Scaled, near_one, normalise, power_of_two
from rarejax.engine import lockstep, prefix, resampling
from rarejax.engine.branching import two_draws
from rarejax.engine.lockstep import over_lanes, take
from rarejax.learners.guidance.guide import SPACING, Guide
from rarejax.learners.guidance.reading import taper
from rarejax.markov.env import ClosedLoop
from rarejax.markov.model import Model

INTERVAL = 2
"""Steps between resamplings, in which a particle seldom crosses more than two bins."""
_MOST_BINS, _PER_BIN = 64, 8  # which span a chance of 1e-19 at the usual spacing
_ROUNDS = 8  # between looks at what is left, which then cost little
_SPENT = 1e-4  # of the pairs, and of the cost that lay ahead of them, which may be left


class _Pair(NamedTuple):
    copies: tuple[PyTree, PyTree]
    actions: tuple[Any, Any]
    """Those of the first step, and -1 after it."""
    gain: Any
    """The first copy's rewards less the second's, since the last resampling."""


@struct
class _Pairs(Model):
    """Two copies on common noise, as one chain."""

    loop: ClosedLoop

    @property
    def noise(self) -> PyTree:
        return self.loop.noise

    def transition(self, state: _Pair, noise: PyTree) -> tuple[_Pair, Array]:
        def move(copy: PyTree, forced: Array) -> tuple[PyTree, Array]:
            action = jnp.where(forced >= 0, forced, self.loop.act(copy, noise[1]))
            return self.loop.env.move(copy, action, noise[0])

        copies, rewards = zip(*map(move, state.copies, state.actions), strict=True)
        gain, free = state.gain + (rewards[0] - rewards[1]), jnp.int32(-1)
        return _Pair(copies, (free, free), gain), jnp.ones(())


class Split(NamedTuple):
    """What the pairs found."""

    sums: Scaled
    """For each start, its weight times Q(x, a) - Q(x, b). All have one exponent."""
    left: Array
    """The share of the pairs, or of the cost ahead of them, that outlasted half of the span."""
    steps: Array


class _Population(NamedTuple):
    pairs: _Pair
    origins: Array
    weights: Scaled
    sums: Scaled
    stream: Array


class _Course(NamedTuple):
    population: _Population
    steps: Array
    most: Array
    """The most that `_ahead` has been."""
    left: Array
    halfway: Array


@struct
class Splitter:
    """`relevant` flags the numbers of a state that must agree for two copies to have met."""

    loop: ClosedLoop
    guide: Guide
    relevant: Any
    interval: Any
    """`loops.length` of `INTERVAL`, or of 1 for pairs that branch."""

    def run(
        self, starts: PyTree, actions: Any, weights: Array, stream: Array, span: Any, branch: bool
    ) -> tuple[Split, Array]:
        """Run until the pairs have met, or for `span` steps. Also returns the advanced stream."""
        size, copies = len(weights), 1 + branch
        first = _Pair((starts, starts), actions, jnp.zeros(size))
        lanes = first, jnp.arange(size, dtype=np.int32), weights / copies
        pairs, origins, shares = jax.tree.map(lambda x: jnp.concatenate([x] * copies, -1), lanes)
        own = Scaled(*normalise(shares, jnp.zeros(len(shares), np.int32)))
        start = _Population(pairs, origins, own, Scaled(jnp.zeros(size), jnp.int32(EMPTY)), stream)

        def block(old: _Course) -> _Course:
            def one(turn: Array, own: _Population) -> _Population:
                return self._round(own, taper(old.steps + turn * self.interval, span), branch)

            population = lax.fori_loop(0, _ROUNDS, one, old.population)
            ahead, steps = self._ahead(population), old.steps + _ROUNDS * self.interval
            most = jnp.maximum(old.most, ahead)
            left = jnp.nan_to_num(jnp.exp(ahead - most)).max()
            halfway = jnp.where(2 * old.steps < span, left, old.halfway)
            return _Course(population, steps, most, left, halfway)

        going = lambda own: (own.steps < span) & (own.left > _SPENT)
        course = _Course(start, jnp.int32(0), self._ahead(start), jnp.ones(()), jnp.zeros(()))
        end = lax.while_loop(going, block, course)
        return Split(end.population.sums, end.halfway, end.steps), end.population.stream

    def _level(self, pair: _Pair) -> Array:
        return jnp.maximum(*map(self.guide.cost, pair.copies))

    def _is_apart(self, pair: _Pair) -> Array:
        leaves = zip(*map(jax.tree.leaves, pair.copies), strict=True)
        differs = rows.numbers([first != second for first, second in leaves])
        return (differs * self.relevant).sum() > 0

    def _ahead(self, population: _Population) -> Array:
        """The logarithms of the weight that is left, and of the cost that lies ahead of it."""
        logs, levels = population.weights.log(), over_lanes(self._level)(population.pairs)
        return jax.nn.logsumexp(jnp.stack([logs, logs + levels]), axis=1).astype(float)

    def _resample(self, old: _Population, uniform: Array) -> tuple[Array, Scaled]:
        """The parents, and weights with the same total as before."""
        size = len(old.sums.mantissa)
        count = int(np.clip(size // _PER_BIN, 1, _MOST_BINS))
        spacing = jnp.maximum(self.guide.height / max(count - 1, 1), SPACING)
        places = jnp.nan_to_num(over_lanes(self._level)(old.pairs) / spacing)
        bins, top = jnp.clip(places, 0, count - 1).astype(np.int32), old.weights.exponent.max()
        shifted = jnp.where(old.weights.mantissa > 0, old.weights.exponent - top, EMPTY)
        young = resampling.within_bins(
            old.weights.mantissa, shifted, bins, uniform, bin_count=count, size=size
        )
        mantissa = jnp.where(young.mass > 0, young.mantissa * young.mass, 0)
        parents = jnp.minimum(young.parents, len(bins) - 1)
        return parents, Scaled(*normalise(mantissa, young.exponent + top))

    def _round(self, old: _Population, counts: Array, branch: bool) -> _Population:
        stream, uniform = streams.uniforms(old.stream, 1)
        parents, weights = self._resample(old, uniform[0])
        pairs, origins = take((old.pairs, old.origins), parents)
        model, pairs = _Pairs(self.loop), pairs._replace(gain=jnp.zeros(len(parents)))
        if branch:
            pairs, shares, _, stream = two_draws(
                model, pairs, stream, self.interval, self.guide.mirror
            )
            origins, weights = jax.tree.map(lambda x: jnp.tile(x, 2), (origins, weights))
            weights = weights.times(shares)
        else:
            step = lambda own, noise, _: over_lanes(model.transition)(own, noise)[0]
            lengths = {"lanes": len(parents), "steps": self.interval, "block": INTERVAL}
            pairs, stream = lockstep.run_steps(step, pairs, stream, model.noise, **lengths)
        sums = _credited(old.sums, origins, counts * pairs.gain, weights)
        weights = weights.times(over_lanes(self._is_apart)(pairs))
        return _Population(pairs, origins, weights, sums, stream)


def _credited(sums: Scaled, origins: Array, gains: Array, weights: Scaled) -> Scaled:
    """Add each pair's weighted gain to the sum of its start."""
    earns = (gains != 0) & (weights.mantissa > 0)
    terms, exponents = near_one(jnp.where(earns, gains * weights.mantissa, 0), weights.exponent)
    top = jnp.maximum(sums.exponent, exponents.max())
    terms *= power_of_two(exponents - top)
    kept = sums.mantissa * power_of_two(sums.exponent - top)
    return Scaled(prefix.scatter("add", kept, origins, terms), top)
