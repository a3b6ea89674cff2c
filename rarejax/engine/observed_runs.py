"""Plain runs that go from one stop to the next together, and keep their states at each.

A visit that is cut by a stop is drawn afresh after it, which changes nothing since its time is
exponential. A call ends when its budget of steps does, and the next goes on from there.
"""

import functools
import operator
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core import checks, rows
from rarejax.core.precision import is_extreme
from rarejax.core.progress import stop_if_cancelled
from rarejax.core.pytree import PyTree, where
from rarejax.core.status import Status
from rarejax.engine import lockstep, loops
from rarejax.markov import noise as noises
from rarejax.markov.model import Model, shaped

_BLOCK = 8  # steps between two looks at whether every lane has got to the stop
_LATEST_SAMPLE = 10**7  # the most steps after which a run keeps a state from its way
_FIRST_BUDGET = 2**11  # steps of the first call, whose time sets the budget of the next
_NO_LIMIT = 2**30  # a budget that is never counted down, for a call under `jit`
_SECONDS = 0.25  # of one call, which Ctrl-C has to wait for


class Stops(NamedTuple):
    """Where runs are observed."""

    gaps: Any
    """The time or the steps from each stop to the next."""
    changes: Any
    """For a model with a schedule, whether it changes at each stop."""


class Runs(NamedTuple):
    """With the runs in the first axis."""

    states: PyTree
    """At each stop."""
    status: Any
    passed: PyTree
    """A state from the way: after another number of steps in each run, or an extreme one."""


class _Group(NamedTuple):
    """Some lanes on their way to a stop."""

    stop: Any
    steps: Any
    """Those taken since the last stop."""
    states: PyTree
    at_last_stop: PyTree
    left: Any
    """The time or the steps to the stop."""
    carried: Any
    """Time that has passed, but is too little to be taken off that yet."""
    status: Any
    stream: Any
    passed: PyTree
    steps_to_pass: Any

    @property
    def going(self) -> Array:
        return (self.left > 0) & (self.status == Status.OK)


def _start(model: Model, stops: Stops, stream: Array, lanes: int) -> _Group:
    """On the host, unless something is traced."""
    xp: Any = jnp if checks.is_traced((model.init, stream)) else np
    spread = lambda x, like: xp.broadcast_to(
        xp.asarray(x, like.dtype)[..., None], (*like.shape, lanes)
    )
    states = jax.tree.map(spread, model.init, shaped(model.init))
    zeros, status = np.zeros(lanes, stops.gaps.dtype), np.zeros(lanes, np.int32)
    trails = np.geomspace(1, _LATEST_SAMPLE, lanes).astype(np.int32)
    first = np.int32(0), np.int32(0), states, states, zeros, zeros, status, stream
    return _Group(*first, states, trails)


def _with_status(group: _Group, lanes: Array, status: Status) -> _Group:
    return group._replace(status=jnp.where(lanes, np.int32(status), group.status))


def _count(model: Model, group: _Group, gap: Array) -> _Group:
    """A block of steps of a discrete chain."""

    def step(carry: tuple[PyTree, Array], noise: PyTree, _: Array) -> tuple[PyTree, Array]:
        states, fine = carry
        moved, holding = lockstep.over_lanes(model.transition)(states, noise)
        fine &= ~jnp.isnan(holding)
        return where(fine, moved, states), fine

    steps, was_fine = jnp.minimum(gap - group.steps, 4 * _BLOCK), group.status == Status.OK
    (states, fine), stream = lockstep.run_steps(
        step,
        (group.states, was_fine),
        group.stream,
        model.noise,
        lanes=len(was_fine),
        steps=steps,
        block=_BLOCK,
    )
    group = _with_status(group, was_fine & ~fine, Status.INVALID_MODEL)
    return group._replace(
        steps=group.steps + steps, states=states, left=group.left - steps, stream=stream
    )


def _wait(model: Model, group: _Group, gap: Array) -> _Group:
    """A block of jumps of a continuous one."""

    def step(carry: tuple[PyTree, Array, Array], noise: PyTree, _: Array) -> Any:
        states, status, spent = carry
        both = lambda state, draws: (*model.transition(state, draws), model.stuck(state))
        moved, holding, stuck = lockstep.over_lanes(both)(states, noise[0])
        on = (status == Status.OK) & (spent < group.left)
        spent = jnp.where(on, spent + jnp.where(stuck, jnp.inf, noise[1] * holding), spent)
        status = jnp.where(on & jnp.isnan(holding), np.int32(Status.INVALID_MODEL), status)
        return where(on & (spent < group.left), moved, states), status, spent

    (states, status, spent), stream = lockstep.run_steps(
        step,
        (group.states, group.status, group.carried),
        group.stream,
        (model.noise, noises.exponential()),
        lanes=len(group.left),
        steps=loops.Fixed(_BLOCK),
        block=_BLOCK,
    )
    left = group.left - spent
    carried = jnp.where(left > 0, spent - (group.left - left), 0)
    return group._replace(
        steps=group.steps + _BLOCK,
        states=states,
        left=left,
        carried=carried,
        status=status,
        stream=stream,
    )


def _newly_nan(states: PyTree, before: PyTree) -> Array:
    """By lane. A NaN that the model starts with may be its way to say "not yet"."""
    new = lambda now, was: (jnp.isnan(now) & ~jnp.isnan(was)).reshape(-1, now.shape[-1]).any(axis=0)
    return jax.tree.reduce(jnp.logical_or, jax.tree.map(new, states, before))


def _has_extreme(states: PyTree) -> Any:
    """By lane."""
    floats = (x for x in jax.tree.leaves(states) if x.dtype == np.float32)
    flags = (is_extreme(x).reshape(-1, x.shape[-1]).any(axis=0) for x in floats)
    return functools.reduce(operator.or_, flags, False)


def _at_the_stop(model: Model, group: _Group, changes: Any) -> _Group:
    """A lane that has failed keeps its last good state."""
    group = _with_status(group, group.going, Status.UNFINISHED)
    if changes is not None:
        moved, valid = lockstep.over_lanes(model.scheduled)(group.states)
        due = changes & (group.status == Status.OK)
        group = _with_status(group, due & ~valid, Status.INVALID_MODEL)
        group = group._replace(states=where(due & valid, moved, group.states))
    spoilt = _newly_nan(group.states, group.at_last_stop)
    states = where(spoilt, group.at_last_stop, group.states)
    return _with_status(group, spoilt, Status.NOT_FINITE)._replace(
        stop=group.stop + 1, steps=0 * group.steps, states=states, at_last_stop=states
    )


def _map_states(function: Any, group: _Group) -> _Group:
    names = "states", "at_last_stop", "passed"
    return group._replace(**{name: function(getattr(group, name)) for name in names})


@jax.jit
def _advance(
    model: Model, stops: Stops, group: _Group, most: Any, budget: Any
) -> tuple[_Group, PyTree]:
    """The group after about `budget` steps, and its states at all stops that it has got to now."""

    def to_a_stop(carry: tuple[_Group, Array], place: tuple[Array, Stops]) -> Any:
        (group, budget), (index, (gap, changes)) = carry, place
        is_next = group.stop == index
        sets_out = is_next & (group.steps == 0)
        group = _with_status(group, sets_out & ~(gap >= 0), Status.UNFINISHED)._replace(
            left=jnp.where(sets_out, gap, group.left), carried=jnp.where(sets_out, 0, group.carried)
        )

        def goes_on(group: _Group) -> Array:
            allowed = group.steps < most if model.continuous else gap <= most
            return is_next & group.going.any() & allowed

        def block(carry: tuple[_Group, Array]) -> tuple[_Group, Array]:
            old, budget = carry
            new = (_wait if model.continuous else _count)(model, old, gap)
            steps, kept = new.steps - old.steps, (old.steps_to_pass > 0) | _has_extreme(new.states)
            new = new._replace(
                passed=where(kept, new.states, old.passed),
                steps_to_pass=jnp.maximum(old.steps_to_pass - steps, 0),
            )
            return new, budget - jnp.where(budget < _NO_LIMIT, steps, 0)

        group, budget = lax.while_loop(lambda x: goes_on(x[0]) & (x[1] > 0), block, (group, budget))
        group = where(is_next & ~goes_on(group), _at_the_stop(model, group, changes), group)
        return (group, budget), lockstep.join(group.states)

    group = _map_states(functools.partial(lockstep.split_lanes, sparse=model.sparse), group)
    places = jnp.arange(len(stops.gaps), dtype=np.int32), stops
    (group, _), seen = lax.scan(to_a_stop, (group, budget), places)
    return _map_states(lockstep.join, group), seen


def _by_run(states: PyTree, group: _Group) -> Runs:
    return jax.tree.map(
        lambda x: x.transpose(-1, *range(x.ndim - 1)), Runs(states, group.status, group.passed)
    )


@functools.partial(jax.jit, static_argnums=4)
def traced_runs(model: Model, stops: Stops, sources: Array, most: Any, runs: int) -> Runs:
    """In one call, with a group for each random stream. `most` bounds the steps between stops."""
    lanes = -(-runs // len(sources))

    def whole(stream: Array) -> Runs:
        first = _start(model, stops, stream, lanes)
        group, states = _advance(model, stops, first, most, np.int32(_NO_LIMIT))
        return _by_run(states, group)

    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:runs], lax.map(whole, sources))


def host_runs(model: Model, stops: Stops, sources: Any, most: int, runs: int) -> Runs:
    """The same runs, from calls that are short enough for Ctrl-C."""
    lanes, budget, groups = -(-runs // len(sources)), _FIRST_BUDGET, []
    first = _start(model, stops, sources[0], lanes)
    model, stops = jax.device_put((model, stops))
    for stream in sources:
        group, parts, done = first._replace(stream=stream), [], 0
        while done < len(stops.gaps):
            began = time.perf_counter()
            group, states = jax.device_get(_advance(model, stops, group, most, np.int32(budget)))
            if group.stop > done:
                parts.append(jax.tree.map(np.copy, rows.at(states, slice(done, group.stop))))
            done, pace = int(group.stop), _SECONDS / (time.perf_counter() - began)
            if done < len(stops.gaps):
                budget = int(np.clip(budget * min(pace, 16), _BLOCK, _NO_LIMIT - 1))
            stop_if_cancelled()
        groups.append(_by_run(rows.join(*parts), group))
    return rows.at(rows.join(*groups), slice(runs))
