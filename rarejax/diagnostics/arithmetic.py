"""Compare a model in 32 bits with the same model in 64, and look for ties that rounding decides.

The model takes a few steps in the arithmetic of the run, from states that the run has visited.
Every second step has a draw from a far end of the noise. Each of these steps is then repeated in 64
bits, from the same state with the same draws, and the two `Reading`s must agree.

The steps in 64 bits also show a narrow window in a uniform, which 32 bits lose: see `pieces.py`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core import rows
from rarejax.core.findings import Finding, Kind
from rarejax.core.precision import TOLERANCE, awaited_in_64_bits, is_64_bits, is_extreme, widen
from rarejax.core.pytree import PyTree, where
from rarejax.core.tracing.rounding import ALONG_A_PATH
from rarejax.core.tracing.traced import replayed_by
from rarejax.core.tracing.watcher import Notes, Watcher
from rarejax.diagnostics import pieces
from rarejax.engine.branching import Row
from rarejax.engine.serving.kernels import Call
from rarejax.engine.serving.packing import pack, pack_rows
from rarejax.markov import noise as noises
from rarejax.markov import windows
from rarejax.markov.model import Model, shaped
from rarejax.markov.problem import Problem, StateFunction, trace_number

_LANES = 32  # the states that one row of a call starts from
_STEPS = 8  # from each of them
_AS_LANES = 2**13  # a row is declared so wide, which keeps a call's table of readings to 8 rows
_FLOAT32_ROUNDING = 2.0**-22  # what a number of the state may lose in a step, relative to itself
_MOST_LOST = 1e-3  # and the most of a usual step that this may be
_TIED = {np.dtype("float32"): 2.0**-19, np.dtype("float64"): ALONG_A_PATH}  # relative gaps
_SHORT_WAY = 32  # equal steps, whose rounding stays within the gap of a tie
# A uniform is moved by this much to find the cuts near it. That seldom takes it across one.
_NUDGE = 2.0**-12
# Seldom branches of a step are entered to this depth, one inside another.
_NESTED_BRANCHES = 3
# The search comes upon a window of this width by chance, without aiming at it.
_FOUND_BY_CHANCE = 1e-4
# A narrower window recurs if this many steps show it. In fewer, it may be just two cuts that move
# with the state and happen to lie close.
_FEWEST_RECURRENCES = 8
_FAR_STEPS = 512  # how far `far_states` goes from the start
_FEWEST_TIES = 3  # at one comparison. Continuous numbers can meet once by chance


class Subject(NamedTuple):
    """What an answer depends on: the user's model, and the functions of its state that count."""

    model: Model
    functions: tuple[StateFunction, ...] = ()

    @staticmethod
    def of(problem: Problem) -> "Subject":
        """Those of a traced problem. Its level changes only how fast the answer comes."""
        model, split = problem.model, problem.split
        functions = [problem.event, split.mark if split and not split.of_event else None]
        if model is not model.innermost:
            functions += [model.ends.before, getattr(model, "cost", None)]
        return Subject(model.innermost, tuple(x for x in functions if x is not None))

    def traced(self) -> "Subject":
        """With the user's functions traced for the precision that this thread works in."""
        state = shaped(self.model.init)
        functions = (trace_number("event", function, state) for function in self.functions)
        return Subject(self.model.traced(state), tuple(functions))


class Reading(NamedTuple):
    """What is known of one step."""

    state: PyTree
    moved: PyTree
    weights: Any
    """The holding time, and the rates or the chances of the outcomes."""
    values: Any
    """Those of the subject's functions, and any reward."""
    thresholds: Any
    """The numbers that a draw is compared with, or that are given to `jax.random`."""
    sides: Any
    """In two rows, those of every other comparison of floats."""
    cuts: list[windows.Cuts]
    """In 64 bits, those of the declared uniforms."""
    nearby_cuts: list[windows.Cuts]
    """And those of every uniform, in the branch that the step takes."""


class FinePoints(NamedTuple):
    """What may lead a run astray in 64 bits too."""

    tie: Finding | None
    window: float
    """The width of the narrowest window in a declared uniform, or infinity if none is narrow."""
    hidden_window: float
    """The same among the windows that cannot be given a draw of their own."""
    recurs: bool
    """Whether many steps have a hidden window that is too narrow for the search to come upon."""

    @property
    def hits_in_a_step(self) -> float:
        """How often a run can count on sampling the hidden window, where that window matters.

        One that recurs may matter only in a rare state, or after another rare draw.
        """
        return 0.0 if self.recurs else self.hidden_window


class _Draws(NamedTuple):
    """For one step, with an entry for each of the noise and one more."""

    uniforms: Any
    tails: Any
    """Twice the distance of each from the nearer end."""
    far: Any
    """Whether one draw is from a far end. The state that such a step leads to is thrown away."""
    nudges: Any
    """How far each uniform may be moved without leaving its branch of the step."""


def _noise(declared: PyTree, draws: _Draws) -> tuple[PyTree, list[Any]]:
    """One lane's noise, and those of its parts that are rare near 0 or 1."""
    parts, structure = noises.flatten(declared)
    values, first = [], 0
    for part in parts:
        entries = slice(first, first := first + part.entries)
        uniforms = draws.uniforms[entries]
        block: Any = Row(
            draws.tails[entries] if noises.is_normal(part) else uniforms, uniforms < 0.5
        )
        values.append(
            part.read(block if part.entries else np.zeros((1, 2), np.uint32), 0, 1)[..., 0]
        )
    bounded = [x for part, x in zip(parts, values, strict=True) if not noises.is_normal(part)]
    return structure.unflatten(values), bounded


def _vector(arrays: PyTree) -> Array:
    return rows.numbers([arrays, np.zeros(0, np.float32)])


def _read(subject: Subject, state: PyTree, draws: _Draws) -> Reading:
    noise, bounded = _noise(subject.model.noise, draws)
    notes = Notes(bounded, lambda size: jnp.full(size, draws.uniforms[-1]))
    with replayed_by(functools.partial(Watcher, notes)):
        moved, holding = subject.model.transition(state, noise)
        values = [function(state) for function in subject.functions]
        values += subject.model.rewards(state, noise)
    weights = holding, subject.model.outcome_weights(state)
    sides = jnp.concatenate([jnp.zeros((2, 0)), *notes.sides], axis=1)
    numbers = _vector(weights), _vector(values), _vector(notes.thresholds)
    cuts, nearby_cuts = _cuts(subject.model, state, noise, draws)
    return Reading(state, moved, *numbers, sides, cuts, nearby_cuts)


def _cuts(
    model: Model, state: PyTree, noise: PyTree, draws: _Draws
) -> tuple[list[windows.Cuts], ...]:
    groups = windows.uniforms_of(model.noise)
    has_uniforms = groups or noises.has_key(model.noise)
    if not (is_64_bits() and has_uniforms) or model.knows_its_jumps or model.enumerable:
        return [], []
    step = functools.partial(model.transition, state)
    nearby = windows.nearby_cuts(step, model.noise, noise, draws.uniforms[-1], draws.nudges)
    if nearby.place.size < 2:
        return [], []
    return [windows.cuts(step, noise, group) for group in groups], [nearby]


def _walk(subject: Subject, row: tuple[PyTree, _Draws]) -> Reading:
    """From states in the first axis. The draws and the readings are by step and lane."""

    def step(state: PyTree, draws: _Draws) -> tuple[PyTree, Reading]:
        reading = _read(subject, state, draws)
        return where(draws.far, state, reading.moved), reading

    return lax.scan(jax.vmap(step), *row)[1]


@functools.lru_cache(maxsize=16)
def _draws(count: int, entries: int) -> _Draws:
    """By row, step and lane. They are the same for every question."""
    generator, shape = np.random.default_rng(0), (count, _STEPS, _LANES)
    uniforms = generator.integers(2**12, 2**24 - 2**12, (*shape, entries + 1)) * 2.0**-24
    far = np.broadcast_to(np.arange(_STEPS)[:, None] % 2 == 0, shape)
    distances = 10 ** generator.uniform(-14, -1, shape)
    ends = np.where(generator.random(shape) < 0.5, distances, 1 - distances)
    picked = generator.integers(max(entries, 1), size=shape)[..., None] == np.arange(entries)
    uniforms[..., :-1] = np.where(picked & far[..., None], ends[..., None], uniforms[..., :-1])
    return _Draws(
        uniforms, 2 * np.minimum(uniforms, 1 - uniforms), far, np.full(uniforms.shape, _NUDGE)
    )


async def _readings(subject: Subject, states: PyTree, draws: _Draws) -> Reading:
    """With one row for each step. The states are by row and lane."""
    like = shaped(subject.model.init)
    states = jax.tree.map(lambda x, shape: x.astype(shape.dtype), states, like)
    call = Call(_walk, pack(subject), pack_rows((states, draws)), _AS_LANES, _LANES * _STEPS)
    return jax.tree.map(lambda x: x.reshape(draws.far.size, *x.shape[3:]), (await call).unpack())


def _spread_over(states: PyTree, count: int) -> PyTree:
    """So many, taken evenly from the different ones, whether those are common or not."""
    numbers = np.nan_to_num(rows.flatten(states).astype(float))
    weights = 1 + np.sqrt(np.arange(2, numbers.shape[1] + 2)) % 1  # so that few sums are equal
    different = np.unique(numbers @ (weights / weights.sum()), return_index=True)[1]
    return rows.at(states, different[np.linspace(0, len(different) - 1, count).round().astype(int)])


def _usual_size(numbers: np.ndarray) -> np.ndarray:
    """For each column, the median size of its entries that are not zero."""
    sizes = np.sort(np.where(np.isfinite(numbers), np.abs(numbers), 0), axis=0)
    middle = (len(sizes) - 1 + (sizes == 0).sum(axis=0)) // 2
    return sizes[middle, np.arange(sizes.shape[1])]


def _within(narrow: np.ndarray, wide: np.ndarray, allowed: Any) -> bool:
    if narrow.shape != wide.shape:
        return False
    both_invalid = np.isnan(narrow) & np.isnan(wide)
    close = np.isfinite(wide) & (np.abs(narrow - wide) <= allowed)
    return bool((close | (narrow == wide) | both_invalid).all())


def _agree(narrow: Reading, wide: Reading) -> bool:
    """Each number is measured against what it does to the answer."""
    before, after = (rows.flatten(x).astype(float) for x in (wide.state, wide.moved))
    usual_step = _usual_size(after - before)
    for_moved = TOLERANCE * np.maximum(np.abs(after - before), usual_step)
    for_moved += np.minimum(_FLOAT32_ROUNDING * np.abs(after), _MOST_LOST * usual_step)
    for_values = TOLERANCE * np.maximum(np.abs(wide.values), _usual_size(wide.values))
    # A uniform may be rare on either side of its threshold.
    for_thresholds = TOLERANCE * np.minimum(np.abs(wide.thresholds), np.abs(1 - wide.thresholds))
    return (
        _within(narrow.weights, wide.weights, TOLERANCE * np.abs(wide.weights))
        and _within(narrow.thresholds, wide.thresholds, for_thresholds)
        and _within(narrow.values, wide.values, for_values)
        and _within(rows.flatten(narrow.moved).astype(float), after, for_moved)
    )


def _drifts(narrow: Reading, wide: Reading) -> bool:
    """Whether some number is far along a way of equal steps that 32 bits do not add exactly.

    Such steps are all rounded the same way, and 500 times 0.1 falls short of 50.
    """
    before, after = (rows.flatten(x).astype(float) for x in (wide.state, wide.moved))
    sizes, step = np.abs(after - before), _usual_size(after - before)
    is_usual = (np.abs(sizes - step) < ALONG_A_PATH * np.abs(after)) & (step > 0)
    equal_steps = 4 * is_usual.sum(axis=0) > (sizes > 0).sum(axis=0)
    taken = rows.flatten(narrow.moved).astype(float) - rows.flatten(narrow.state)
    rounded = np.abs(np.abs(taken) - step) > ALONG_A_PATH * np.abs(after)
    return bool((equal_steps & is_usual & rounded & (np.abs(after) > _SHORT_WAY * step)).any())


def _tie(reading: Reading) -> Finding | None:
    if not reading.sides.size:
        return None
    left, right = reading.sides[:, 0], reading.sides[:, 1]
    sizes = np.maximum(np.abs(left), np.abs(right))
    # What is left of a sum that should be zero is small only beside the sum's usual size.
    sizes = np.where((left == 0) | (right == 0), _usual_size(sizes), sizes)
    tied = (left != right) & (np.abs(left - right) < _TIED[left.dtype] * sizes)
    if tied.sum(axis=0).max() < _FEWEST_TIES:
        return None
    column = tied.sum(axis=0).argmax()
    step = tied[:, column].argmax()
    sides = float(left[step, column]), float(right[step, column])
    return Finding(Kind.TIE, rows.at(reading.state, step), {"sides": sides})


def _starts(subject: Subject, visited: list[PyTree], count: int) -> PyTree:
    """By row and lane, the initial state and some of those visited."""
    like = shaped(subject.model.init)
    first = jax.tree.map(
        lambda x, shape: np.asarray(x, shape.dtype)[None], subject.model.init, like
    )
    states = rows.join(first, _spread_over(rows.join(first, *visited), count * _LANES - 1))
    return jax.tree.map(lambda x: x.reshape(count, _LANES, *x.shape[1:]), states)


async def far_states(subject: Subject, count: int) -> list[PyTree]:
    """States that a run may get to, for a caller who cannot wait for the run's own.

    Each lane repeats one draw of its own, so some fill a queue or a tank at every step.
    """
    states, passed = _starts(subject, [], count), []
    draws = _draws(count, noises.entries(subject.model.noise))
    repeated = jax.tree.map(lambda x: np.repeat(x[:, 1:2], _STEPS, axis=1), draws)
    for _ in range(_FAR_STEPS // _STEPS):
        passed.append((await _readings(subject, states, repeated)).moved)
        states = jax.tree.map(
            lambda x: x.reshape(count, _STEPS, _LANES, *x.shape[1:])[:, -1], passed[-1]
        )
    return passed


async def _windows(wide: Subject, states: PyTree, draws: _Draws, reading: Reading) -> np.ndarray:
    """The `pieces.narrowest_windows` of each step. `reading` is that of these states and draws.

    Random draws miss a branch that is seldom taken, so the far steps are taken again with a draw
    inside such a branch. No later step depends on them.
    """
    if not reading.nearby_cuts:
        return np.full((2, 1), np.inf)
    generator, entries = np.random.default_rng(0), windows.entries_read(wide.model.noise)
    widths = pieces.narrowest_windows(reading.cuts, *reading.nearby_cuts)
    for _ in range(_NESTED_BRANCHES):
        piece = pieces.pick_seldom([*reading.cuts, *reading.nearby_cuts], entries, generator)
        if not (steps := np.flatnonzero(draws.far.ravel() & (piece.width > 0))).size:
            break
        uniforms, nudges = draws.uniforms.copy(), draws.nudges.copy()
        entry, start, width = (x[steps] for x in piece)
        moved = *np.unravel_index(steps, draws.far.shape), entry
        uniforms[moved] = start + width * generator.uniform(1 / 16, 3 / 4, len(steps))
        nudges[moved] = np.minimum(nudges[moved], width / windows.NUDGES_IN_A_BRANCH)
        draws = draws._replace(uniforms=uniforms, nudges=nudges)
        reading = await _readings(wide, states, draws)
        widths = np.minimum(widths, pieces.narrowest_windows(reading.cuts, *reading.nearby_cuts))
    return widths


async def fine_points(wide: Subject, visited: list[PyTree], count: int) -> FinePoints:
    """Those near these states, which are in the first axis. `count` times `_LANES` are tried."""
    start = _starts(wide, visited, count), _draws(count, noises.entries(wide.model.noise))
    reading = await _readings(wide, *start)
    with np.errstate(all="ignore"):
        tie = _tie(reading)
    placed, hidden = await _windows(wide, *start, reading)
    recurs = (hidden < _FOUND_BY_CHANCE).sum() >= _FEWEST_RECURRENCES
    return FinePoints(tie, float(placed.min()), float(hidden.min()), bool(recurs))


async def gives_the_same(
    narrow: Subject, wide: Subject, visited: list[PyTree], count: int, rounds: int = 1
) -> bool:
    """Whether 32 bits serve near these states.

    They do not if they decide a tie, if a uniform has a narrow window, or if later steps could go
    wrong where these do not. Each further round goes on from the states that the last has got to.
    """
    as_lanes = lambda x: x.reshape(count, _STEPS * _LANES, *x.shape[1:])
    as_one_step = lambda x: x.reshape(count, 1, _STEPS * _LANES, *x.shape[3:])
    draws = _draws(count, noises.entries(narrow.model.noise))
    for _ in range(rounds):
        reading = await _readings(narrow, _starts(narrow, visited, count), draws)
        again = jax.tree.map(as_lanes, widen(reading.state)), jax.tree.map(as_one_step, draws)
        repeated = await awaited_in_64_bits(_readings(wide, *again))
        with np.errstate(all="ignore"):
            extreme = any(is_extreme(rows.flatten(x)).any() for x in [reading.state, *visited])
            if extreme or _tie(reading) or _drifts(reading, repeated):
                return False
            if not _agree(reading, repeated):
                return False
        if (await awaited_in_64_bits(_windows(wide, *again, repeated))).min() < np.inf:
            return False
        visited = [reading.state]
    return True
