"""Continuous-time jump processes, given by their jumps and rates.

They are stepped by their embedded jump chain, and each state counts for its mean holding time.
That needs no bound on the rates, and wastes no step when rates differ by orders of magnitude.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import checks, choice
from rarejax.core.pytree import (
    PyTree,
    as_function,
    assign,
    derived_field,
    function_field,
    static_field,
    struct,
)
from rarejax.core.tracing.rounding import IN_A_FORMULA, Rounding
from rarejax.core.tracing.traced import Traced, complaint, spoil, trace
from rarejax.markov import noise
from rarejax.markov.lattice import Lattice, counted
from rarejax.markov.model import SPARSE_ENTRIES, Model, show
from rarejax.markov.resetting import Resetting

Movers = tuple[tuple[int, ...], ...] | None


def _movers(jumps: Any) -> Movers:
    if checks.is_traced(jumps) or not 0 < math.prod(jumps.shape[1:]) <= SPARSE_ENTRIES:
        return None
    columns = np.asarray(jumps).reshape(len(jumps), -1).T
    return tuple(tuple(np.flatnonzero(column).tolist()) for column in columns)


@functools.partial(jax.jit, static_argnums=2, inline=True)  # so that it is traced once
def _row(jumps: Array, index: Array, movers: Movers) -> Array:
    if movers is None:
        return choice.select(jumps, index)
    columns = zip(jumps.reshape(len(jumps), -1).T, movers, strict=True)
    entries = [choice.select(column, index, rows) for column, rows in columns]
    return jnp.stack(entries).reshape(jumps.shape[1:])


class JumpModel(Model):
    """A process that adds `jumps[i]` to its state at rate `jump_rates(state)[i]`."""

    noise = noise.uniform()
    lattice = Lattice(None, None)
    sparse = continuous = knows_its_jumps = True

    @property
    def movers(self) -> Movers:
        """For each number of the state, the jumps that change it, if that is known."""
        return _movers(self.jumps)

    def jump_rates(self, state: Array) -> Any:
        """The rate of each jump."""
        raise NotImplementedError

    def _rates(self, state: Array) -> tuple[Array, Array, Array]:
        rates = jnp.asarray(self.jump_rates(state), float)
        if rates.shape != (len(self.jumps),):
            raise ValueError(
                f"rates must return one rate for each of the {len(self.jumps)} jumps, "
                f"got shape {rates.shape}"
            )
        total = choice.total(rates)
        if self.lattice.limit is not None:
            total = spoil(total, ~self.lattice.holds(state))
        # A state with no way out is kept for ever, so any holding time gives the same mean.
        return rates, total, 1 / jnp.where(total == 0, 1, total)

    def transition(self, state: Array, noise: Array) -> tuple[Array, Array]:
        rates, _, holding = self._rates(state)
        index = choice.choose(rates, noise)
        # An invalid state stays put, so that the error can name it. XLA never duplicates a
        # division, so the second form also has the choice made once for all coordinates.
        if state.size == 1:
            index = jnp.where(holding > 0, index, len(rates))
        else:
            index = (index + 0.5) / jnp.where(holding > 0, 1.0, 0.25 / len(rates))
            index = index.astype(np.int32)
        return self.lattice.snap(state + self._jump(index, state.dtype)), holding

    def _jump(self, index: Array, dtype: Any) -> Array:
        return _row(jnp.asarray(self.jumps, dtype), index, self.movers)

    @property
    def enumerable(self) -> bool:
        return True

    def successors(self, state: Array) -> tuple[Array, Array, Array]:
        rates, total, holding = self._rates(state)
        moves = total > 0
        states = jnp.where(moves, state + jnp.asarray(self.jumps, state.dtype), state)
        return self.lattice.snap(states), jnp.where(moves, rates / total, 1 / len(rates)), holding

    def odds(self, state: Array) -> tuple[Array, Array]:
        return self._rates(state)[::2]

    def successor(self, state: Array, index: Array) -> Array:
        return self.lattice.snap(state + self._jump(index, state.dtype))

    def stuck(self, state: Array) -> Array:
        return self._rates(state)[1] == 0

    def fault(self, state: Array) -> str:
        rates = np.asarray(jnp.asarray(self.jump_rates(jnp.asarray(state)), float))
        return (
            f"rates must be finite and not negative (no NaN), but in state {show(state)} "
            f"they are {rates.tolist()}"
        )


def _check_rows(jumps: Array, state: Array) -> None:
    if jumps.ndim == 0 or len(jumps) == 0 or jumps.shape[1:] != state.shape:
        raise ValueError(
            f"jumps must have one row of the state's shape {state.shape} for each jump, "
            f"got shape {jumps.shape}"
        )
    if jumps.dtype.kind == "f" and state.dtype.kind != "f":
        raise TypeError(
            f"jumps of dtype {jumps.dtype} would change the state's dtype {state.dtype}; "
            "make init and jumps both integer or both float"
        )


def _landings(jumps: Any, _: PyTree, state: Array) -> Array:
    _check_rows(jumps := jnp.asarray(jumps), state)
    return (state + jumps).astype(state.dtype)


@struct
class JumpProcess(JumpModel):
    """A continuous-time Markov process whose state is a number or an array.

    Args:
        init: the state to start from.
        jumps: one row for each kind of jump, which is added to the state. If they depend on the
            state, as a reset or a batch does, a function `jumps(params, state)` that gives them.
        rates: `rates(params, state)` returns the rate of each jump: 0 where it cannot happen.
        params: any pytree. Changing its values compiles nothing.
        event: the function of the state that `estimate` averages by default.
        level: the default measure of how near a state is to the event.

    Example:
        >>> import jax.numpy as jnp, rarejax as rj
        >>> rates = lambda p, x: p * jnp.array([x < 40, x > 0])
        >>> queue = rj.JumpProcess(0, [1, -1], rates, params=jnp.array([0.7, 1.0]))
    """

    init: Any
    jumps: Any
    rates: Callable[[PyTree, Array], Any] = function_field()
    params: PyTree = None
    event: Callable[[Array], Any] | None = function_field(default=None)
    level: Callable[[Array], Any] | None = function_field(default=None)

    has_users_state = True

    def __post_init__(self) -> None:
        checks.function("rates", self.rates)
        checks.fields(self, checks.function, "event", "level", optional=True)
        if callable(self.jumps):
            assign(self, init=counted("init", self.init), jumps=as_function(self.jumps))
            return
        init, jumps = counted("init", self.init), counted("jumps", self.jumps)
        _check_rows(jumps, init)
        if init.dtype.kind == "b" and not checks.is_traced(jumps) and np.min(jumps) < 0:
            raise TypeError("a state of dtype bool cannot count down: make init integers")
        assign(self, init=init, jumps=jumps)

    def jump_rates(self, state: Array) -> Any:
        return self.rates(self.params, state)

    def traced(self, state: Array) -> Model:
        as_floats = lambda rates, *_: jnp.asarray(rates, float)
        checks.held("init", self.init)
        how: Any = {"finish": as_floats, "lifted": True, "rounding": Rounding(IN_A_FORMULA)}
        rates = trace("rates", self.rates, self.params, state, **how)
        if callable(self.jumps):
            landings = trace("jumps", self.jumps, self.params, state, finish=_landings, lifted=True)
            return Resetting(self.init, landings, rates, self.params)
        lattice = Lattice.of(self.init, self.jumps, state.dtype)
        with jax.ensure_compile_time_eval():
            init = lattice.snap(self.init)
        return _TracedProcess(init, self.jumps, rates, self.params, lattice, self.movers)


@struct
class _TracedProcess(JumpModel):
    init: Any
    jumps: Any
    rates: Traced
    params: PyTree
    lattice: Lattice = derived_field()
    movers: Movers = static_field(default=None)

    has_users_state = True
    jump_rates = JumpProcess.jump_rates
    traced = JumpProcess.traced

    def fault(self, state: Array) -> str:
        state = jnp.asarray(state)
        if not self.lattice.holds(state):
            return f"the state {show(state)} {self.lattice.complaint(state)}"
        if self.rates.checked(self.params, state)[1]:
            return f"in state {show(state)}, {complaint(self.rates)}"
        return JumpModel.fault(self, state)
