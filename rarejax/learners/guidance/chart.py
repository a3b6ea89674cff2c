"""A rough graph of an environment: cells of states, and where each action leads from them.

A cell is stood for by the first state that was found in it. Integers have a cell each, and floats
share cells that are smaller than their usual step. The chart grows along the likeliest paths under
the policies that it is shown, and serves all of them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import rows
from rarejax.core.pytree import PyTree, shapes_of
from rarejax.learners.guidance.aimed import aims
from rarejax.learners.guidance.cells import MOST_CELLS, CellIndex, CellTable, cell_of
from rarejax.learners.guidance.letters import design, letters, on_a_core
from rarejax.learners.guidance.sensitivity import sensitivities
from rarejax.markov.env import ACTION, ClosedLoop

_MOVES_AT_ONCE, _STATES_AT_ONCE = 2**12, 2**10  # which take about as long as the call itself
_MOST_MOVES = 2**24  # which take a few seconds
_STEP, _BAND = 0.05, 3.0  # the depth that any step adds, and the depths that are opened together
_DEEPEST = 400.0  # a chance of 1e-174, at which an endless line of states is cut off
_PER_DECADE = 3  # edges, by how far a reward is from the median of its action
_LARGEST = float(np.finfo(np.float32).max)


class Edges(NamedTuple):
    """The moves between cells, in the order of their sources."""

    sources: Any
    actions: Any
    targets: Any
    chances: Any
    """Given the action."""
    rewards: Any


class Decisions(NamedTuple):
    """What the policy does, with a row for each cell."""

    chances: Any
    sensitivities: Any
    levels: Any
    """By the policy's own level, if it has one."""


def _hashes(state: PyTree, density: Array) -> Array:
    return jnp.stack([cell_of(state, density), cell_of(state, density, 0x5BD1E995)])


def _expand(env: Any, given: Any, density: Array, states: PyTree) -> Any:
    own = letters(env.noise, given)

    def one(state: PyTree, action: Array, noise: PyTree) -> Any:
        new, reward = env.move(state, action, noise)
        return new, _hashes(new, density), reward

    by_letter = jax.vmap(one, (None, None, 0), axis_size=len(own.chances))
    actions = jnp.arange(env.num_actions, dtype=ACTION.dtype)
    moves = jax.vmap(jax.vmap(by_letter, (None, 0, None)), (0, None, None))(
        states, actions, own.values
    )
    flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[3:]), moves)
    return *flat, own.chances, _hashes(rows.at(states, 0), density)


def _decide(loop: ClosedLoop, level: Any, states: PyTree) -> Decisions:
    def one(state: PyTree) -> Decisions:
        own = None if level is None else jnp.ravel(level(loop.params, loop.env.observation(state)))
        return Decisions(loop.chances(state), sensitivities(loop, state), own)

    return jax.vmap(one)(states)


def _keys(hashes: np.ndarray) -> np.ndarray:
    return hashes[..., 0].astype(np.uint64) << np.uint64(32) | hashes[..., 1]


def _finite(rewards: np.ndarray) -> np.ndarray:
    return np.nan_to_num(rewards.astype(float), posinf=_LARGEST, neginf=-_LARGEST)


class Chart:
    """Cell 0 has the initial state. Only the cells that were `opened` have edges."""

    def __init__(self, loop: ClosedLoop, density: np.ndarray, level: Any) -> None:
        self.loop, self._density, self._level = loop, density.astype(np.float32), level
        self._design = design(loop.env.noise, aims(loop.env))
        self._letters = shapes_of(letters, loop.env.noise, self._design).chances.size
        self._fan = self._letters * loop.env.num_actions
        self._batch = max(_MOVES_AT_ONCE // self._fan, 1)
        self.limit = min(MOST_CELLS, _MOST_MOVES // self._fan)
        as_row = lambda x: np.asarray(x, jnp.result_type(x))[None]
        self.states, self.opened = jax.tree.map(as_row, loop.init), np.zeros(1, bool)
        self._cells = {int(_keys(self._expand(np.zeros(1, int))[-1])): 0}
        self.edges = Edges(*np.zeros((3, 0), np.int32), *np.zeros((2, 0)))
        self._index: CellIndex | None = None
        self.work = 0

    def decide(self, params: PyTree, cells: np.ndarray | None = None) -> Decisions:
        """In all cells, or in some. Where the policy is not a number it counts as 0."""
        cells = np.arange(len(self.opened)) if cells is None else cells
        found = []
        for first in range(0, len(cells), _STATES_AT_ONCE):
            states = rows.at(self.states, np.resize(cells[first:], _STATES_AT_ONCE))
            found.append(on_a_core(_decide, self.loop.at(params), self._level, states))
        clean = lambda x: np.nan_to_num(x[: len(cells)], posinf=0, neginf=0).astype(float)
        return jax.tree.map(clean, rows.join(*found))

    def grow(self, params: PyTree, most: int) -> bool:
        """Open the nearest cells, up to `most` in all. Returns whether no other is in reach."""
        from scipy import sparse
        from scipy.sparse import csgraph

        size, old, added = len(self.opened), self.edges, []
        lengths = self._lengths(old, old.sources, self.decide(params))
        starts = np.searchsorted(old.sources, np.arange(size + 1))
        graph = sparse.csr_array((lengths, old.targets, starts), (size, size))
        depths = csgraph.dijkstra(graph, indices=0)
        while len(near := np.flatnonzero(~self.opened & (depths < _DEEPEST))):
            if (room := min(most, self.limit) - self.opened.sum()) <= 0:
                break
            cells = near[depths[near] <= depths[near].min() + _BAND][:room]
            added.append(new := self._open(cells))
            own = np.searchsorted(cells, new.sources)
            lengths = self._lengths(new, own, self.decide(params, cells))
            depths = np.append(depths, np.full(len(self.opened) - len(depths), np.inf))
            np.minimum.at(depths, new.targets, depths[new.sources] + lengths)
        if added:
            edges = rows.join(old, *added)
            self.edges = rows.at(edges, np.argsort(edges.sources, kind="stable"))
        return not len(near)

    def table(self, values: np.ndarray) -> CellTable:
        """For traced code, from a value for each cell. Cells that were added since get 0."""
        if self._index is None:
            keys = np.fromiter(self._cells, np.uint64, len(self._cells))[self.opened]
            self._index = CellIndex((keys >> np.uint64(32)).astype(np.uint32), self._density)
        return self._index.table(np.pad(values, (0, len(self.opened) - len(values)))[self.opened])

    @staticmethod
    def _lengths(edges: Edges, places: np.ndarray, decisions: Decisions) -> np.ndarray:
        """How much less likely an edge is than the likeliest from its cell, as a logarithm.

        An action that a small change of the parameters would take counts as taken.
        """
        taken = np.minimum(decisions.chances + decisions.sensitivities.sum(axis=-1), 1)
        chances, best = edges.chances * taken[places, edges.actions], np.zeros(len(taken))
        np.maximum.at(best, places, chances)
        with np.errstate(all="ignore"):
            return np.where(chances > 0, _STEP + np.log(best[places] / chances), np.inf)

    def _expand(self, cells: np.ndarray) -> Any:
        states = rows.at(self.states, np.resize(cells, self._batch))
        return on_a_core(_expand, self.loop.env, self._design, self._density, states)

    def _open(self, cells: np.ndarray) -> Edges:
        """Try every action and letter in these cells, and add the cells that they lead to."""
        parts = [self._expand(cells[i:]) for i in range(0, len(cells), self._batch)]
        self.work += len(parts) * self._batch * self._fan
        chances = np.tile(parts[0][3].astype(float), len(cells) * self.loop.env.num_actions)
        possible = np.flatnonzero(chances > 0)
        moves = rows.join(*(own[:3] for own in parts))
        states, hashes, rewards = rows.at(moves, possible)

        keys, firsts, inverse = np.unique(_keys(hashes), return_index=True, return_inverse=True)
        known = len(self._cells)
        index = np.array([self._cells.setdefault(key, len(self._cells)) for key in keys.tolist()])
        self.states = rows.join(self.states, rows.at(states, firsts[index >= known]))
        self.opened = np.append(self.opened, np.zeros(len(self._cells) - known, bool))
        self.opened[cells], self._index = True, None

        choices, targets = possible // self._letters, index[inverse]
        rewards = _finite(rewards)
        gaps = rewards - np.median(_finite(moves[2]).reshape(-1, self._letters), axis=1)[choices]
        sizes = (_PER_DECADE * np.log10(np.abs(gaps) + 1e-40)).astype(int) % 256
        labels = (choices * len(self._cells) + targets) * 512 + sizes + 256 * (gaps < 0)
        _, firsts, inverse = np.unique(labels, return_index=True, return_inverse=True)
        merged = np.bincount(inverse, chances[possible])
        means = np.bincount(inverse, chances[possible] * rewards) / merged
        places, actions = np.divmod(choices[firsts], self.loop.env.num_actions)
        ends = np.array([cells[places], actions, targets[firsts]], np.int32)
        return Edges(ends[0], ends[1], ends[2], merged, means)
