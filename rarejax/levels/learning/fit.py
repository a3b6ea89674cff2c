"""Fit a level: move an ensemble that it guides, take a Newton step on what that saw, and repeat.

A second ensemble stays on the guide, the level that there was before. It keeps states near the
event in the data while the fit is still bad.
"""

import collections
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rarejax.core import rows
from rarejax.engine.influence import influential_numbers
from rarejax.engine.run import Run
from rarejax.engine.serving.cores import compiling, meanwhile
from rarejax.engine.serving.hardware import accelerated
from rarejax.engine.serving.kernels import Call
from rarejax.engine.serving.packing import pack, pack_rows
from rarejax.engine.serving.server import serve
from rarejax.levels.learning import newton
from rarejax.levels.learning.goals import Goals
from rarejax.levels.learning.leaps import Leaps, read_leaps
from rarejax.levels.learning.moves import Moves, child_count, expand
from rarejax.levels.learning.network import MOST_NUMBERS, LearnedLevel, Scaling
from rarejax.levels.margins import Margins
from rarejax.markov import noise
from rarejax.methods.ensemble.layout import Layout
from rarejax.methods.ensemble.sampler import Ensemble
from rarejax.methods.options import LARGE

_ROUNDS, _WARM_ROUNDS = 100, 40  # with the event in sight. Twice as many gain under a fifth
_MOST_ROUNDS = 400  # with those that climb to it
_AVERAGED = 4  # the last of so many parts of the rounds gives the weights, as their mean
_POPULATIONS = 2  # one for each of two cores
_INTERVALS = 24  # between two steps of the fit, which renew the particles near the top
_MOBILITY, _LONGEST = 1.5, 16  # the square of the change of log h in an interval, and its steps
STEEPER = 1.2  # the anchor over the log chance. Below 1.05 a long line of queues lost the event
_MOVES, _FEWEST, _MOST = 2**15, 256, 1024  # a look has about so many moves, and so many states
_KEPT, _GUIDED = 32, 4  # looks that the older half of a batch comes from; rounds for a guided one
_COMMON = 128  # states, which give the mean of log h to a tenth of its spread
_FIRST_STEPS, _FIRST_DAMPING = 3, 0.1  # of the fit to the guide's tail, which is nearly linear
_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-2, 1e-4, 10.0  # limits that float32 can solve within
_DAMPINGS = np.array([4, 2, 1.2, 0.5])  # factors, by the length of the step that did best
_FLATTER = 4  # than the guide's, the mean square step is not believed to get
_COST = 30  # a move in a Newton step takes as long as so many transitions
_LEAPS = 1.0  # a mean square step at which branching on normal noise pays for its second child
_SPACING = 1.0  # of the edges in log h

Look = tuple[Moves, np.ndarray]
"""The moves from some of a run's particles, and the log weights that those stand for."""


def _interval(square: float) -> int:
    """The steps between resamplings, for such a mean square step of log h."""
    return int(np.clip(2 ** round(math.log2(_MOBILITY / (square + 1e-9))), 1, _LONGEST))


def _tail_guess(guide: np.ndarray, log_weights: np.ndarray, log_chance: float) -> np.ndarray:
    """The log chance of going on to the goal, if the guide were all that mattered."""
    order = np.argsort(guide)
    tail = np.logaddexp.accumulate(log_weights[order][::-1])[::-1]
    return np.minimum(log_chance - tail[np.searchsorted(guide[order], guide)], 0)


class Fit:
    """The fit of one level. `guided` is a run that has climbed as far as its level leads it.

    `guide` gives the routes and the first guess. It is that level, or the margins of the event.
    """

    level: LearnedLevel
    goals: Goals

    def __init__(self, guided: Run, guide: Any, margins: Margins | None) -> None:
        self.guided, self.job, self._margins = guided, guided.job, margins
        self.problem = dataclasses.replace(guided.sampler.problem, level=guide, starts=None)
        if (count := len(influential_numbers(self.problem))) > MOST_NUMBERS:
            raise ValueError(
                f"a level is learned on at most {MOST_NUMBERS} numbers, but the state has {count}"
            )
        self.begun = self.finished = False
        self.leaps = Leaps()
        """`likely` also becomes true if the level's own steps turn out to be long."""
        self._generator = self.job.generator()
        size = 2 ** int(math.log2(_MOVES / child_count(self.problem.model)))
        drawn = not self.problem.model.enumerable  # and then each look takes two passes
        self._size = int(np.clip(size, _FEWEST, _MOST)) // (1 + drawn)
        self._run: Run | None = None
        self._looks: collections.deque[Moves] = collections.deque(maxlen=_KEPT)

    async def until(
        self, floor: float, prepare: Callable[[Run], None] = lambda _: None
    ) -> LearnedLevel:
        """Fit while the budget is above `floor`.

        A fit leaves a core partly idle. So `prepare` is shown an early run on a new level, and
        may start to compile what that level will need.
        """
        await self._begin(prepare)
        self.begun, routes = True, len(self.goals.log_chances)
        wanted = _WARM_ROUNDS if isinstance(self.problem.level, LearnedLevel) else _ROUNDS
        damping, squares = np.full(routes, _DAMPING), [np.full(routes, newton.USUAL_SQUARE)]
        history, done, compiled = [self.level.params], 0, lambda: None
        while done < wanted and len(history) <= _MOST_ROUNDS and self.job.left > floor:
            await self._sample(squares[-1].max(), with_guide=len(history) % _GUIDED == 1)
            least = squares[min(len(squares) - 1, 1)] / _FLATTER
            square = np.clip(np.maximum(squares[-1], least), 1e-6, newton.USUAL_SQUARE)
            moves, anchors = self._batch(), STEEPER * self.goals.log_chances
            step = await self._step(moves, self.goals.reached(moves), anchors, damping, square)
            damping = np.clip(damping * _DAMPINGS[step.length], _LEAST_DAMPING, _MOST_DAMPING)
            history.append(step.params)
            squares.append(np.nan_to_num(step.square, nan=newton.USUAL_SQUARE))
            done += self.goals.arrived
            if done == wanted // _AVERAGED and noise.is_normal(self.problem.model.noise):
                compiled = self._settle_leaps(np.median(squares[-done // 2 :], axis=0).max())
            self.job.progress.update(0, f"learning a level: {done / wanted:.0%}")
        last = history[-max(done // _AVERAGED, 1) :]
        compiled()
        params = jax.tree.map(lambda *own: np.mean(own, axis=0), *last)
        self.level, self.finished = LearnedLevel(self.level.scaling, params), done == wanted
        return self.level

    def _settle_leaps(self, square: float) -> Callable[[], None]:
        """Turn to branching if the level calls for it after all, and compile the run for that."""
        if self.leaps.likely or square <= _LEAPS:
            return lambda: None
        self.leaps = self.leaps._replace(likely=True)
        return self._compile(Run(self._sampler(square, branching=True), _POPULATIONS, self.job))

    async def _look(self, run: Run, level: LearnedLevel | None = None) -> Look:
        states, log_weights = run.particles()
        real = self._generator.permutation(np.flatnonzero(np.isfinite(log_weights)))
        picked = np.resize(real, self._size)
        aim = (level, self.goals.thresholds) if level else None
        moves = await expand(self.problem, rows.at(states, picked), self.job, aim)
        self._looks.append(moves)
        return moves, log_weights[picked] + math.log(len(real) / self._size)

    async def _begin(self, prepare: Callable[[Run], None]) -> None:
        """Start from the tail of the guide, or from the guide itself if it was learned."""
        if noise.is_normal(self.problem.model.noise):
            self.leaps = await read_leaps(self.guided, self._margins, self._size, self.job)
        self._branching = self.leaps.likely or self.guided.sampler.lists
        moves, log_weights = rows.join(await self._look(self.guided), await self._look(self.guided))
        log_weights -= np.logaddexp.reduce(log_weights.astype(float))
        self.goals = Goals(moves, log_weights, isinstance(self.problem.level, Margins))
        seen, shares = moves.numbers[:, 0], np.exp(log_weights.astype(float))
        self._common = seen[self._generator.choice(len(seen), _COMMON, p=shares / shares.sum())]
        if isinstance(self.problem.level, LearnedLevel):
            self.level = self.problem.level
            return
        scaling = Scaling.of(seen, self._common, influential_numbers(self.problem))
        self.level = LearnedLevel.untrained(scaling, moves.guides.shape[-1], self._generator)
        pairs = zip(moves.guides[:, 0].T, self.goals.log_chances, strict=True)
        guesses = np.array([_tail_guess(guide, log_weights, own) for guide, own in pairs])
        # With the goal everywhere and moves whose chances add up to the guess, that is the answer.
        moves = moves._replace(log_chances=moves.log_chances + guesses[..., None])
        everywhere = np.ones(moves.guides.shape, bool)
        run = self._guide_by_level(newton.USUAL_SQUARE)
        compiled = self._compile(run)
        for _ in range(_FIRST_STEPS):
            await self._step(moves, everywhere, np.nan, _FIRST_DAMPING, newton.USUAL_SQUARE)
        prepare(run)
        compiled()

    def _compile(self, run: Run) -> Callable[[], None]:
        """Compile a run on a spare core, if there is one. The result waits for that."""
        spare = self.job.seat.alone and not accelerated()
        return compiling()(meanwhile(lambda: serve(run.compile()))) if spare else lambda: None

    def _sampler(self, square: float, branching: bool) -> Ensemble:
        """With the level as it is now. `square` is its mean square step."""
        layout = Layout(
            [], LARGE, 1 if branching else _interval(square), branching, self.leaps.mirror
        )
        lows = np.minimum(STEEPER * self.goals.log_chances, 0) - 3 * _SPACING
        spacing = max(_SPACING, -lows.sum() / (layout.capacity - 2 * len(lows)))
        edges = [np.arange(-_SPACING / 2, low, -spacing)[::-1] for low in lows]
        problem = dataclasses.replace(self.problem, level=self.level)
        return layout._replace(edges=edges).sampler(problem)

    def _guide_by_level(self, square: float) -> Run:
        sampler = self._sampler(square, self._branching)
        self._run = self._run or Run(sampler, _POPULATIONS, self.job)
        self._run.sampler = sampler
        return self._run

    async def _sample(self, square: float, with_guide: bool) -> None:
        own, looks = self._guide_by_level(square), []
        interval = 1 if own.sampler.lists else _interval(square)
        runs = [(own, interval)] + [(self.guided, self.guided.sampler.stride)] * with_guide
        for run, steps in runs:
            await run.extend(_INTERVALS * steps)
            looks.append(await self._look(run, self.level))
        del own.records[:-1]
        self._fresh = looks[0][0]
        self.goals.follow(looks)

    def _batch(self) -> Moves:
        """The last look, and as many states from the earlier ones."""
        counts = self._generator.multinomial(self._size, [1 / len(self._looks)] * len(self._looks))
        picks = (self._generator.integers(self._size, size=count) for count in counts)
        return rows.join(self._fresh, *map(rows.at, self._looks, picks))

    async def _step(self, moves: Moves, reached: np.ndarray, *settings: object) -> newton.Step:
        """One step for each route. `settings` are the last three fields of a `newton.Batch`."""
        size, children, routes = reached.shape
        each = lambda x, axes: np.broadcast_to(x, (routes, *np.shape(x)[np.ndim(x) - axes :]))
        data = each(moves.numbers, 3), each(moves.log_chances, 2), np.moveaxis(reached, -1, 0)
        batch = newton.Batch(*data, self.level.params, *(each(own, 0) for own in settings))
        shared, lanes = pack((self.level.scaling, self._common)), size * children
        step = (await Call(newton.step, shared, pack_rows(batch), lanes, _COST * lanes)).unpack()
        self.level = LearnedLevel(self.level.scaling, step.params)
        return step
