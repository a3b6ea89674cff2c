"""Give a narrow window in the middle of a uniform a draw of its own.

A step often picks its outcome by cutting one uniform into pieces: `u < a`, then `u < a + p`. If p
is tiny, no search finds that piece, since unlikely draws are looked for at the ends of a range.

So each such uniform u gets a second one, v. Let the windows have the widths w₁ ≤ w₂ ≤ …,
whose sum is W. If v < w₁, the step is given a uniform point of the first window, if v < w₁ + w₂ one
of the second, and so on. If v ≥ W, it is given u, spread evenly over what the windows leave. The
result is uniform wherever the windows are taken to lie, so a wrong guess at them biases nothing.

All of this is for 64 bits: in 32, a + p is a.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from rarejax.core.pytree import PyTree, replaced, static_field, struct
from rarejax.core.tracing.replay import FLAW
from rarejax.core.tracing.rounding import IN_A_FORMULA
from rarejax.core.tracing.traced import replayed_by
from rarejax.core.tracing.watcher import Notes, Watcher
from rarejax.markov import noise as noises
from rarejax.markov.env import ACTION, Controlled, OnOtherNoise
from rarejax.markov.model import Model, shaped

# A piece is a window unless it lies within this many of its widths of an end, where unlikely draws
# are sent anyway. So no window is wider than 1/21.
_NEAR_AN_END = 10
# A part of the noise with up to this many entries is read one entry at a time, so that one may
# decide where another is cut. The entries of a larger part are read together.
_FEW_ENTRIES = 4
# So many draws of `jax.random` in a step are told apart.
_HIDDEN_DRAWS = 64
# Over a smaller nudge than this, even a logarithm looks linear, so a zero that is extrapolated from
# it is trusted only within the narrow branch that the draw lies in.
_SHOWS_A_CURVE = 1e-6
NUDGES_IN_A_BRANCH = 16
"""A draw that has been put in a narrow branch is nudged by its width over this."""
# A margin is taken to be this far off by rounding, in units of its draw. Without that allowance,
# one edge that is written in two ways would count as a window.
_ROUNDING_OF_A_MARGIN = 2.0**-48

Step = Callable[[PyTree], Any]
"""Runs the user's functions in some state, on a value of the noise."""


class Uniforms(NamedTuple):
    """Some entries of one part of the noise."""

    part: int
    entries: tuple[int, ...]


class Cuts(NamedTuple):
    """For each comparison, which of some uniforms it cuts and where. A place of NaN is no cut."""

    uniform: Any
    place: Any
    rounding: Any
    """How far off the place may be."""


def is_window(start: Any, width: Any) -> Any:
    """Whether a piece of a uniform is one. A piece that rounding alone has made is not."""
    is_inside = (_NEAR_AN_END * width < start) & (_NEAR_AN_END * width < 1 - start - width)
    return (width > IN_A_FORMULA) & is_inside


def _margins(step: Step, noise: PyTree, notes: Notes) -> Array:
    with replayed_by(functools.partial(Watcher, notes)):
        step(noise)
    return jnp.concatenate([jnp.zeros(0), *notes.margins])


def _marks(count: int) -> np.ndarray:
    """Each uniform's share of a trial's move, so that a margin's change tells which it reads."""
    return np.arange(1, count + 1) / (count + 1)


def _roots(margins_at: Callable[[Array], Array], count: int) -> Cuts:
    """The zeros of those margins that are linear in just one of some uniforms."""
    trials = np.stack([np.zeros(count), np.ones(count), _marks(count)])
    low, high, marked = jax.vmap(margins_at)(1 / 4 + trials / 2)
    number = (marked - low) / (high - low) * (count + 1) - 1
    uniform, place = jnp.round(number), 1 / 4 - low / (high - low) / 2
    is_linear = jnp.abs(number - uniform) < 1e-6
    is_cut = is_linear & (uniform >= 0) & (uniform < count) & (place > 0) & (place < 1)
    place = jnp.where(is_cut, place, jnp.nan)
    return Cuts(jnp.where(is_cut, uniform, -1), place, jnp.zeros_like(place))


def _nearby_roots(margins_at: Callable[[Array], Array], draws: Array, nudges: Array) -> Cuts:
    """The zeros of the margins that are linear near some draws, along a line through them.

    A margin that reads several draws gets a fraction as its `uniform`, which is the same for all
    that are parallel to it. Its place is measured from 1/2.
    """
    count = len(draws)
    # The entries are uneven, so that the line crosses a difference of two draws too.
    move = nudges * (1 + np.arange(count) * np.sqrt(2) % 1)
    shares = np.stack([*(np.full(count, share) for share in (0, 1 / 2, 1)), _marks(count)])
    low, middle, high, marked = jax.vmap(margins_at)(draws + move * shares)
    is_linear = jnp.abs((middle - low) / (high - low) - 1 / 2) < 1e-8
    uniform = jnp.round((marked - low) / (high - low) * (count + 1) - 1, 5)
    index, moves = jnp.clip(jnp.round(uniform).astype(int), 0, count - 1), -low / (high - low)
    uniform = jnp.where(jnp.abs(uniform - index) < 1e-6, index, uniform)  # XLA divides inexactly
    of_one_draw = draws[index] + moves * move[index]
    place = jnp.where(uniform == index, of_one_draw, 1 / 2 + moves * nudges.max())
    is_linear &= (nudges[index] > _SHOWS_A_CURVE) | (jnp.abs(moves) < NUDGES_IN_A_BRANCH)
    is_cut = is_linear & (place > 0) & (place < 1)
    rounding = _ROUNDING_OF_A_MARGIN * (1 + jnp.abs(moves))
    return Cuts(jnp.where(is_cut, uniform, -1), jnp.where(is_cut, place, jnp.nan), rounding)


def _with_values(noise: PyTree, uniforms: Uniforms, values: Array) -> PyTree:
    parts, structure = jax.tree.flatten(noise)
    old = parts[uniforms.part]
    if len(uniforms.entries) < old.size:
        values = jnp.where(np.arange(old.size) == uniforms.entries[0], values[0], old.ravel())
    parts[uniforms.part] = values.reshape(old.shape)
    return jax.tree.unflatten(structure, parts)


def cuts(step: Step, noise: PyTree, uniforms: Uniforms) -> Cuts:
    """Where the step cuts these uniforms, given the rest of the noise.

    The values that they have in `noise` are not read, which is what keeps `_placed` uniform.
    """

    def margins_at(values: Array) -> Array:
        trial = _with_values(noise, uniforms, values)
        followed = jax.tree.leaves(trial)[uniforms.part]
        return _margins(step, trial, Notes([followed], lambda size: jnp.full(size, 1 / 2)))

    return _roots(margins_at, len(uniforms.entries))


def nearby_cuts(
    step: Step, declared: PyTree, noise: PyTree, stand_in: Array, nudges: Array
) -> Cuts:
    """Where the step cuts any uniform, in the branch that this value of the noise takes.

    They show windows that `cuts` misses, such as one in a uniform that is rescaled and used again,
    or in one that is drawn from a key. `stand_in` takes the place of such a draw.

    `nudges` has a number for each entry of the noise, and a last one for `stand_in`. A draw is
    raised by up to twice as much, which must be too little to leave the branch.
    """
    parts, structure = jax.tree.flatten(noise)
    numbers = sorted({group.part for group in uniforms_of(declared)})
    draws = [parts[number].ravel() for number in numbers]
    draws.append(jnp.full(_HIDDEN_DRAWS if noises.has_key(declared) else 1, stand_in))

    def margins_at(values: Array) -> Array:
        *pieces, hidden = jnp.split(values, np.cumsum([len(x) for x in draws])[:-1])
        trial, turns = list(parts), itertools.cycle(range(len(hidden)))
        for number, piece in zip(numbers, pieces, strict=True):
            trial[number] = piece.reshape(parts[number].shape)
        next_values = lambda size: hidden[np.fromiter(turns, int, size)]
        notes = Notes([trial[number] for number in numbers], next_values)
        return _margins(step, jax.tree.unflatten(structure, trial), notes)

    values = jnp.concatenate(draws)
    return _nearby_roots(margins_at, values, nudges[entries_read(declared)[-1][: len(values)]])


def entries_read(declared: PyTree) -> list[np.ndarray]:
    """For the result of `cuts` on each group, and then of `nearby_cuts`, a table of entries.

    Indexed by a cut's `uniform`, it gives that draw's place among all entries of the noise. Draws
    from a key get -1, since what stands in for them is kept after the last entry.
    """
    firsts = np.cumsum([0, *(part.entries for part in noises.flatten(declared)[0])])
    by_group = [firsts[group.part] + np.array(group.entries) for group in uniforms_of(declared)]
    return [*by_group, np.concatenate([*by_group, np.full(_HIDDEN_DRAWS, -1)])]


def uniforms_of(declared: PyTree) -> list[Uniforms]:
    """All that some noise has, in the groups in which they are read."""
    groups = []
    for number, part in enumerate(noises.flatten(declared)[0]):
        if noises.is_uniform(part) and part.entries <= _FEW_ENTRIES:
            groups += [Uniforms(number, (entry,)) for entry in range(part.entries)]
        elif noises.is_uniform(part):
            groups.append(Uniforms(number, tuple(range(part.entries))))
    return groups


def _placed(found: Cuts, plain: Array, second: Array) -> Array:
    """The values that the step is given, from the u and the v of each uniform."""
    order = np.arange(len(found.place))
    together = found.uniform[:, None] == found.uniform

    def precedes(keys: Array) -> Array:
        """In row i, the other cuts of the same uniform that come before it by these keys."""
        ties = (keys == keys[:, None]) & (order < order[:, None])
        return together & ((keys < keys[:, None]) | ties)

    starts, to_the_left = found.place, precedes(found.place)
    widths = jnp.where(to_the_left.T, starts - starts[:, None], jnp.inf).min(axis=1)
    widths = jnp.where(is_window(starts, widths), widths, 0)
    widths_to_the_left = (to_the_left * widths).sum(axis=1, keepdims=True)
    narrower_widths = (precedes(widths) * widths).sum(axis=1, keepdims=True)

    # From here on, arrays are by window and uniform.
    widths = jnp.where(found.uniform[:, None] == np.arange(len(plain)), widths[:, None], 0)
    starts = starts[:, None]
    is_chosen = (second >= narrower_widths) & (second < narrower_widths + widths)
    inside = jnp.where(is_chosen, starts + plain * widths, 0).max(axis=0)
    squeezed = plain * (1 - widths.sum(axis=0))
    outside = squeezed + jnp.where(squeezed >= starts - widths_to_the_left, widths, 0).sum(axis=0)
    return jnp.where(inside > 0, inside, outside)


def _given(step: Step, groups: tuple[Uniforms, ...], drawn: PyTree) -> PyTree:
    """The user's noise, from a value of the noise with second uniforms."""
    noise, seconds = drawn
    for uniforms, second in zip(groups, seconds, strict=True):
        plain = jax.tree.leaves(noise)[uniforms.part].ravel()[np.array(uniforms.entries)]
        values = _placed(cuts(step, noise, uniforms), plain, second)
        # The comparisons made here are not the user's. The name FLAW marks rarejax's bookkeeping,
        # which the search does not follow.
        noise = _with_values(noise, uniforms, checkpoint_name(values, FLAW))
    return noise


def _with_seconds(declared: PyTree, groups: tuple[Uniforms, ...]) -> PyTree:
    return declared, tuple(noises.uniform(len(group.entries)) for group in groups)


def _cut_twice(step: Callable[..., Any], declared: PyTree, *shapes: PyTree) -> tuple[Uniforms, ...]:
    """The groups that may have a window, for `step(*values, noise)`."""

    def all_cuts(noise: PyTree, *values: PyTree) -> list[Cuts]:
        return [cuts(functools.partial(step, *values), noise, group) for group in groups]

    groups = uniforms_of(declared)
    found = jax.eval_shape(all_cuts, noises.shapes(declared), *shapes)
    return tuple(group for group, each in zip(groups, found, strict=True) if each.place.size > 1)


@struct
class Windowed(Model):
    """The same traced model, with a second uniform for each in `groups`."""

    model: Model
    groups: tuple[Uniforms, ...] = static_field()

    @staticmethod
    def of(model: Model) -> "Windowed":
        """For every uniform that the model cuts more than once."""
        return Windowed(model, _cut_twice(model.transition, model.noise, shaped(model.init)))

    @property
    def init(self) -> PyTree:
        return self.model.init

    @property
    def noise(self) -> PyTree:
        return _with_seconds(self.model.noise, self.groups)

    def traced(self, state: PyTree) -> "Windowed":
        return replaced(self, model=self.model.traced(state))

    def transition(self, state: PyTree, noise: PyTree) -> tuple[PyTree, Array]:
        step = functools.partial(self.model.transition, state)
        return step(_given(step, self.groups, noise))

    def fault(self, state: PyTree) -> str:
        return self.model.fault(state)

    def vague_fault(self) -> str:
        return self.model.vague_fault()


@struct
class WindowedEnv(OnOtherNoise):
    """The same for a traced environment."""

    env: Controlled
    groups: tuple[Uniforms, ...] = static_field()

    @staticmethod
    def of(env: Controlled) -> "WindowedEnv":
        """For every uniform that the environment cuts more than once."""
        return WindowedEnv(env, _cut_twice(env.move, env.noise, shaped(env.init), ACTION))

    @property
    def noise(self) -> PyTree:
        return _with_seconds(self.env.noise, self.groups)

    def move(self, state: PyTree, action: Array, noise: PyTree) -> tuple[PyTree, Array]:
        step = functools.partial(self.env.move, state, action)
        return step(_given(step, self.groups, noise))

    def checked_move(self, state: PyTree, action: Array, noise: PyTree) -> tuple[PyTree, Any]:
        step = functools.partial(self.env.checked_move, state, action)
        return step(_given(step, self.groups, noise))
