"""Find the windows among the pieces into which some steps cut their uniforms.

A window is a piece in the middle of a uniform that is seldom drawn. `markov/windows.py` gives it a
draw of its own if it can place it. That takes 64 bits, so it is done only for a window that chance
would not find: one that is very narrow, or that acts together with other windows or a rare draw.

The arrays of `Cuts` and of a `Piece` have a row for each step.
"""

from typing import NamedTuple

import numpy as np

from rarejax.core import rows
from rarejax.core.pytree import PyTree
from rarejax.diagnostics.readings import Draws, Reading, Subject, take_steps
from rarejax.markov.windows import NUDGES_IN_A_BRANCH, Cuts, entries_read, is_window

# A window is very narrow below this width, which a thousand particles hit once in a step.
_NARROW = 1e-3
# A draw is taken to be ordinary if it lies at least this far from both ends of its range.
_ORDINARY = 1e-3
# The search comes upon a window of this width by chance, without aiming at it.
_FOUND_BY_CHANCE = 1e-4
# A narrower window recurs if this many steps show it. In fewer, it may be just two cuts that move
# with the state and happen to lie close.
_FEWEST_RECURRENCES = 8
# A run has sampled a window if it can expect this many hits of it.
_FEWEST_HITS = 10
# Two widths within this factor may be of one window, measured along one draw and along several.
_SAME_WIDTH = 16
# A few hundred random steps may miss a piece that is narrower than this.
_SELDOM = 1 / 16
# In a piece that is narrower than this, rounding hides whether a comparison is linear.
_TOO_NARROW_TO_ENTER = 1e-7
# Seldom branches of a step are entered to this depth, one inside another.
_NESTED_BRANCHES = 3


class Windows(NamedTuple):
    """Those that some steps show. A width is infinite if there is no such window."""

    placed: float = np.inf
    """The width of the narrowest window that needs a draw of its own, and can be given one."""
    hidden: float = np.inf
    """The width of the narrowest window that cannot."""
    recurs: bool = False
    """Whether many steps have a hidden window that is too narrow for the search to come upon."""

    def may_be_missed_in(self, transitions: float) -> bool:
        """Whether a run of so many may lack the outcome of a hidden window.

        One that recurs may matter only in a rare state or after another rare draw, so no count of
        transitions is enough for it.
        """
        return self.recurs or self.hidden * max(transitions, 1) < _FEWEST_HITS


class Piece(NamedTuple):
    """An interval of one uniform. A width of 0 stands for none."""

    entry: np.ndarray
    """The uniform's place among the entries of the noise."""
    start: np.ndarray
    width: np.ndarray


def _in_order(cuts: Cuts) -> Cuts:
    """By uniform, and then from left to right."""
    order = np.lexsort((cuts.place, cuts.uniform))
    return Cuts._make(np.take_along_axis(x, order, axis=1) for x in cuts)


def _window_widths(all_cuts: list[Cuts], steps: int, count: int) -> np.ndarray:
    """Those of the `count` narrowest very narrow windows in rising order, padded with infinity."""
    found = [np.full((steps, count), np.inf)]
    for uniforms, places, rounding in map(_in_order, all_cuts):
        widths = np.diff(places, axis=1)
        is_piece = (np.diff(uniforms, axis=1) == 0) & (widths > rounding[:, 1:])
        is_narrow = is_piece & is_window(places[:, :-1], widths) & (widths < _NARROW)
        found.append(np.where(is_narrow, widths, np.inf))
    return np.sort(np.hstack(found), axis=1)[:, :count]


def _narrowest_windows(reading: Reading) -> np.ndarray:
    """In two rows, the width of each step's narrowest placed window and narrowest hidden one.

    `cuts` show the windows that can be placed, and `nearby_cuts` show all. So the k-th narrowest of
    all is hidden if it is far narrower than the k-th narrowest that can be placed.
    """
    cuts, (nearby_cuts,) = reading.cuts, reading.nearby_cuts
    shape = nearby_cuts.place.shape
    placed, nearby = _window_widths(cuts, *shape), _window_widths([nearby_cuts], *shape)
    return np.stack([placed, np.where(_SAME_WIDTH * nearby < placed, nearby, np.inf)]).min(axis=2)


def _seldom_pieces(cuts: Cuts, entries: np.ndarray) -> Piece:
    """Two columns for each cut: the piece that ends there, and any that goes on from there to 1."""
    uniforms, places, _ = _in_order(cuts)
    is_first = np.diff(uniforms, axis=1, prepend=-2) != 0
    is_last = np.diff(uniforms, axis=1, append=-2) != 0
    starts = np.hstack([np.where(is_first, 0, np.roll(places, 1, axis=1)), places])
    widths = np.hstack([places, np.where(is_last, 1, places)]) - starts
    # A comparison that reads several draws has a fraction as its uniform.
    uniforms = np.tile(uniforms, 2)
    of_one_draw = np.isin(uniforms, np.arange(len(entries)))
    is_seldom = of_one_draw & (widths > _TOO_NARROW_TO_ENTER) & (widths < _SELDOM)
    index = np.where(is_seldom, uniforms, 0).astype(int)
    return Piece(entries[index], starts, np.where(is_seldom, widths, 0))


def _all_seldom_pieces(all_cuts: list[Cuts], entries: list[np.ndarray]) -> Piece:
    """Side by side. `entries` has a table from `entries_read` for each of `all_cuts`."""
    found = [_seldom_pieces(*pair) for pair in zip(all_cuts, entries, strict=True)]
    return Piece._make(map(np.hstack, zip(*found, strict=True)))


def _one_of(pieces: Piece, generator: np.random.Generator) -> Piece:
    """A random one for each step, in a single column."""
    picked = rows.any_of(pieces.width > 0, generator)
    return Piece._make(np.take_along_axis(x, picked, axis=1) for x in pieces)


def _moved_into(pieces: Piece, draws: Draws, generator: np.random.Generator) -> Draws:
    """The same draws, but inside these pieces. Of several pieces of one uniform, any one is taken.

    Only far steps are changed, since later steps follow from the others.
    """
    steps, columns = generator.permutation(np.nonzero(pieces.width * draws.far.reshape(-1, 1)), 1)
    uniforms, nudges = draws.uniforms.copy(), draws.nudges.copy()
    entry, start, width = (x[steps, columns] for x in pieces)
    moved = *np.unravel_index(steps, draws.far.shape), entry
    uniforms[moved] = start + width * generator.uniform(1 / 16, 3 / 4, len(steps))
    nudges[moved] = np.minimum(nudges[moved], width / NUDGES_IN_A_BRANCH)
    return Draws.of(uniforms, draws.far, nudges)


async def _narrowest_acting_jointly(
    wide: Subject, states: PyTree, draws: Draws, reading: Reading
) -> float:
    """The width of the narrowest window that can be placed, in a step where several act together.

    Each far step is taken again with some of its uniforms in windows, and then with only one half
    or the other of its unusual draws. These act together if the whole gives a next state or a value
    in which some number is unlike that of either half.
    """
    if not reading.cuts or draws.uniforms.shape[-1] <= 2:  # one entry, and the stand-in for a key
        return np.inf
    generator = np.random.default_rng(0)
    pieces = _all_seldom_pieces(reading.cuts, entries_read(wide.model.noise)[:-1])
    if not (is_taken := is_window(pieces.start, pieces.width)).any():
        return np.inf
    # Some steps take all their windows, and others a random share of them.
    is_taken &= generator.random(is_taken.shape) < generator.uniform(0, 2, (len(is_taken), 1))
    whole = _moved_into(pieces._replace(width=pieces.width * is_taken), draws, generator).uniforms
    usual = np.where(draws.far[..., None], draws.uniforms.clip(_ORDINARY, 1 - _ORDINARY), whole)

    async def results(uniforms: np.ndarray) -> np.ndarray:
        found = await take_steps(wide, states, Draws.of(uniforms, draws.far, draws.nudges))
        return np.nan_to_num(np.hstack([rows.flatten(found.moved), found.values]))

    is_in_first, of_the_whole = generator.random(whole.shape) < 1 / 2, await results(whole)
    is_new = of_the_whole != await results(np.where(is_in_first, whole, usual))
    is_new &= of_the_whole != await results(np.where(is_in_first, usual, whole))
    return float(pieces.width[is_taken & is_new.any(axis=1, keepdims=True)].min(initial=np.inf))


async def find_windows(wide: Subject, states: PyTree, draws: Draws, reading: Reading) -> Windows:
    """`reading` is that of these states and draws, in 64 bits.

    Random draws miss a branch that is seldom taken, so the far steps are taken again with a draw
    inside such a branch.
    """
    if not reading.nearby_cuts:
        return Windows()
    joint = await _narrowest_acting_jointly(wide, states, draws, reading)
    generator, entries = np.random.default_rng(0), entries_read(wide.model.noise)
    widths = _narrowest_windows(reading)
    for _ in range(_NESTED_BRANCHES):
        pieces = _all_seldom_pieces([*reading.cuts, *reading.nearby_cuts], entries)
        if not pieces.width[draws.far.ravel()].any():
            break
        draws = _moved_into(_one_of(pieces, generator), draws, generator)
        reading = await take_steps(wide, states, draws)
        widths = np.minimum(widths, _narrowest_windows(reading))
    placed, hidden = widths
    recurs = (hidden < _FOUND_BY_CHANCE).sum() >= _FEWEST_RECURRENCES
    return Windows(float(min(placed.min(), joint)), float(hidden.min()), bool(recurs))
