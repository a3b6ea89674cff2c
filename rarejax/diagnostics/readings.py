"""Take a few steps from states that a run has visited, and note every number that decides them.

Every second step has a draw from a far end of the noise. The draws are fixed, so the same steps can
be taken again in another precision, or with one draw changed.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core import rows
from rarejax.core.precision import is_64_bits
from rarejax.core.pytree import PyTree, where
from rarejax.core.tracing.traced import replayed_by
from rarejax.core.tracing.watcher import Notes, Watcher
from rarejax.engine.branching import Row
from rarejax.engine.serving.kernels import Call
from rarejax.engine.serving.packing import pack, pack_rows
from rarejax.markov import noise as noises
from rarejax.markov import windows
from rarejax.markov.model import Model, shaped
from rarejax.markov.problem import Problem, StateFunction, trace_number

STATES_PER_ROW = 32
"""The states that one row of a call starts from."""
STEPS_PER_STATE = 8
"""The steps from each of them."""
_AS_LANES = 2**13  # a row is declared so wide, which keeps a call's table of readings to 8 rows
# A uniform is moved by this much to find the cuts near it. That seldom takes it across one.
_NUDGE = 2.0**-12
_FAR_STEPS = 512  # how far `far_states` goes from the start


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


class Draws(NamedTuple):
    """For one step, with an entry for each of the noise and one more."""

    uniforms: Any
    tails: Any
    """Twice the distance of each from the nearer end."""
    far: Any
    """Whether one draw is from a far end. The state that such a step leads to is thrown away."""
    nudges: Any
    """How far each uniform may be moved without leaving its branch of the step."""

    @staticmethod
    def of(uniforms: np.ndarray, far: np.ndarray, nudges: np.ndarray) -> "Draws":
        return Draws(uniforms, 2 * np.minimum(uniforms, 1 - uniforms), far, nudges)


def _noise(declared: PyTree, draws: Draws) -> tuple[PyTree, list[Any]]:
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


def _read(subject: Subject, state: PyTree, draws: Draws) -> Reading:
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
    model: Model, state: PyTree, noise: PyTree, draws: Draws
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


def _walk(subject: Subject, row: tuple[PyTree, Draws]) -> Reading:
    """From states in the first axis. The draws and the readings are by step and lane."""

    def step(state: PyTree, draws: Draws) -> tuple[PyTree, Reading]:
        reading = _read(subject, state, draws)
        return where(draws.far, state, reading.moved), reading

    return lax.scan(jax.vmap(step), *row)[1]


@functools.lru_cache(maxsize=16)
def fixed_draws(count: int, entries: int) -> Draws:
    """By row, step and lane. They are the same for every question."""
    generator, shape = np.random.default_rng(0), (count, STEPS_PER_STATE, STATES_PER_ROW)
    uniforms = generator.integers(2**12, 2**24 - 2**12, (*shape, entries + 1)) * 2.0**-24
    far = np.broadcast_to(np.arange(STEPS_PER_STATE)[:, None] % 2 == 0, shape)
    distances = 10 ** generator.uniform(-14, -1, shape)
    ends = np.where(generator.random(shape) < 0.5, distances, 1 - distances)
    picked = generator.integers(max(entries, 1), size=shape)[..., None] == np.arange(entries)
    uniforms[..., :-1] = np.where(picked & far[..., None], ends[..., None], uniforms[..., :-1])
    return Draws.of(uniforms, far, np.full(uniforms.shape, _NUDGE))


async def take_steps(subject: Subject, states: PyTree, draws: Draws) -> Reading:
    """With one row for each step. The states are by row and lane."""
    like = shaped(subject.model.init)
    states = jax.tree.map(lambda x, shape: x.astype(shape.dtype), states, like)
    call = Call(
        _walk,
        pack(subject),
        pack_rows((states, draws)),
        _AS_LANES,
        STATES_PER_ROW * STEPS_PER_STATE,
    )
    return jax.tree.map(lambda x: x.reshape(draws.far.size, *x.shape[3:]), (await call).unpack())


def _spread_over(states: PyTree, count: int) -> PyTree:
    """So many, taken evenly from the different ones, whether those are common or not."""
    numbers = np.nan_to_num(rows.flatten(states).astype(float))
    weights = 1 + np.sqrt(np.arange(2, numbers.shape[1] + 2)) % 1  # so that few sums are equal
    different = np.unique(numbers @ (weights / weights.sum()), return_index=True)[1]
    return rows.at(states, different[np.linspace(0, len(different) - 1, count).round().astype(int)])


def starting_states(subject: Subject, visited: list[PyTree], count: int) -> PyTree:
    """By row and lane, the initial state and some of those visited."""
    like = shaped(subject.model.init)
    first = jax.tree.map(
        lambda x, shape: np.asarray(x, shape.dtype)[None], subject.model.init, like
    )
    states = rows.join(first, _spread_over(rows.join(first, *visited), count * STATES_PER_ROW - 1))
    return jax.tree.map(lambda x: x.reshape(count, STATES_PER_ROW, *x.shape[1:]), states)


async def far_states(subject: Subject, count: int) -> list[PyTree]:
    """States that a run may get to, for a caller who cannot wait for the run's own.

    Each lane repeats one draw of its own, so some fill a queue or a tank at every step.
    """
    states, passed = starting_states(subject, [], count), []
    draws = fixed_draws(count, noises.entries(subject.model.noise))
    repeated = jax.tree.map(lambda x: np.repeat(x[:, 1:2], STEPS_PER_STATE, axis=1), draws)
    for _ in range(_FAR_STEPS // STEPS_PER_STATE):
        passed.append((await take_steps(subject, states, repeated)).moved)
        states = jax.tree.map(
            lambda x: x.reshape(count, STEPS_PER_STATE, STATES_PER_ROW, *x.shape[1:])[:, -1],
            passed[-1],
        )
    return passed
