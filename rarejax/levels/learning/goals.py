"""What each route's network is the chance of reaching, and how likely that is.

Until a route's event has been seen, its goal is the highest value of the guide that has been.
"""

import numpy as np

from rarejax.core import rows
from rarejax.levels.learning.moves import Moves

_HIGHEST = 4  # so many particles must have got to a goal, or the next round may find none there
_LOST = 10.0  # the depth beyond the event at which a route no longer matters
_SLOW, _QUICK = 0.1, 0.5  # how far the log chance follows one reading: noise, or a real change
_SURPRISE = 3.0  # a reading so much higher is no noise, since a poor level reads too low


class Goals:
    """`margins` says that a route's guide is not negative just where its own condition holds."""

    def __init__(self, moves: Moves, log_weights: np.ndarray, margins: bool) -> None:
        routes = moves.guides.shape[-1]
        self._own_conditions = margins and routes > 1
        self._bars, self.log_chances = np.full(routes, -np.inf), np.zeros(routes)
        self._lowest = np.full(routes, np.inf)  # of the guide, in the event
        self._raise(moves)
        # The particles themselves count here, since all of them may be about to leave.
        there = np.where(self.reached(moves)[:, 0], log_weights[:, None], -np.inf)
        self.log_chances = np.logaddexp.reduce(there, axis=0)

    @property
    def arrived(self) -> bool:
        """Whether the event has been seen."""
        return bool(np.isposinf(self._bars).any())

    @property
    def thresholds(self) -> np.ndarray:
        """The value of each route's guide at which its goal begins, as far as has been seen."""
        return np.minimum(self._bars, self._lowest)

    def reached(self, moves: Moves) -> np.ndarray:
        """For each state and successor, with the routes in the last axis."""
        return self._in_event(moves) | (moves.guides >= self._bars)

    def follow(self, looks: list[tuple[Moves, np.ndarray]]) -> None:
        """Take in the moves and the log weights of some runs. The first may raise the goals."""
        raised = self._raise(looks[0][0])
        seen = np.max([self._log_chances(*look) for look in looks], axis=0)
        change = np.where(np.isfinite(seen), seen - self.log_chances, 0)
        self.log_chances += np.where(raised | (change > _SURPRISE), _QUICK, _SLOW) * change

    def _in_event(self, moves: Moves) -> np.ndarray:
        least = 0 if self._own_conditions else moves.guides.max(axis=-1, keepdims=True)
        return moves.in_event[..., None] & (moves.guides >= least)

    def _log_chances(self, moves: Moves, log_weights: np.ndarray) -> np.ndarray:
        ahead = (log_weights[:, None] + moves.log_chances)[..., None]
        there = np.where(self.reached(moves)[:, 1:], ahead, -np.inf)
        return np.logaddexp.reduce(there.reshape(-1, there.shape[-1]), axis=0)

    def _raise(self, moves: Moves) -> np.ndarray:
        inside = np.where(self._in_event(moves), moves.guides, np.inf)
        self._lowest = np.fmin(self._lowest, inside.min(axis=(0, 1)))
        own = rows.at(moves, slice(None), 0)
        highest = np.sort(np.nan_to_num(own.guides, nan=-np.inf), axis=0)[-_HIGHEST]
        bars = np.where(self._in_event(own).any(axis=0), np.inf, highest)
        likeliest = self.log_chances[np.isposinf(self._bars)].max(initial=-np.inf)
        raised = (bars > self._bars) & (self.log_chances > likeliest - _LOST)
        self._bars = np.where(raised, bars, self._bars)
        return raised
