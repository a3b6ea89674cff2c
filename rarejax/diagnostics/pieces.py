"""Read the pieces into which some steps cut their uniforms. Every array has a row for each step.

A narrow piece is a window, which `markov/windows.py` gives a draw of its own if it can place it. A
piece that is seldom drawn may lead to a branch of the step that makes further cuts.
"""

from typing import NamedTuple

import numpy as np

from rarejax.markov.windows import Cuts, is_narrow

# Two widths within this factor may be of one window, measured along one draw and along several.
_SAME_WIDTH = 16
# A few hundred random steps may miss a piece that is narrower than this.
_SELDOM = 1 / 16
# In a piece that is narrower than this, rounding hides whether a comparison is linear.
_TOO_NARROW_TO_ENTER = 1e-7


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
    """Those of the `count` narrowest windows in rising order, padded with infinity."""
    found = [np.full((steps, count), np.inf)]
    for uniforms, places, rounding in map(_in_order, all_cuts):
        widths = np.diff(places, axis=1)
        is_window = (np.diff(uniforms, axis=1) == 0) & (widths > rounding[:, 1:])
        is_window &= is_narrow(places[:, :-1], widths)
        found.append(np.where(is_window, widths, np.inf))
    return np.sort(np.hstack(found), axis=1)[:, :count]


def narrowest_windows(cuts: list[Cuts], nearby_cuts: Cuts) -> np.ndarray:
    """In two rows, the width of each step's narrowest placed window and narrowest hidden one.

    `cuts` show the windows that can be placed, and `nearby_cuts` show all. So the k-th narrowest of
    all is hidden if it is far narrower than the k-th narrowest that can be placed.
    """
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


def pick_seldom(
    all_cuts: list[Cuts], entries: list[np.ndarray], generator: np.random.Generator
) -> Piece:
    """One of each step's seldom pieces, all with the same chance. See `windows.entries_read`."""
    found = [_seldom_pieces(*pair) for pair in zip(all_cuts, entries, strict=True)]
    pieces = Piece._make(map(np.hstack, zip(*found, strict=True)))
    picked = np.where(pieces.width > 0, generator.random(pieces.width.shape), -1).argmax(axis=1)
    return Piece._make(x[np.arange(len(picked)), picked] for x in pieces)
