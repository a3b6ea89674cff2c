"""Step the code of a file's model, whose state is a dict of its variables."""

import functools
import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rarejax.core import choice
from rarejax.core.pytree import Digested, static_field, struct, where
from rarejax.core.tracing.traced import spoil
from rarejax.formats import triggers
from rarejax.formats.algebra.expressions import Expr
from rarejax.formats.algebra.lowering import Numbers, State
from rarejax.formats.code import Code
from rarejax.formats.description import Fault
from rarejax.formats.moves import PICK, part_pick
from rarejax.formats.timeline import PHASE
from rarejax.markov import noise as noises
from rarejax.markov.model import Model, Schedule

# Every program of a model steps it, and a large one is slow to trace.
_traced_once = functools.partial(jax.jit, inline=True)


@struct
class Stepper(Model):
    """A model of guarded commands."""

    init: dict[str, Any]
    numbers: Numbers
    schedule: Schedule | None
    digested: Digested = static_field()

    knows_its_jumps = from_a_file = True

    @property
    def code(self) -> Code:
        return self.digested.content

    @property
    def continuous(self) -> bool:  # type: ignore[override]
        return self.code.continuous

    @property
    def sparse(self) -> bool:  # type: ignore[override]
        """`successor` has no way to report an event that goes wrong, so it is not used then."""
        return not self.code.triggers

    @property
    def timed(self) -> str | None:  # type: ignore[override]
        return str(self.code.timed) if self.code.timed else None

    @property
    def noise(self) -> Any:
        draws = max((sum(len(x) > 1 for x in own) for own in self.code.joint), default=0)
        return noises.uniform((1 + draws,))

    @property
    def _count(self) -> int:
        return len(self.code.plain) + sum(self.code.sizes)

    @property
    def enumerable(self) -> bool:
        return self._count <= noises.MOST_OUTCOMES

    def traced(self, state: State) -> "Stepper":
        return Stepper(self.init, self.numbers, self.schedule, self.digested)

    def _weights(self, state: State) -> tuple[list[Any], list[list[list[Any]]], Array]:
        """Those of the jumps and of the joint actions' parts, and their sum: NaN if invalid."""
        code = self.code
        parts = [weight for action in code.joint for module in action for weight in module]
        values = iter(self.numbers.compute([code.invalid, *code.plain, *parts], state))
        invalid, weights = next(values), [jnp.asarray(next(values)) for _ in code.plain]
        joint = [[[next(values) for _ in module] for module in action] for action in code.joint]
        weights += [functools.reduce(operator.mul, map(choice.total, own)) for own in joint]
        return weights, joint, spoil(choice.total(weights), invalid)

    def outcome_weights(self, state: State) -> Any:
        return self._weights(state)[:2]

    def _holding(self, total: Array) -> Array:
        # A state with no way out is kept for ever, so any holding time gives the same mean.
        return 1 / jnp.where((total == 0) | (total > 0) & (not self.continuous), 1, total)

    def _moved(self, state: State, picks: dict[str, Array]) -> tuple[dict[str, Any], Any]:
        """The next state, and the code of an event's fault."""
        return self._settled(state, self._updated([self.code.updates], state, picks)[0])

    def _updated(self, updates: Sequence[dict[str, Expr]], state: State, picks: State) -> list[Any]:
        exprs = [expr for own in updates for expr in own.values()]
        values = dict(zip(exprs, self.numbers.compute(exprs, {**state, **picks}), strict=True))
        new = lambda own, name: values[own[name]] if name in own else state[name]
        return [
            {name: jnp.asarray(new(own, name), old.dtype) for name, old in state.items()}
            for own in updates
        ]

    def _settled(self, old: State, moved: dict[str, Any]) -> tuple[dict[str, Any], Any]:
        if not (own := self.code.triggers):
            return moved, jnp.int32(0)
        return triggers.settle(
            own, self.numbers, triggers.conditions(own, self.numbers, old), moved
        )

    @_traced_once
    def transition(self, state: State, noise: Array) -> tuple[dict[str, Any], Array]:
        weights, joint, total = self._weights(state)
        # An invalid state stays put, so that the error can name it.
        index = jnp.where(total > 0, choice.choose(weights, noise[0]), len(weights))
        picks = {PICK.value: choice.once(index)}
        for action, modules in enumerate(joint):
            draws = itertools.count(1)
            for module, own in enumerate(modules):
                if len(own) > 1:
                    picks[part_pick(action, module).value] = choice.choose(own, noise[next(draws)])
        moved, fault = self._moved(state, picks)
        if not self.code.triggers:
            return moved, self._holding(total)
        return where(fault == 0, moved, dict(state)), spoil(self._holding(total), fault != 0)

    def _picks(self, index: Array) -> dict[str, Array]:
        """For a successor by its number, in which the last module's part changes fastest."""
        first = len(self.code.plain)
        picks, pick = {}, jnp.where(index < first, index, first + len(self.code.joint))
        for action, (modules, size) in enumerate(
            zip(self.code.joint, self.code.sizes, strict=True)
        ):
            inside = (first <= index) & (index < first + size)
            pick = jnp.where(inside, len(self.code.plain) + action, pick)
            for module, own in enumerate(modules):
                stride = math.prod(map(len, modules[module + 1 :]))
                picks[part_pick(action, module).value] = (index - first) // stride % len(own)
            first += size
        return picks | {PICK.value: pick}

    def _odds(self, state: State) -> tuple[Array, Array]:
        weights, joint, total = self._weights(state)
        blocks = [jnp.stack(weights[: len(self.code.plain)])] if self.code.plain else []
        for modules in joint:
            blocks.append(functools.reduce(jnp.outer, map(jnp.stack, modules)).ravel())
        return jnp.concatenate(blocks), total

    @_traced_once
    def odds(self, state: State) -> tuple[Array, Array]:
        odds, total = self._odds(state)
        return odds, self._holding(total)

    @_traced_once
    def successor(self, state: State, index: Array) -> dict[str, Any]:
        return self._moved(state, self._picks(index))[0]

    def _all_moved(self, state: State) -> tuple[dict[str, Any], Array]:
        plain = self._updated(self.code.landings, state, {})
        blocks = [jax.tree.map(lambda *own: jnp.stack(own), *plain)] if plain else []
        if self.code.joint:
            one = lambda index: self._updated([self.code.updates], state, self._picks(index))[0]
            blocks.append(jax.vmap(one)(jnp.arange(len(plain), self._count, dtype=np.int32)))
        children = jax.tree.map(lambda *own: jnp.concatenate(own), *blocks)
        return jax.vmap(self._settled, (None, 0))(state, children)

    @_traced_once
    def successors(self, state: State) -> tuple[dict[str, Any], Array, Array]:
        (odds, total), (children, faults) = self._odds(state), self._all_moved(state)
        holding, chances = self._holding(total), odds / total
        if self.code.triggers:
            holding = spoil(holding, ((faults != 0) & (odds > 0)).any())
        children = where(chances > 0, children, dict(state))
        return children, jnp.where(chances >= 0, chances, 1 / len(odds)), holding

    @_traced_once
    def stuck(self, state: State) -> Array:
        moving, invalid = self.numbers.compute([self.code.moving, self.code.invalid], state)
        return ~jnp.asarray(moving | invalid)

    def scheduled(self, state: State) -> tuple[dict[str, Any], Array]:
        moved, fault = self._settled(state, {**state, PHASE: state[PHASE] + 1})
        return moved, fault == 0

    def observed(self, state: State) -> dict[str, Any]:
        values = self.numbers.compute(self.code.outputs.values(), state)
        return dict(zip(self.code.outputs, map(jnp.asarray, values), strict=True))

    def fault(self, state: State) -> str:
        state = {name: np.asarray(own) for name, own in state.items()}
        conditions = (own.condition for own in self.code.faults)
        holds = self.numbers.compute(conditions, state, np)
        for own in itertools.compress(self.code.faults, holds):
            shown = (x.item() for x in self.numbers.compute(own.shown, state, np))
            return f"{own.line}: in state {_show(state)}, {own.message.format(*shown)}"
        if self.code.triggers:
            state = jax.tree.map(jnp.asarray, state)
            codes = np.asarray(self._all_moved(state)[1])[np.asarray(self._odds(state)[0]) > 0]
            if self.schedule:
                later = {**state, PHASE: state[PHASE] + 1}
                codes = np.append(codes, self._settled(state, later)[1])
            if codes.any():
                line, message = self.event_fault(int(codes[codes != 0][0]))[1:3]
                return f"{line}: on leaving state {_show(state)}, {message}"
        return f"in state {_show(state)}, a rate is negative, NaN or infinite"

    def event_fault(self, code: int) -> Fault:
        """What a code of `triggers.settle` stands for."""
        first = self.code.triggers[0]
        if code == triggers.ENDLESS:
            return Fault(first.condition, first.line, "the events keep setting each other off")
        fault = [own for trigger in self.code.triggers for own in trigger.faults][code - 1]
        # The values are those of a state between two events, which is not kept.
        if fault.shown:
            return fault._replace(message="an event makes an amount negative")
        return fault

    def vague_fault(self) -> str:
        return "in some state a rate is negative or NaN, or an update leaves its variable's range"


def _show(state: State) -> str:
    plain = {name: np.asarray(own).item() for name, own in state.items() if name != PHASE}
    return f"({', '.join(f'{name}={str(own).lower()}' for name, own in plain.items())})"
