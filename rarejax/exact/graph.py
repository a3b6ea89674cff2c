"""List the states that a model can reach, and the jumps between them, in float64."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core.precision import in_64_bits, widen
from rarejax.core.pytree import PyTree, as_function, shapes_of
from rarejax.core.rows import at, count, each, unflatten
from rarejax.markov.finite import FiniteChain
from rarejax.markov.model import Model, shaped, widened
from rarejax.markov.problem import StateFunction, trace_number

MAX_STATES, _MAX_JUMPS = 250_000, 20_000_000  # which take some seconds and about a gigabyte
_BATCH = 512  # states in a call, whose overhead is then small
_GUESSES = 4  # times the states that the last call led to


class TooLarge(ValueError):
    """The model has more states, or more tightly linked ones, than the exact solver takes."""


class Graph(NamedTuple):
    """An embedded chain. State 0 is the initial one."""

    model: Model
    """The model, with its numbers widened to 64 bits."""
    states: PyTree
    """NumPy arrays with the states in the first axis."""
    chances: Any
    """Sparse jump probabilities. A row is empty where the search stopped."""
    holding: np.ndarray
    complete: bool = True

    def evaluate(self, name: str, function: StateFunction) -> np.ndarray:
        """A user's function of the state, as one finite float for each state."""
        with in_64_bits():
            state = shaped(at(self.states, 0))
            values = for_all(trace_number(name, widen(as_function(function)), state), self.states)
        if not np.isfinite(values).all():
            state = jax.tree.map(lambda x: x[np.isfinite(values).argmin()].tolist(), self.states)
            raise ValueError(f"{name} must be finite, but it is NaN or infinite in state {state}")
        return values


def for_all(function: StateFunction, states: PyTree) -> Any:
    """A traced function of each state."""
    return at(each(function, at(states, padding(count(states)))), slice(count(states)))


def padding(size: int) -> np.ndarray:
    """Indices padded to a power of 4, so that a new number of states rarely compiles."""
    return np.minimum(np.arange(max(4 ** -(-(size - 1).bit_length() // 2), 256)), size - 1)


def _flatten(state: PyTree) -> Array:
    row = jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(state)])
    return jnp.where(row == 0, 0, row)  # -0.0 is the same state as 0.0


def as_row(state: PyTree) -> np.ndarray:
    """A state on the host, as the search knows it."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(state)]).astype(float) + 0.0


def expansion(model: Model, state: PyTree) -> tuple[Array, Array, Array]:
    """A state's successors as rows, their chances, and its holding time."""
    children, chances, holding = model.successors(state)
    return jax.vmap(_flatten)(children), chances, jnp.where((chances >= 0).all(), holding, jnp.nan)


@jax.jit
def _expand(model: Model, stop: Any, like: PyTree, rows: Array) -> tuple[Array, Array, Array]:
    def one(row: Array) -> tuple[Array, Array, Array]:
        state = unflatten(row, like)
        children, chances, holding = expansion(model, state)
        if stop is not None:
            ends = stop(state) != 0
            chances, holding = jnp.where(ends, 0, chances), jnp.where(ends, 1, holding)
        return children, chances, holding

    return jax.vmap(one)(rows)


def explore(
    model: Model,
    stop: StateFunction | None = None,
    max_states: int = MAX_STATES,
    *,
    truncate: bool = False,
    leave_first: bool = False,
) -> Graph:
    """Search breadth first from the initial state, without leaving states where `stop` holds.

    Past `max_states`, raise `TooLarge`, or with `truncate` return what was found. With
    `leave_first` the start is left in any case. If `stop` holds there, a return to it is a state
    of its own.
    """
    if not model.enumerable:
        raise ValueError(
            "the states of this model cannot be enumerated: that takes a JumpProcess, a "
            "FiniteChain, or a Chain whose noise is bernoulli, categorical or integers with "
            "at most 4,096 joint outcomes. A model from a file may have as many combined updates"
        )
    with in_64_bits():
        model, like = traced_for_listing(model)
        stop = trace_number("the set of ends", widen(as_function(stop)), shaped(like))
        if isinstance(model, FiniteChain):
            return _of_matrix(model, stop, max_states, truncate, leave_first)
        given = jax.device_put((model, stop, like))

        def expand(rows: np.ndarray) -> Any:
            padded = np.resize(rows, (_BATCH, rows.shape[1]))
            return at(jax.device_get(_expand(*given, padded)), slice(len(rows)))

        first, opening = as_row(like), None
        if leave_first and not expand(first[None])[1].any():
            opening = lambda rows: jax.device_get(_expand(given[0], None, given[2], rows))
        rows, chances, holding, complete = search(expand, first, max_states, opening)
        states = unflatten(rows, like)
        if np.isnan(holding).any():
            raise ValueError(model.fault(at(states, np.isnan(holding).argmax())))
    if not (complete or truncate):
        raise too_many(max_states)
    return Graph(model, states, chances, holding, complete)


def traced_for_listing(model: Model) -> tuple[Model, PyTree]:
    """The model traced in 64 bits, and its initial state."""
    model = widened(model)
    narrow = jax.tree.map(np.asarray, model.init)
    wide = widen(narrow, integers=True)  # dividing an int32 gives a float32
    try:
        traced = model.traced(shaped(wide))
        shapes_of(traced.successors, wide)
    except TypeError:  # the step insists on its own dtypes
        traced, wide = model.traced(shaped(narrow)), narrow
    return traced, jax.tree.map(lambda x, like: np.asarray(x, like.dtype), traced.init, wide)


def too_many(max_states: int) -> TooLarge:
    """The error for a search that has passed its limit."""
    return TooLarge(
        f"the model has too many states for the exact solver: the limit is {max_states:,} states "
        f"and {_MAX_JUMPS:,} jumps. Bound the state, raise max_states, or use rj.estimate"
    )


def _of_matrix(
    model: FiniteChain, stop: Any, max_states: int, truncate: bool, leave_first: bool
) -> Graph:
    from scipy import sparse

    (chances, holding), first = model.embedded(), int(model.init)
    states = np.arange(len(holding))
    if stop is not None:
        goes = for_all(stop, states) == 0
        if leave_first and not goes[first]:
            states, goes, first = np.append(states, first), np.append(goes, True), len(states)
            chances, holding = sparse.csr_array(chances[states]), holding[states]
            chances.resize(len(states), len(states))
        chances = sparse.csr_array(sparse.diags_array(goes.astype(float)) @ chances)
        chances.eliminate_zeros()
    order = sparse.csgraph.breadth_first_order(chances, first, return_predecessors=False)
    if len(order) > max_states and not truncate:
        raise too_many(max_states)
    return Graph(model, states[order].astype(np.int64), chances[order][:, order], holding[order])


def search(
    expand: Callable[[np.ndarray], Any],
    first: np.ndarray,
    max_states: int,
    opening: Callable[[np.ndarray], Any] | None = None,
) -> tuple[np.ndarray, Any, np.ndarray, bool]:
    """The states as rows, the jumps' chances, the holding times, and whether that is all.

    An `opening` expands the first state in place of `expand`, and no jump leads back to that copy.
    """
    from scipy import sparse

    keys, parents = [first.tobytes()], [0]
    index = {} if opening else {keys[0]: 0}
    ahead: dict[bytes, tuple[list[bytes], list[float], float]] = {}
    if opening:
        ahead = _look_ahead(opening, first[None], first[None], 1)
    starts, chances, holding = [0], [], []
    targets: list[int] = []
    as_rows = lambda keys: np.frombuffer(b"".join(keys)).reshape(len(keys), -1)
    done, last_call = 0, -_BATCH
    while done < len(keys) <= max_states and len(targets) <= _MAX_JUMPS:
        if keys[done] not in ahead:
            due = [i for i in range(done, min(done + _BATCH, len(keys))) if keys[i] not in ahead]
            rows = as_rows([keys[i] for i in due])
            if len(ahead) > 16 * _BATCH:
                ahead.clear()
            # Guesses cost time too, so there are not many more than the last call got through.
            size, last_call = min(max(_GUESSES * (done - last_call), len(due)), _BATCH), done
            ahead.update(_look_ahead(expand, rows, as_rows([keys[parents[i]] for i in due]), size))
        children, own, stay = ahead.pop(keys[done])
        for child in children:
            if index.setdefault(child, len(keys)) == len(keys):
                keys.append(child)
                parents.append(done)
            targets.append(index[child])
        chances += own
        starts.append(len(targets))
        holding.append(stay)
        done += 1
        if stay != stay:  # an invalid state, for the caller to name
            break
    missing = len(keys) - done
    parts = (np.array(chances, float), np.array(targets, int), starts + starts[-1:] * missing)
    matrix = sparse.csr_array(parts, shape=(len(keys),) * 2)
    matrix.sum_duplicates()
    return as_rows(keys), matrix, np.array(holding + [1.0] * missing), not missing


def as_keys(rows: np.ndarray) -> list[bytes]:
    """Rows of float64, as keys of a dict."""
    return np.ascontiguousarray(rows).view(f"V{8 * rows.shape[1]}").ravel().tolist()


def _look_ahead(
    expand: Callable[[np.ndarray], Any], rows: np.ndarray, parents: np.ndarray, size: int
) -> Any:
    """Expand `rows`, and up to `size` guesses further along the way that each came.

    A queue has one new state in each layer of the search, and a call for each would be slow.
    """
    strides = np.arange(-(-size // len(rows)))[:, None, None]
    with np.errstate(invalid="ignore"):
        batch = (rows + strides * (rows - parents)).reshape(-1, rows.shape[1])[:size] + 0.0
    batch[: len(rows)] = rows
    children, chances, holding = map(np.asarray, expand(batch))
    possible = chances > 0
    found, own = as_keys(children[possible]), chances[possible].tolist()
    ends = [0, *np.cumsum(possible.sum(axis=1)).tolist()]
    parts = zip(as_keys(batch), ends, ends[1:], holding.tolist(), strict=False)
    return {key: (found[low:high], own[low:high], stay) for key, low, high, stay in parts}
