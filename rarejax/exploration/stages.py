"""Run the search in stages that double its length, and move its bands after each."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rarejax.core import rows
from rarejax.core.pytree import PyTree, replaced
from rarejax.engine import loops
from rarejax.engine.influence import influential_numbers
from rarejax.engine.job import Job
from rarejax.engine.joint_draws import JointProposal
from rarejax.engine.run import Run
from rarejax.engine.segment import Record, merge
from rarejax.exploration.cells import BANDS, MOST_BANDS, NO_WEIGHT, Bands, Cells
from rarejax.exploration.quantities import (
    FIRST_NUMBER,
    HEIGHT,
    first_rows,
    gap_count,
    quantity_count,
)
from rarejax.exploration.sampler import Search, TimedSearch
from rarejax.markov import noise
from rarejax.markov.problem import Problem
from rarejax.markov.questions.deadline import Deadline

# The particles are looked at this many times in a stage.
_LOOKS = 4
# The most quantities that have cells at one time, since each costs a pass over the particles.
_MOST_IN_USE = 64
# An earlier flip of a comparison counts down to this far below the least log weight that is
# followed. Otherwise a steady weight near that limit would seem to arrive whenever it reads high.
_HYSTERESIS = 7.0


class Cloud(NamedTuple):
    """The particles of some looks at all populations, pooled. Their weights add up to 1."""

    values: np.ndarray
    """A row for each quantity."""
    parent_values: np.ndarray
    log_weights: np.ndarray
    gain: np.ndarray
    unsampled: np.ndarray

    @staticmethod
    def of(records: Sequence[Record]) -> "Cloud":
        """With every lane, in the order of `Run.chains` if there is one record."""
        looks = [record.snapshot for record in records]
        pool = lambda name: np.concatenate([x for look in looks for x in name(look)], axis=-1)
        finite = lambda values: np.nan_to_num(values).clip(-1e30, 1e30).astype(float)
        log_weights = pool(lambda look: look.log_weights).astype(float)
        return Cloud(
            finite(pool(lambda look: look.values)),
            finite(pool(lambda look: look.parent_values)),
            log_weights - np.logaddexp.reduce(log_weights),
            np.abs(pool(lambda look: look.gain)).astype(float),
            pool(lambda look: look.unsampled),
        )

    def alive(self) -> "Cloud":
        """Without the particles that have no weight."""
        return self.only(np.isfinite(self.log_weights))

    def only(self, kept: np.ndarray) -> "Cloud":
        """The particles that these flags pick, with weights that add up to 1 again."""
        part = Cloud._make(x[..., kept] for x in self)
        return part._replace(log_weights=part.log_weights - np.logaddexp.reduce(part.log_weights))


@dataclasses.dataclass
class Resolution:
    """How finely the search looks, and how deep. The depths are logarithms of weights."""

    bands: int = BANDS
    heights: int = 0
    """0 spreads the particles along each quantity alone."""
    floor: float = NO_WEIGHT / 2
    deepest: float = NO_WEIGHT / 2
    rows: np.ndarray | None = None
    """If given, only the quantities in these rows get cells."""

    def use_heights(self) -> None:
        """Begin with all the heights and the fewest bands."""
        self.bands, self.heights = BANDS // 4, BANDS

    def adapt(self, particles_in_a_bin: float) -> None:
        """Make the cells coarser or finer, so that a bin gets three to seven particles."""
        if particles_in_a_bin > 7:
            self.bands = min(2 * self.bands, BANDS if self.heights else MOST_BANDS)
        elif particles_in_a_bin < 3 and self.bands > BANDS // 4:
            self.bands //= 2
        elif particles_in_a_bin < 3 and self.heights:
            self.heights = max(2 * self.heights // 3, BANDS // 4)

    @property
    def crowded(self) -> bool:
        """Whether the heights had to be made coarser than a main run should have them."""
        return 0 < self.heights < BANDS / 2


def _distinct_rows(problem: Problem, cloud: Cloud) -> np.ndarray:
    """The quantities that are worth their cells, with those that change least often first.

    One that is a linear function of an earlier one adds nothing. Nor does a constant, unless it is
    a number of the state, whose first change must not be lost, or a gap that stays while the
    numbers to either side of it move.
    """
    values, numbers = cloud.values, influential_numbers(problem).sum()
    centred = values - values[:, :1]
    centred /= np.maximum(np.abs(centred).max(axis=1, keepdims=True), np.finfo(float).tiny)
    moved = (centred != 0).mean(axis=1)
    centred -= centred.mean(axis=1, keepdims=True)
    centred /= np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), np.finfo(float).tiny)
    repeats = np.tril(np.isclose(np.abs(centred @ centred.T), 1, atol=0, rtol=1e-7), -1).any(axis=1)
    wanted, gaps = moved > 0, FIRST_NUMBER + numbers + np.arange(gap_count(problem))
    wanted[FIRST_NUMBER : FIRST_NUMBER + numbers] = True
    pace = (values != cloud.parent_values) @ np.exp(cloud.log_weights)
    wanted[gaps] = 8 * pace[gaps] < np.minimum(pace[gaps - numbers], pace[gaps - numbers + 1])
    wanted = np.flatnonzero(wanted & ~repeats)
    return wanted[np.argsort(moved[wanted], kind="stable")][:_MOST_IN_USE]


def fit_cells(problem: Problem, cloud: Cloud, resolution: Resolution, spare: float) -> Cells:
    """Cells over the particles, with a share `spare` of each quantity's range beyond them."""
    values, log_weights = cloud.values, cloud.log_weights
    reach = resolution.floor if resolution.heights else resolution.deepest
    bands = Bands.fit(values, log_weights, reach, resolution.bands, spare)
    heights = Bands.fit(values[[HEIGHT]], log_weights, reach, resolution.heights or BANDS, spare)
    in_use = _distinct_rows(problem, cloud) if resolution.rows is None else resolution.rows
    in_use = in_use[in_use != HEIGHT] if resolution.heights else in_use
    order = np.resize(np.append(in_use, HEIGHT), min(len(values), _MOST_IN_USE)).astype(np.int32)
    depths = np.array(
        [resolution.floor if resolution.heights else np.inf, resolution.deepest], "f4"
    )
    height_count = np.int32(resolution.heights or 1)
    return Cells(bands, rows.at(heights, 0), height_count, order, np.int32(len(in_use)), *depths)


def new_sampler(
    problem: Problem, particles: int, mirrors: np.ndarray | None, joint: JointProposal | None = None
) -> Search:
    """A population that starts in the initial state, and has no bands yet."""
    blank = np.zeros((quantity_count(problem), 1))
    cells = fit_cells(problem, Cloud(blank, blank, *np.zeros((3, 1))), Resolution(), 0)
    kind = TimedSearch if isinstance(problem.model, Deadline) else Search
    branches = 3 if joint else 2 if noise.entries(problem.model.innermost.noise) else 1
    sampler = kind(problem, None, loops.length(1), particles, branches, mirrors, cells, joint)  # type: ignore[arg-type]
    return started(sampler, rows.stack([problem.start()]), np.zeros(1))


def started(sampler: Search, states: PyTree, log_weights: np.ndarray) -> Search:
    """The same with its lanes in an even sample of some states, which are in the first axis."""
    lanes, order = sampler.work(1), np.argsort(-log_weights, kind="stable")
    order = order[np.isfinite(log_weights[order])]
    picked = order[np.arange(lanes) * len(order) // lanes]
    logs = (log_weights[picked] - np.logaddexp.reduce(log_weights[picked])).astype(np.float32)
    if isinstance(sampler, TimedSearch):  # whose attempts all begin in the initial state
        return replaced(sampler, first_log_weights=logs)
    problem = replaced(sampler.problem, starts=rows.lanes_last(rows.at(states, picked)))
    return replaced(sampler, problem=problem, first_log_weights=logs)


class Stages:
    """Populations of the search. `cloud` has their particles in the last stage."""

    def __init__(self, sampler: Search, populations: int, job: Job, resolution: Resolution) -> None:
        self.run, self.resolution = Run(sampler, populations, job), resolution
        self.clouds: list[Cloud] = []
        """Those of the last three stages."""
        self.rows_ever_in_use: set[int] = set()
        """Those of the quantities that have had cells in some stage."""
        self._past_margins: list[tuple[np.ndarray, np.ndarray]] = []
        """The margins and the log weights of the particles in each stage before those."""

    @property
    def cloud(self) -> Cloud:
        return self.clouds[-1]

    @property
    def last_stage(self) -> Record:
        """Its sums."""
        return merge(self.run.records[-_LOOKS:])

    async def begin(self) -> bool:
        """Place the first bands, by one step that is then taken back. False if out of budget."""
        if await self.run.extend(1) is None:
            return False
        self.clouds = [Cloud.of(self.run.records).alive()]
        self.run.records = []
        return True

    async def advance(self, steps: float, spare: float) -> bool:
        """One more stage, on bands with so much to `spare`. False if out of budget."""
        run, steps = self.run, max(math.ceil(steps / _LOOKS), _LOOKS)
        if run.affordable(run.job.left) < _LOOKS * steps:
            return False
        cells = fit_cells(run.sampler.problem, self.cloud, self.resolution, spare)
        run.sampler = replaced(run.sampler, cells=cells)
        self.rows_ever_in_use.update(self.rows_in_use)
        for _ in range(_LOOKS):
            await run.extend(steps)
        self._past_margins += map(self._margins, self.clouds[:-2])
        self.clouds = [*self.clouds[-2:], Cloud.of(run.records[-_LOOKS:]).alive()]
        return True

    def looks(self) -> list[tuple[int, Cloud]]:
        """Those of the last two stages, each with its time."""
        return [(x.end, Cloud.of([x]).alive()) for x in self.run.records[-2 * _LOOKS :]]

    def occupied_bins(self) -> float:
        """How many a population had at the last look."""
        return float(np.mean([len(np.unique(x)) for x in self.run.records[-1].snapshot.bins]))

    @property
    def rows_in_use(self) -> list[int]:
        """Those of the quantities that had cells in the last stage."""
        cells = self.run.sampler.cells
        return cells.order[: cells.in_use].tolist()

    @property
    def number_rows(self) -> range:
        """Those of the quantities that are numbers of the state."""
        count = influential_numbers(self.run.sampler.problem).sum()
        return range(FIRST_NUMBER, FIRST_NUMBER + count)

    def spreads(self, floor: float | None = None, among: list[int] | slice = slice(None)) -> bool:
        """Whether the last stage took some quantity clearly further than the one before.

        Only particles with a log weight above `floor` count. It defaults to the search's depth.
        `among` picks the rows of the quantities.
        """
        if len(self.clouds) < 3:
            return True
        floor = self.resolution.deepest if floor is None else floor
        before, now = (
            cloud.values[among][:, cloud.log_weights > floor] for cloud in self.clouds[1:]
        )
        further = np.maximum(
            now.max(axis=1) - before.max(axis=1), before.min(axis=1) - now.min(axis=1)
        )
        return bool((further > np.ptp(before, axis=1) / 16).any())

    def _margins(self, cloud: Cloud) -> tuple[np.ndarray, np.ndarray]:
        first = first_rows(self.run.sampler.problem).event_margins
        return cloud.values[first:].copy(), cloud.log_weights

    def nears_a_comparison(self, floor: float) -> bool:
        """Whether a comparison has just flipped for the first time, or is on its way to.

        That is so for a timer or an age, which gets nearer to its threshold stage after stage. It
        counts only if, at the rate at which the weight falls off on the way, some above `floor`
        will get there.
        """
        stages = [*self._past_margins, *map(self._margins, self.clouds)]
        above = lambda least: [values[:, log_weights > least] for values, log_weights in stages]
        margins, early_stages = above(floor), max(len(stages) - 2, 1)
        earlier, now = np.hstack(margins[:early_stages]), margins[-1]
        if not earlier.size or not now.size:
            return False
        log_weights = self.cloud.log_weights[self.cloud.log_weights > floor]
        signs = np.sign(earlier[:, :1])
        least_so_far = np.minimum.accumulate(
            [(signs * x).min(axis=1, initial=np.finfo(float).max) for x in margins]
        )
        nearer = np.diff(least_so_far[-4:], axis=0) < 0
        approached = nearer.sum(axis=0) >= min(2, len(nearer))
        befores = (signs * earlier).min(axis=1)
        had_flipped = (signs * np.hstack(above(floor - _HYSTERESIS)[:early_stages]) <= 0).any(
            axis=1
        )
        for row in np.flatnonzero(~had_flipped):
            before, gaps, foreseen = befores[row], signs[row] * now[row], approached[row]
            nearest, quarter = gaps.min(), np.ptp(gaps) / 4
            # A flip with no approach is a brief state that the few looks of a stage seldom catch.
            by_chance = nearest <= 0 and not foreseen
            if by_chance or nearest >= before - max(nearest, 0) / 64:
                continue
            outer, inner = (
                np.logaddexp.reduce(log_weights[gaps <= nearest + x * quarter]) for x in (1, 2)
            )
            if nearest <= 0 or outer + (outer - inner) * nearest / (quarter or 1) > floor:
                return True
        return False

    def particles(self) -> tuple[PyTree, Cloud]:
        """The states at the last look, in the first axis, and all else that is known of them."""
        return self.run.chains(), Cloud.of(self.run.records[-1:])
