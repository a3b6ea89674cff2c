"""Find the core of the mode that a state lies in, by letting plain chains settle from there."""

from typing import NamedTuple

import jax
import numpy as np

from rarejax.core import rows
from rarejax.core.pytree import PyTree, replaced
from rarejax.engine.influence import influential_numbers
from rarejax.engine.job import Job
from rarejax.engine.run import Run
from rarejax.estimators.modes.confined import Ball, Confined, Slope
from rarejax.markov.finite import FiniteChain
from rarejax.markov.problem import Problem
from rarejax.methods import pilots
from rarejax.methods.monte_carlo import FEW, Chains
from rarejax.methods.options import USUAL

_FIRST, _LONGEST = 32, 2**16  # steps. A mode that takes longer to settle in looks like a runaway
_CALM = 2  # doublings of the time that must change nothing
_WHOLE, _TINY = 0.25, 1e-4  # the least spread of a count, and that of a float over its size
_MIDDLE = (0.1, 0.9)  # quantiles, between which a few chains that left the mode do not show
_NORMAL_WIDTH = 2.56  # standard deviations between them
_SAME = 2.0  # times the farthest usual distance, within which a state belongs to a known mode


class Core(NamedTuple):
    """The usual states of one mode."""

    ball: Ball
    """It holds half of them."""
    states: PyTree
    """Some in the ball, in the first axis. The first is the most central, the last the least."""
    holding: float
    settling: float
    """The time that the chains took to get there."""
    reach: float

    def owns(self, state: PyTree) -> bool:
        """Whether a state is plainly of this mode."""
        own = rows.flatten(rows.stack([state])).astype(float)[0]
        return bool(self.ball.distance(own, np) <= self.reach)

    def nearest(self, cores: list["Core"]) -> "Core":
        """The one of these whose centre is nearest to this one's."""
        return min(cores, key=lambda own: self.ball.distance(own.ball.centre, np))

    def level_toward(self, other: "Core") -> Slope:
        """Fisher's discriminant, which weighs each number by how well it tells the two apart.

        It is 0 at this centre and 1 at the other.
        """
        used = self.ball.scale > 0
        variance = sum(1 / np.where(used, own.ball.scale, 1) ** 2 for own in (self, other))
        way = used * (other.ball.centre - self.ball.centre)
        return Slope(self.ball.centre, way / variance / (way**2 / variance).sum(), self.ball.used)


def confine(problem: Problem, home: PyTree, others: list[Ball], pause: float) -> Confined:
    """The model of a traced problem, kept in one mode."""
    like = lambda own, first: np.asarray(own, first.dtype)
    return Confined(
        problem.model, jax.tree.map(like, home, problem.start()), others, np.float64(pause)
    )


def _bulk(numbers: np.ndarray) -> np.ndarray:
    """A centre and a spread of each column."""
    low, high = np.quantile(numbers, _MIDDLE, axis=0)
    inner = np.clip(numbers, low, high)
    return np.array(
        [inner.mean(axis=0), np.maximum((high - low) / _NORMAL_WIDTH, inner.std(axis=0))]
    )


async def add_core(cores: list[Core], problem: Problem, state: PyTree, job: Job) -> bool:
    """Add the core that a state leads to, unless it is known. False if it leads to none."""
    core = None
    # Chains from the top of a barrier split between modes. From where one ends, they do not.
    for _ in range(2):
        if any(own.owns(state) for own in cores):
            return True
        if (core := await settle(problem, state, job)) is None:
            return False
        state = rows.at(core.states, -1)
    cores += [core] if core and not any(own.owns(state) for own in cores) else []
    return True


async def settle(problem: Problem, state: PyTree, job: Job) -> Core | None:
    """None if the chains keep drifting or spreading, or the budget ends first."""
    used = influential_numbers(problem)
    nowhere = Ball(np.zeros(len(used)), np.zeros(len(used)), np.float64(-1), tuple(used.tolist()))
    free = Problem(confine(problem, state, [nowhere], 1.0), problem.event)
    run, bulks = Run(Chains(free, FEW), USUAL, job), []
    while run.length < _LONGEST and await run.extend(run.length or _FIRST, stagger=not run.length):
        states = rows.lanes_first(run.sample()[0])
        numbers = np.where(used, rows.flatten(states).astype(float), 0)
        # The quantiles of counts would flip between two values, and never come to rest.
        blur = np.linspace(-0.5, 0.5, len(numbers))[:, None] * _are_counts(states)
        bulks.append(_bulk(numbers + blur))
        recent = bulks[-_CALM - 1 :]
        floor = _least_spread(states)
        padded = [own + [0 * floor, floor] for own in recent]
        if len(recent) > _CALM and all(map(pilots.at_rest, padded, padded[1:])):
            holding = run.holding(run.records[-1])
            settling = holding * run.records[-_CALM - 1].end
            return _core(problem, states, numbers, used, holding, settling)
    return None


def _are_counts(states: PyTree) -> np.ndarray:
    first = jax.tree.map(lambda x: np.full(x[:1].shape, x.dtype.kind != "f"), states)
    return rows.flatten(first)[0]


def _least_spread(states: PyTree) -> np.ndarray:
    sizes = np.nan_to_num(np.abs(rows.flatten(states).astype(float)).max(axis=0), posinf=0)
    return np.where(_are_counts(states), _WHOLE, _TINY * np.where(sizes > 0, sizes, _TINY))


def _core(
    problem: Problem,
    states: PyTree,
    numbers: np.ndarray,
    used: np.ndarray,
    holding: float,
    settling: float,
) -> Core:
    (centre, spread), flags = _bulk(numbers), tuple(used.tolist())
    # The states of a matrix are not near their neighbours in number.
    if isinstance(problem.model, FiniteChain):
        values, counts = np.unique(numbers, return_counts=True)
        ball, reach = Ball(values[[counts.argmax()]], np.ones(1), np.float64(0.5), flags), 0.5
    else:
        ball = Ball(centre, used / np.maximum(spread, _least_spread(states)), 0.0, flags)
        half, most = np.quantile(ball.distance(numbers, np), [0.5, _MIDDLE[1]])
        ball, reach = replaced(ball, radius=np.float64(half + _WHOLE)), _SAME * most + _WHOLE
    distances = ball.distance(numbers, np)
    inside = np.argsort(distances)[: (distances <= ball.radius).sum()]
    return Core(
        ball, rows.at(states, inside[np.arange(FEW) * len(inside) // FEW]), holding, settling, reach
    )
