"""Chains given by a dense or sparse matrix."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import checks
from rarejax.core.pytree import function_field, replaced, static_field, struct
from rarejax.markov import matrices, noise
from rarejax.markov.model import Model


@struct
class FiniteChain(Model):
    """A chain whose state is its row index. Build it with one of the two class methods.

    The matrix may be dense, sparse or a labelled table, whose columns are put in the order of its
    rows. A row may miss its sum by as much as the rounding of its entries explains.

    Example:
        >>> import rarejax as rj
        >>> chain = rj.FiniteChain.from_generator([[-1.0, 1.0], [3.0, -3.0]])
        >>> round(rj.exact.stationary_mean(chain, lambda x: x == 1), 6)
        0.25
    """

    init: Any
    # Sparse rows, each sorted by rising probability so that the small ones keep their digits.
    _starts: Any
    _targets: Any
    _chances: Any
    _cumulative: Any
    _holding: Any
    _width: int = static_field()
    event: Callable[[Array], Any] | None = function_field(default=None)
    level: Callable[[Array], Any] | None = function_field(default=None)
    continuous: bool = dataclasses.field(
        default=False, metadata={"kind": "static", "derived": True}
    )

    noise = noise.uniform()
    knows_its_jumps = True

    @classmethod
    def from_generator(
        cls, generator: Any, init: int = 0, *, event: Any = None, level: Any = None
    ) -> "FiniteChain":
        """A continuous-time chain. Rates are off the diagonal, and each row sums to 0."""
        from scipy import sparse

        rates = matrices.rates(generator)
        out = rates.sum(axis=1)
        rates = rates + sparse.diags_array((out == 0).astype(float))
        chain = cls._build(rates, 1 / np.where(out == 0, 1, out), init, event, level)
        return replaced(chain, continuous=True)

    @classmethod
    def from_transition_matrix(
        cls, matrix: Any, init: int = 0, *, event: Any = None, level: Any = None
    ) -> "FiniteChain":
        """A discrete-time chain. Each row holds probabilities that sum to 1."""
        chances = matrices.chances(matrix)
        return cls._build(chances, np.ones(chances.shape[0]), init, event, level)

    @classmethod
    def _build(
        cls, weights: Any, holding: np.ndarray, init: int, event: Any, level: Any
    ) -> "FiniteChain":
        checks.function("event", event, optional=True)
        checks.function("level", level, optional=True)
        init = checks.count("init", init, least=0, most=len(holding) - 1)
        weights.eliminate_zeros()
        starts, degrees = weights.indptr.astype(np.int32), np.diff(weights.indptr)
        rows = np.repeat(np.arange(len(holding)), degrees)
        order = np.lexsort((weights.data, rows))
        chances = weights.data[order] / weights.sum(axis=1)[rows]
        cumulative = chances.copy()
        for offset in range(1, degrees.max()):
            at = starts[:-1][degrees > offset] + offset
            cumulative[at] += cumulative[at - 1]
        targets, width = weights.indices[order].astype(np.int32), int(degrees.max())
        return cls(
            np.int32(init), starts, targets, chances, cumulative, holding, width, event, level
        )

    def transition(self, state: Array, noise: Array) -> tuple[Array, Array]:
        low, high = _at(self._starts, state), _at(self._starts, state + 1) - 1
        if self._width <= 12:  # independent reads are quicker than a chain of them
            passed = (
                (_at(self._cumulative, low + i) <= noise) & (low + i < high)
                for i in range(self._width - 1)
            )
            return _at(self._targets, sum(passed, low)), _at(self._holding, state)
        for _ in range((self._width - 1).bit_length()):
            middle = (low + high) >> 1
            beyond = (_at(self._cumulative, middle) <= noise) & (middle < high)
            low, high = jnp.where(beyond, middle + 1, low), jnp.where(beyond, high, middle)
        return _at(self._targets, low), _at(self._holding, state)

    @property
    def enumerable(self) -> bool:
        return True

    def successors(self, state: Array) -> tuple[Array, Array, Array]:
        places = _at(self._starts, state) + jnp.arange(self._width, dtype=np.int32)
        used = places < _at(self._starts, state + 1)
        states = jnp.where(used, _at(self._targets, places), state)
        return states, jnp.where(used, _at(self._chances, places), 0), _at(self._holding, state)

    def rules(self, state: Array, noise: Array) -> tuple[()]:
        return ()

    def stuck(self, state: Array) -> Array:
        first = _at(self._starts, state)
        return (_at(self._starts, state + 1) == first + 1) & (_at(self._targets, first) == state)

    def embedded(self) -> tuple[Any, np.ndarray]:
        """The sparse matrix of jump probabilities, and the mean holding times."""
        from scipy import sparse

        parts = tuple(np.array(x) for x in (self._chances, self._targets, self._starts))
        return sparse.csr_array(parts, shape=(len(self._holding),) * 2), np.asarray(self._holding)


def _at(table: Any, index: Array) -> Array:
    return jnp.asarray(table).at[index].get(mode="clip", wrap_negative_indices=False)
