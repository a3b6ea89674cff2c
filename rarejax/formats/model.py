"""The model of a file, which also knows the file's names."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import checks
from rarejax.core.precision import is_64_bits
from rarejax.core.pytree import Digested, derived_field, replaced, static_field, struct
from rarejax.formats import properties, triggers, values
from rarejax.formats.algebra.expressions import BOOL, FALSE, INT, REAL
from rarejax.formats.algebra.lowering import Formula, State
from rarejax.formats.code import code_of
from rarejax.formats.description import Description, Fault
from rarejax.formats.faults import refuse_net_rates
from rarejax.formats.stepping import Stepper
from rarejax.formats.timeline import with_phases
from rarejax.markov.questions.question import Question

_DTYPES = {BOOL: np.bool_, INT: np.int32, REAL: np.float64}


@struct
class FileModel(Stepper):
    """What `load` gives. Its state is a dict with an entry for each variable or species."""

    _given: dict[str, Any]
    _description: Description = static_field()
    _words: list[Any] = derived_field()
    """The bits of the real `numbers`, which a 32-bit `jit` would round if it took the model."""

    def traced(self, state: State) -> Stepper:
        model = Stepper.traced(self, state)
        if not (is_64_bits() and checks.is_traced(self._words)):
            return model
        words = iter(self._words)
        whole = lambda x: next(words).view(np.float64) if x.dtype.kind == "f" else x
        return replaced(model, numbers=jax.tree.map(whole, self.numbers))

    def __repr__(self) -> str:
        return f"rj.formats.load({self._description.file!r}, {self._given})"

    @property
    def constants(self) -> dict[str, Any]:
        """The value of every constant that has one."""
        return values.scope_of(self._description, self._given).values

    @property
    def properties(self) -> dict[str, str]:
        """Those of the file of properties. One with no name goes by its number, from "1"."""
        return {name: text for name, text, _ in self._description.properties}

    def formula(self, text: str) -> Callable[[Any], Any]:
        """A function of the state from an expression, such as '!"minimum"' or 'left_n + right_n'.

        It may use all that a property may, and serves as an event, a level, a cost or a quantity.
        """
        scope = values.scope_of(self._description, self._given)
        return Formula.of(properties.read_formula(text, self._description, scope), scope)

    def question(self, text: str) -> Question:
        """What a property asks of this model."""
        scope, model = values.scope_of(self._description, self._given), self
        asked = properties.read_property(text, self._description, scope)
        simple = (scope.simplified(own) for own in asked.functions.values())
        undefined = [own for x in simple if (own := scope.undefined(x, False)) is not FALSE]
        if undefined:  # the model reports it, since a target that is NaN would count as reached
            message = f"an expression {values.UNDEFINED}"
            model = build(
                self._description,
                self._given,
                *(Fault(own, asked.line, message) for own in undefined),
            )
        functions: Any = {
            part: Formula.of(own, scope, missing=0.0) for part, own in asked.functions.items()
        }
        return Question(model, within=asked.within, question=asked.kind, **functions)


def build(description: Description, given: Mapping[str, Any], *faults: Fault) -> FileModel:
    """The model for some values of the constants."""
    scope = values.scope_of(description, given)
    plain, schedule = with_phases(description, scope)
    start = values.initial_state(plain, scope)
    refuse_net_rates(plain, scope, start)
    code, numbers = code_of(plain, scope, faults)
    init = {name: _DTYPES[plain.variables[name].kind](own) for name, own in start.items()}
    given = {name: scope.values[name] for name in given}
    words = [x.view(np.uint32) for x in jax.tree.leaves(numbers) if x.dtype.kind == "f"]
    digested = Digested(code, code.meaning())
    model = FileModel(init, numbers, schedule, digested, given, description, words)
    return _after_first_events(model)


def _after_first_events(model: FileModel) -> FileModel:
    events, numbers = model.code.triggers, model.numbers
    true = numbers.compute([own.condition for own in events], model.init, np)
    if not any(now and not own.true_before_start for now, own in zip(true, events, strict=True)):
        return model
    before = [own.true_before_start for own in events]
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        state, fault = jax.device_get(
            triggers.settle(events, jax.tree.map(jnp.array, numbers), before, model.init)
        )
    if fault:
        found = model.event_fault(int(fault))
        raise found.line.error(f"at the start, {found.message}")
    init = {name: own.dtype.type(state[name]) for name, own in model.init.items()}
    return replaced(model, init=init)
