"""Carry out the events of SBML that a change of the state sets off, and those that follow."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rarejax.core.pytree import where
from rarejax.formats.algebra.lowering import Numbers, State
from rarejax.formats.description import Trigger

_LONGEST = 100  # events at one moment. More are taken to set each other off for ever
ENDLESS = -1
"""The code of that. The others count the triggers' faults from 1, and 0 is for none."""


class _Round(NamedTuple):
    state: dict[str, Any]
    true: list[Any]
    """Each trigger's condition when it was last looked at."""
    due: list[Any]
    values: list[list[Any]]
    """For each, its new values and then the code of their fault."""
    fault: Any
    count: Any


def conditions(triggers: Sequence[Trigger], numbers: Numbers, state: State) -> list[Any]:
    """Whether each one's is true."""
    return numbers.compute([own.condition for own in triggers], state)


def settle(
    triggers: Sequence[Trigger], numbers: Numbers, true_before: list[Any], state: State
) -> tuple[dict[str, Any], Array]:
    """The state after all events, and the code of what went wrong. They go in their order."""

    def values_in(state: State) -> list[list[Any]]:
        found, code = [], 0
        for trigger in triggers:
            fault = jnp.int32(0)
            for wrong in numbers.compute([own.condition for own in trigger.faults], state):
                fault = jnp.where(wrong, np.int32(code := code + 1), fault)
            new = numbers.compute(dict(trigger.assignments).values(), state)
            found.append([*map(jnp.asarray, new), fault])
        return found

    def looked(old: _Round) -> _Round:
        true, due, values, fault = conditions(triggers, numbers, old.state), [], [], old.fault
        for i, (trigger, fresh) in enumerate(zip(triggers, values_in(old.state), strict=True)):
            fired = true[i] & ~old.true[i]
            fault = jnp.where(fired & old.due[i], ENDLESS, fault)
            due.append(fired | old.due[i] & (trigger.persistent | true[i]))
            values.append(where(fired, fresh, old.values[i]) if trigger.early_values else fresh)
        return _Round(old.state, list(map(jnp.asarray, true)), due, values, fault, old.count)

    def first_done(old: _Round) -> _Round:
        state, due, fault, earlier = dict(old.state), [], old.fault, jnp.zeros((), bool)
        for trigger, waiting, (*values, wrong) in zip(triggers, old.due, old.values, strict=True):
            now = waiting & ~earlier
            for (name, _), value in zip(trigger.assignments, values, strict=True):
                state[name] = jnp.where(now, value.astype(state[name].dtype), state[name])
            due.append(waiting & earlier)
            fault, earlier = jnp.where(now & (fault == 0), wrong, fault), earlier | waiting
        return _Round(state, old.true, due, old.values, fault, old.count + 1)

    state = {name: jnp.asarray(own) for name, own in state.items()}
    before, none = list(map(jnp.asarray, true_before)), [jnp.zeros((), bool)] * len(triggers)
    own = looked(_Round(state, before, none, values_in(state), jnp.int32(0), jnp.int32(0)))
    if len(triggers) == 1:  # which cannot set itself off
        own = first_done(own)
    else:
        going = lambda own: jnp.stack(own.due).any() & (own.count < _LONGEST)
        own = lax.while_loop(going, lambda own: looked(first_done(own)), own)
    return own.state, jnp.where(jnp.stack(own.due).any(), ENDLESS, own.fault)
