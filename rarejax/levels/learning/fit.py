"""Fit a level: move an ensemble that it guides, take a Newton step on what that saw, and repeat.

A second ensemble stays on the guide, the level that there was before. It keeps states near the
event in the data while the fit is still bad. Until a route's event has been seen, its goal is the
highest value of the guide that has been.
"""

import dataclasses
import itertools
import math
import os, time

import jax
import numpy as np

from rarejax.core import rows
from rarejax.core.pytree import PyTree
from rarejax.engine.influence import influential_numbers
from rarejax.engine.run import Run
from rarejax.engine.serving.kernels import Call
from rarejax.engine.serving.packing import pack, pack_rows
from rarejax.levels.learning import newton
from rarejax.levels.learning.moves import Moves, child_count, expand
from rarejax.levels.learning.network import LearnedLevel, Scaling
from rarejax.levels.margins import Margins
from rarejax.methods.ensemble.layout import Layout
from rarejax.methods.options import LARGE

_E = newton._E
_ROUNDS = int(_E("ROUNDS", 120))
_POPULATIONS = 2  # one for each of two cores
_INTERVALS = int(_E('INT', 24))  # between two steps of the fit, in which the particles near the top are all renewed
_STEEPER = _E("STEEP", 1.2)
_FOLLOW = 0.1
_MOVES, _FEWEST, _MOST = 2**15, 256, 1024  # a half batch has about so many moves, and states
_KEPT = 16  # half batches of older states
_COMMON = 128
_FIRST_STEPS, _FIRST_DAMPING = 3, 0.1
_DAMPINGS = np.array([4, 2, 1.2, 0.5])  # factors, by the length of the step that did best
_SPACING = 1.0  # of the edges in log h
_LOST = 10.0  # the depth beyond the event at which a route no longer matters


class _Seen:
    """The particles of a run, and the moves from some of them."""

    def __init__(self, states: PyTree, log_weights: np.ndarray, moves: Moves) -> None:
        self.states, self.log_weights, self.moves = states, log_weights, moves


class Fit:
    """The fit of one level. `guided` is a run that has climbed as far as the guide leads it."""

    def __init__(self, guided: Run, layout: Layout) -> None:
        self.guided, self.job, self.problem = guided, guided.job, guided.sampler.problem
        self.branching = layout.branching and guided.sampler.lists
        self.unit, self.level = 1.0, None
        self.generator = self.job.generator()
        half = _MOVES // child_count(self.problem.model)
        self.half = int(np.clip(2 ** int(math.log2(half)), _FEWEST, _MOST))

    async def _look(self, run: Run) -> tuple[Moves, np.ndarray]:
        """Moves from some of a run's particles, and the log weights that those stand for."""
        states, log_weights = run.particles()
        real = self.generator.permutation(np.flatnonzero(np.isfinite(log_weights)))
        picked = np.resize(real, self.half)
        moves = await expand(self.problem, rows.at(states, picked), self.job, self.level)
        return moves, log_weights[picked] + math.log(len(real) / self.half)

    def _in_event(self, moves: Moves) -> np.ndarray:
        """For each route, in the last axis."""
        guides, inside = moves.guides, moves.in_event[..., None]
        if isinstance(self.problem.level, Margins) and guides.shape[-1] > 1:
            return inside & (guides >= 0)
        return inside & (guides >= guides.max(axis=-1, keepdims=True))

    def _reached(self, moves: Moves) -> np.ndarray:
        return self._in_event(moves) | (moves.guides >= self.goals)

    def _log_reached(self, moves: Moves, log_weights: np.ndarray) -> np.ndarray:
        ahead = (log_weights[:, None] + moves.log_chances)[..., None]
        own = np.where(self._reached(moves)[:, 1:], ahead, -np.inf)
        return np.logaddexp.reduce(own.reshape(-1, own.shape[-1]), axis=0)

    def _raise_goals(self, moves: Moves) -> None:
        own = rows.at(moves, slice(None), slice(1))
        highest = np.where(self._in_event(own).any(axis=(0, 1)), np.inf, np.sort(own.guides[:, 0], axis=0)[-int(_E("TOP", 4))])
        arrived = np.isinf(self.goals)
        matters = self.log_p > self.log_p[arrived].max(initial=-np.inf) - _LOST
        self.goals = np.where(matters, np.fmax(self.goals, highest), self.goals)

    async def _step(self, numbers, log_chances, reached, anchors, damping) -> newton.Step:
        routes = len(anchors)
        each = lambda x: np.broadcast_to(x, (routes, *x.shape[-x.ndim :]))
        batch = newton.Batch(self.level.params, each(numbers), log_chances, np.moveaxis(reached, -1, 0), anchors, damping, self.unit * np.ones(routes))
        lanes = numbers.shape[0] * numbers.shape[1]
        call = Call(newton.step, pack((self.level.scaling, self.common)), pack_rows(batch), lanes, 30 * lanes)
        step = (await call).unpack()
        self.level = LearnedLevel(self.level.scaling, step.params)
        return step

    async def _begin(self) -> Moves:
        """Start from the tail of the guide."""
        looks = [await self._look(self.guided) for _ in range(2)]
        moves, log_weights = jax.tree.map(lambda *x: np.concatenate(x), *looks)
        log_weights = log_weights - math.log(2)
        routes = moves.guides.shape[-1]
        self.goals, self.log_p = np.full(routes, -np.inf), np.zeros(routes)
        self._raise_goals(moves)
        self.log_p = self._log_reached(moves, log_weights)
        chances = np.exp(log_weights - log_weights.max())
        common = self.generator.choice(len(chances), _COMMON, p=chances / chances.sum())
        self.common = moves.numbers[common, 0]
        if isinstance(self.problem.level, LearnedLevel):
            self.level = self.problem.level
            return moves
        scaling = Scaling.of(moves.numbers[:, 0], self.common, influential_numbers(self.problem))
        self.level = LearnedLevel.untrained(scaling, routes, self.generator)
        guesses = []
        for guide, log_p in zip(moves.guides[:, 0].T, self.log_p, strict=True):
            order = np.argsort(guide)
            tail = np.logaddexp.accumulate(log_weights[order][::-1])[::-1]
            guesses.append(np.minimum(log_p - tail[np.searchsorted(guide[order], guide)], 0))
        reached = np.ones((*moves.in_event.shape, routes), bool)
        for _ in range(_FIRST_STEPS):
            log_chances = moves.log_chances + np.array(guesses)[..., None]
            self.last = await self._step(moves.numbers, log_chances, reached, np.full(routes, np.nan), np.full(routes, _FIRST_DAMPING))
        return moves

    def _layout(self, every: int) -> Layout:
        layout = Layout([], LARGE, 1 if self.branching else every, self.branching)
        lows = np.minimum(_STEEPER * self.log_p, -_SPACING) - 2
        spacing = max(_SPACING, -lows.sum() / (layout.capacity - 2 * len(lows)))
        return layout._replace(edges=[np.arange(-spacing / 2, low, -spacing)[::-1] for low in lows])

    async def run(self, floor: float) -> LearnedLevel:
        """Fit while the budget is above `floor`."""
        t0 = time.time()
        kept = await self._begin()
        routes, every, run = len(self.goals), 4, None
        damping = np.full(routes, 1e-2)
        T, history = np.zeros(4), []
        for count in range(_ROUNDS):
            t = time.time()
            sampler = self._layout(every).sampler(dataclasses.replace(self.problem, level=self.level))
            run = self.learned = run or Run(sampler, _POPULATIONS, self.job)
            run.sampler = sampler
            await run.extend(_INTERVALS * sampler.stride)
            T[0] += time.time() - t; t = time.time()
            fresh, log_weights = await self._look(run)
            before = self.goals
            self._raise_goals(fresh)
            raised = self.goals > before
            seen = self._log_reached(fresh, log_weights)
            if count % 4 == 0:
                await self.guided.extend(_INTERVALS * self.guided.sampler.stride)
                other, other_weights = await self._look(self.guided)
                seen = np.maximum(seen, self._log_reached(other, other_weights))
            T[1] += time.time() - t; t = time.time()
            self.log_p = np.where(np.isfinite(seen), self.log_p + np.where(seen > self.log_p + 3, 0.5, np.where(raised, 0.5, _FOLLOW)) * (seen - self.log_p), self.log_p)
            old = rows.at(kept, self.generator.integers(rows.count(kept), size=self.half))
            part = int(self.half * _E("MIX", 0.15))
            fresh = jax.tree.map(lambda a, b: np.concatenate([a[part:], b[self.generator2(count, part)]]), fresh, other)
            batch = jax.tree.map(lambda *x: np.concatenate(x), fresh, old)
            if rows.count(kept) < _KEPT * self.half:
                kept = jax.tree.map(lambda *x: np.concatenate(x), kept, fresh)
            else:
                places = self.generator.integers(rows.count(kept), size=self.half // 2)
                for a, b in zip(kept, fresh, strict=True):
                    a[places] = b[::2]
            T[2] += time.time() - t; t = time.time()
            step = await self._step(batch.numbers, np.broadcast_to(batch.log_chances, (routes, *batch.log_chances.shape)), self._reached(batch), _STEEPER * self.log_p, damping)
            T[3] += time.time() - t
            history.append(step.params)
            damping = np.clip(damping * _DAMPINGS[step.length], _E('LD', 1e-4), 10)
            first = step.square if count == 0 else first
            self.unit = np.clip(np.maximum(step.square, first / 4) / 0.5, 1e-4, 1)
            every = int(np.clip(2 ** round(math.log2(2 / max(step.square.max(), 1e-3))), 1, 32))
            if os.environ.get("V") and (count % int(_E("V", 15)) == 0 or count == _ROUNDS - 1):
                print(count, "goal", self.goals, "logp", self.log_p.round(1), "seen", seen.round(1), "low", step.common.round(1), "sq", step.square.round(3), "misfit", step.misfit.round(3), "damp", damping.round(4), "every", every, T.round(1), round(time.time() - t0, 1), flush=True)
        return LearnedLevel(self.level.scaling, jax.tree.map(lambda *x: np.mean(x, axis=0), *history[-int(_E('AVG', 30)):]))

    def generator2(self, count, part):
        return (np.arange(part) + count % 4 * part) % self.half
