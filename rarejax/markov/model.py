"""The contract between a model and the algorithms.

A model is a pytree that describes one step of one chain. Algorithms see only what `Model` lists,
so a user's model and a built-in one take the same path.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import choice
from rarejax.core.checks import is_key
from rarejax.core.precision import is_64_bits, lost_numbers, widen
from rarejax.core.pytree import PyTree, replaced, shapes_of

SPARSE_ENTRIES = 64
"""A sparse state is stepped entry by entry up to this size. More cost too much compilation."""
_MANY_NUMBERS = 6  # of a state. For fewer, a pass of its own costs more than the repeats


class Schedule(NamedTuple):
    """The fixed times at which a model changes by itself, in order."""

    times: Any
    late: Any
    """For each, whether an observation at that very time comes before the change."""


class Model:
    """A Markov chain in which each visit to a state lasts some mean holding time.

    Attributes:
        init: the state to start from, a pytree of arrays.
        noise: what `transition` is given, declared with `rj.noise`.
        event, level: functions of the state that `estimate` uses by default, if the model has any.
        sparse: whether a step moves only a few numbers of the state.
        continuous: whether a visit lasts an exponential time, and not one step.
        knows_its_jumps: whether it draws from a list of weights, and `stuck` knows every dead end.
        has_users_state: whether the user chose the dtypes of `init`, so that they may be widened.
        from_a_file: whether its formulas were written with no thought of 32 bits.
        timed: for a model with a `schedule`, where it reads the time. Only `simulate` takes one.
    """

    sparse = continuous = knows_its_jumps = has_users_state = from_a_file = False
    timed: str | None = None

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def traced(self, state: PyTree) -> "Model":
        """This model with the user's functions traced, for states like this one."""
        return self

    @property
    def innermost(self) -> "Model":
        """The user's model, inside any chain that a question has built on it."""
        return self

    def transition(self, state: PyTree, noise: PyTree) -> tuple[PyTree, Array]:
        """The next state, and the mean time spent in `state`: NaN where the model is invalid."""
        raise NotImplementedError

    @property
    def enumerable(self) -> bool:
        """Whether every state has a short list of successors."""
        return False

    def successors(self, state: PyTree) -> tuple[PyTree, Array, Array]:
        """All next states, stacked in the first axis, their probabilities and the holding time."""
        raise NotImplementedError

    def odds(self, state: PyTree) -> tuple[Array, Array]:
        """For a `sparse` model: the successors' chances up to a factor, and the holding time."""
        raise NotImplementedError

    def successor(self, state: PyTree, index: Array) -> PyTree:
        """For a `sparse` model: one of the successors. An index past the last stays put."""
        raise NotImplementedError

    def rules(self, state: PyTree, noise: PyTree) -> PyTree:
        """What the user's code computes in a state, whose comparisons the search reads."""
        return self.odds(state)[0] if self.sparse else self.transition(state, noise)[0]

    def outcome_weights(self, state: PyTree) -> PyTree:
        """The rates or the chances of a step's outcomes, as far as the model has a list of them."""
        if self.sparse:
            return self.odds(state)[0]
        return self.successors(state)[1] if self.enumerable else ()

    def rewards(self, state: PyTree, noise: PyTree) -> list[Array]:
        """That of a step, if the model is a controlled one."""
        return []

    def stuck(self, state: PyTree) -> Any:
        """Whether the state is known to have no way out."""
        return False

    def scheduled(self, state: PyTree) -> tuple[PyTree, Array]:
        """For a `timed` model: the state after the next change, and whether that is valid."""
        raise NotImplementedError

    def observed(self, state: PyTree) -> PyTree:
        """What a simulation shows of a state."""
        return state

    def visible(self, state: PyTree) -> PyTree:
        """The part of a state, or of a batch of them, that the event and the level are given."""
        return state

    def paid(self, value: Array, state: PyTree) -> Array:
        """What the event's value counts for in a state."""
        return value

    def log_weight(self, state: PyTree) -> Any:
        """That of a weight which the state itself carries."""
        return 0.0

    def fault(self, state: PyTree) -> str:
        """Say what is wrong in a state whose holding time is NaN."""
        return f"the model is not valid in state {show(state)}"

    def vague_fault(self) -> str:
        """The same when the state is not known."""
        return "a rate or a probability of the model is negative, NaN or infinite in some state"


def shared(flag: Any, state: PyTree) -> Any:
    """A flag that every number of the next state depends on. For many, it is computed once."""
    many = sum(map(jnp.size, jax.tree.leaves(state))) >= _MANY_NUMBERS
    return choice.once(flag) if many and not isinstance(flag, bool) else flag


def refuse_timed(model: Model) -> None:
    """Every question but a plain simulation rests on rates that never change."""
    if model.timed:
        raise ValueError(
            f"{model.timed}: an event or a rate that depends on the time is not supported by this "
            "question, only by simulate"
        )


def strong(state: PyTree) -> PyTree:
    """A state as strongly typed arrays."""
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), state)


def shaped(tree: PyTree) -> PyTree:
    """The shapes and dtypes of a state, strongly typed, which is all that a trace needs."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)), tree)


def widened(tree: PyTree) -> PyTree:
    """A model, or anything that holds one, with its floats and a user's own state in 64 bits."""
    has_users_state = lambda node: getattr(type(node), "has_users_state", False)

    def part(node: Any) -> Any:
        if has_users_state(node):
            rest = widen(replaced(node, init=None))
            return replaced(rest, init=widen(node.init, integers=True))
        return widen(node)

    return jax.tree.map(part, tree, is_leaf=has_users_state)


def _chances_at_start(model: Model) -> Array:
    return model.successors(strong(model.init))[1]


def successor_count(model: Model) -> int:
    """How many successors a state of an enumerable model has."""
    return shapes_of(_chances_at_start, model).shape[0]


def show(state: PyTree) -> str:
    """A state in plain numbers, for a message."""
    return str(jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), state))


def kept_whole(array: np.ndarray) -> Any:
    """As JAX's array, unless that would lose a number. It then waits for 64 bits."""
    with jax.ensure_compile_time_eval():  # so that it is known under the user's `jit` too
        return array if lost_numbers(array).size else jnp.asarray(array)


def as_state(init: PyTree) -> PyTree:
    """Check an initial state. A flat list of numbers becomes one vector."""
    if isinstance(init, list) and init and all(isinstance(x, int | float) for x in init):
        return kept_whole(np.asarray(init))
    leaves = jax.tree.leaves(init)
    if not leaves:
        raise ValueError(f"init must hold at least one number, got {init!r}")
    for leaf in leaves:
        if not (isinstance(leaf, int | float) or hasattr(leaf, "dtype")):
            raise TypeError(f"init must be a pytree of numbers and arrays, but it holds {leaf!r}")
        if is_key(leaf):
            raise TypeError(
                "init must not hold a key, since copies of a particle would share it; "
                "declare noise=rj.noise.key() instead"
            )
    return init


def conform(new: PyTree, old: PyTree) -> PyTree:
    """Refuse a step that changed the state's structure, shape or dtype."""
    before, after = jax.tree.structure(old), jax.tree.structure(new)
    if before != after:  # type: ignore[operator]
        raise TypeError(f"step changed the structure of the state from {before} to {after}")

    def check(path: Any, was: Any, now: Any) -> Array:
        was, now = jnp.asarray(was), jnp.asarray(now)
        name = f"the state{jax.tree_util.keystr(path)}"
        if was.shape != now.shape:
            raise ValueError(f"step changed the shape of {name} from {was.shape} to {now.shape}")
        # With x64 on, JAX widens many results by itself; that is not the model's doing.
        may_differ = is_64_bits() or now.weak_type
        if was.dtype != now.dtype and not (may_differ and was.dtype.kind == now.dtype.kind):
            raise TypeError(
                f"step changed the dtype of {name} from {was.dtype} to {now.dtype}; "
                "give init that dtype, or cast the result"
            )
        return now.astype(was.dtype)

    return jax.tree_util.tree_map_with_path(check, old, new)
