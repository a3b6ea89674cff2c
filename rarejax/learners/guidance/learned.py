"""Guidance for a problem that is too large for a chart: a level is learned toward its rare costs.

The scouts say how large those costs are, and their states give the hint that the fit starts from.
Costs of very different sizes get a level each: see `kinds.py`.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import rows
from rarejax.core.progress import Progress
from rarejax.core.pytree import PyTree, struct
from rarejax.core.stream import as_key
from rarejax.engine.job import Job
from rarejax.engine.serving.server import Seat, serve
from rarejax.estimators import leveling
from rarejax.estimators.choice import read_request
from rarejax.estimators.questions.solving import new_inquiry
from rarejax.learners.guidance import leaps
from rarejax.learners.guidance.directions import ASTRAY, hints
from rarejax.learners.guidance.guide import SPACING, Guide
from rarejax.learners.guidance.kinds import ONE_KIND, kinds_of_cost
from rarejax.learners.guidance.scouts import Report
from rarejax.learners.guidance.sensitivity import columns
from rarejax.levels.learning.fit import STEEPER, Fit
from rarejax.levels.learning.leaps import Leaps
from rarejax.markov import noise as noises
from rarejax.markov.env import ClosedLoop
from rarejax.markov.model import Model, shaped, strong
from rarejax.markov.problem import Problem
from rarejax.methods.options import ROUGH

_MOST_STEPS = 5e8  # of a fit, which needs 1e7 to 1e8
_SETTLE, _LASTS = 2048, 16  # steps of burn-in, as for the paper's estimator; estimates for a fit
_TILT = 0.25  # of the cost beyond the usual, whose mean over the common states is a few times that
_RISEN = 1.0  # of the level, which few of the common states get to
_ROUTES = (
    "scouts met the rare cost in states that the learned level does not lead to, so the result "
    "may leave out some of the ways to it: compare several keys"
)
_NOT_LEARNED = (
    "there is a cost of {:.3g} that plain simulation does not see, and no level toward it could "
    "be learned, so the result may leave it out"
)


@struct
class _Paying(Model):
    """A closed loop whose state also says whether the last reward was a rare cost."""

    rewarded: Any
    usual: Any
    bar: Any

    @property
    def init(self) -> PyTree:
        return self.rewarded.init[0], False

    @property
    def noise(self) -> PyTree:
        return self.rewarded.noise

    @property
    def enumerable(self) -> bool:
        return self.rewarded.enumerable

    def event(self, state: PyTree) -> Array:
        """Whether it was."""
        return state[1]

    def _marked(self, moved: PyTree, *rest: Array) -> Any:
        return (moved[0], jnp.abs(moved[1] - self.usual) >= self.bar), *rest

    def transition(self, state: PyTree, noise: PyTree) -> tuple[PyTree, Array]:
        return self._marked(*self.rewarded.transition((state[0], jnp.zeros(())), noise))

    def successors(self, state: PyTree) -> tuple[PyTree, Array, Array]:
        return self._marked(*self.rewarded.successors((state[0], jnp.zeros(()))))

    def fault(self, state: PyTree) -> str:
        return self.rewarded.fault(state)


class _Kind(NamedTuple):
    """The level toward costs from some size on, and its value in the common states."""

    size: Any
    level: Any
    floor: Any


@struct
class _Cost:
    """The highest of some learned levels, each measured from the common states, or else 0."""

    kinds: tuple[_Kind, ...]

    @property
    def height(self) -> float:
        """That of a state in which the rarest kind is paid."""
        return max((-kind.floor / STEEPER for kind in self.kinds), default=0.0)

    def __call__(self, state: PyTree) -> Array:
        highest = jnp.zeros(())
        for kind in self.kinds:
            risen = jnp.minimum(kind.level((state, False)), 0) - kind.floor
            highest = jnp.maximum(risen / STEEPER, highest)
        return highest


@struct
class _Focus:
    """The lower half is for states that are nearer to the cost than to the policy's decisions."""

    cost: _Cost
    height: Any
    env: Any
    level: Any

    def __call__(self, params: PyTree, state: PyTree) -> Array:
        to_cost = jnp.round(self.cost(state) / SPACING) * SPACING / (self.height + SPACING)
        if self.level is None:
            return to_cost
        gap = lambda own: jnp.abs(self.level(params, self.env.observation(own)) - 1).min()
        to_decision = jnp.maximum(1 - gap(state) / jnp.maximum(gap(strong(self.env.init)), 1), 0)
        return jnp.where(to_cost > to_decision, to_cost, 1 + to_decision) / 2


class Learned:
    """It has the attributes of a `Reading`. `level` is the policy's own, or None."""

    settle, span, lasts = _SETTLE, None, _LASTS

    def __init__(
        self, loop: ClosedLoop, level: Any, report: Report, stream: Any, old: "Learned | None"
    ) -> None:
        kinds, unmet, searched = kinds_of_cost(loop, report, stream)
        self.steps = report.steps + searched
        self.branching, self.level_serves = False, level is not None
        self.pairs_needed = math.inf if kinds else 0.0
        self.doubts = [_NOT_LEARNED.format(size) for size in unmet]
        self._climbing: list[np.ndarray] = []
        """For each kind of cost, the numbers of states on the likely way to it."""
        earlier = old.guide.cost.kinds if old else ()
        cost = _Cost(tuple(self._learn(loop, kind, stream, earlier) for kind in kinds))
        count = sum(np.size(leaf) for leaf in jax.tree.leaves(loop.params))
        focus = _Focus(cost, np.float32(cost.height), loop.env, level)
        numbers = np.ones(columns(count), np.float32), np.float32(math.log(_TILT))
        self.guide: Guide = Guide(cost, np.float32(cost.height), focus, *numbers)
        if leaps.can_aim(loop):
            numbers_of_states = np.vstack(self._climbing or [report.common])
            mixed = np.random.default_rng(stream).permutation(numbers_of_states)
            states = rows.unflatten(mixed, shaped(loop.init))
            self.guide = replace(self.guide, mirror=leaps.mirror(loop, cost, states))

    def paid_beyond(self, size: float) -> float:
        """As much as can be, since a fit is too rough to rule a cost out."""
        return math.inf

    def _learn(
        self, loop: ClosedLoop, report: Report, stream: Any, earlier: tuple[_Kind, ...]
    ) -> _Kind:
        """Fit from this kind's last level, or else from one hint after another until one serves."""
        size = np.float32(report.costs.min())
        rewarded = loop.env.under(loop.policy, loop.params, with_reward=True)
        model = _Paying(rewarded, np.float32(report.usual), size / 2)
        states = lambda numbers: rows.unflatten(numbers, shaped(loop.init))
        alike = [kind.level for kind in earlier if 1 / ONE_KIND < kind.size / size < ONE_KIND]
        for hint in alike[:1] or hints(report):
            fit = self._fit(model, hint, stream, noises.is_normal(loop.env.noise))
            common = rows.each(fit.level, (states(report.common), np.zeros(len(report.common))))
            kind = _Kind(size, fit.level, np.float32(min(np.median(common), 0)))
            low = (rows.each(_Cost((kind,)), states(report.costly)) < _RISEN) & report.uncommon
            if fit.goals.arrived and low.mean() <= ASTRAY:
                break
        else:
            self.doubts.append(_ROUTES if fit.goals.arrived else _NOT_LEARNED.format(size))
        self.branching |= bool(fit.guided.sampler.branches > 0)
        self._climbing.append(rows.flatten(fit.guided.chains()[0]))
        return kind

    def _fit(self, model: _Paying, hint: Any, stream: Any, has_normal_noise: bool) -> Fit:
        request, seat = read_request("ensemble", rtol=ROUGH, max_steps=_MOST_STEPS), Seat()
        problem = Problem(model, model.event, hint).traced()
        job = Job(as_key(stream), request.options.limit, Progress(False), seat)
        driver = new_inquiry(problem, request, job).driver
        # The event |reward - usual| > bar has a margin for each sign. A fit toward one that is
        # impossible would be flat.
        fit = serve(leveling.learned(driver, from_the_level=True), seat)
        # A fit decides on branching by itself only if all noise is normal. Here the uniform that
        # draws the action prevents that, so the pilot's choice is passed on.
        fit.leaps = Leaps(likely=has_normal_noise and fit.guided.sampler.branches > 0)
        serve(fit.until(0), seat)
        self.steps += driver.job.used
        return fit
