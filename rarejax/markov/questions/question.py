"""A model with what is asked of it, in the forms that files, sweeps and comparisons may give."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from rarejax.core import checks
from rarejax.markov.problem import Problem, check_model, pose
from rarejax.markov.questions.deadline import with_deadline
from rarejax.markov.questions.hitting import pose_hitting
from rarejax.markov.questions.passage import pose_passage
from rarejax.markov.questions.tail import pose_tail

KINDS = {
    "tail": ("up_to", "quantity"),
    "hitting_time": ("cost",),
    "hitting_probability": ("within", "before", "leave_first"),
    "estimate": (),
}
"""Each is named after its function, and is implied by any of the parts that it alone takes."""


class Question(NamedTuple):
    """The parts are the arguments of those functions, with `event` for `target`."""

    model: Any
    event: Any = None
    level: Any = None
    before: Any = None
    within: Any = None
    cost: Any = None
    quantity: Any = None
    up_to: Any = None
    question: str | None = None
    """One of the `KINDS`, where the other parts do not imply it."""
    leave_first: bool | None = None

    @staticmethod
    def of(given: Any) -> "Question":
        """From a model, a tuple (model, event, level), or a dict with these fields."""
        if isinstance(given, Mapping):
            if "model" not in given or set(given) - set(Question._fields):
                others = ", ".join(Question._fields[1:])
                raise ValueError(f"the keys must be model and any of {others}; got {list(given)}")
            question = Question(**given)
        else:
            question = Question(*given) if isinstance(given, tuple) else Question(given)
        check_model(question.model)
        question = question.read()
        if question.event is None and question.before is None and not question._is_other:
            return question._replace(before=getattr(question.model, "before", None))
        return question

    def asking(self, **parts: Any) -> "Question":
        """With these parts. Those that were there for another event or question are dropped."""
        old: Any = {"level": None, "before": None} if "event" in parts else {}
        old |= {"before": None} if Question(None, **parts)._is_other else {}
        return self._replace(**old | parts).read()

    def read(self) -> "Question":
        """With the parts that a property stands for, if the event is one."""
        if not isinstance(self.event, str) or not hasattr(self.model, "question"):
            return self
        own = self.model.question(self.event)
        if self.question not in (None, own.question):
            raise ValueError(
                f"the property {self.event} is a question for {own.question}, "
                f"not for {self.question}"
            )
        names = (name for name in self._fields[2:] if name != "question")
        given = {x: getattr(self, x) for x in names if getattr(self, x) is not None}
        if twice := [name for name in given if getattr(own, name) is not None]:
            raise ValueError(f"the property {self.event} has its own {twice[0]}: leave that out")
        return Question(**own._asdict() | given)

    @property
    def _is_other(self) -> bool:
        """Whether it is clear, whatever its `before`, that this is no hitting probability."""
        implied = any(own is not None for own in (self.cost, self.quantity, self.up_to))
        return implied or self.question not in (None, "hitting_probability")

    @property
    def kind(self) -> str:
        """Refuses a part that belongs to another."""
        given = {k: [x for x in own if getattr(self, x) is not None] for k, own in KINDS.items()}
        kind = self.question or next((own for own in KINDS if given[own]), "estimate")
        checks.one_of("question", kind, tuple(KINDS))
        if other := next((own for own in KINDS if given[own] and own != kind), None):
            raise ValueError(f"{given[other][0]} is an argument of {other}, not of {kind}")
        return kind

    def pose(self) -> Problem:
        """The problem for an estimator."""
        model, event, level, kind = *self[:3], self.kind
        if kind == "tail":
            # A level that comes with an event leads to that, and may be the quantity.
            guide = level if event is None or self.quantity is None else None
            return pose_tail(model, self.quantity or level, self.up_to, guide)
        if kind == "hitting_time":
            return pose_passage(model, event, self.cost, level)
        if kind == "estimate":
            return pose(model, event, level)
        hitting = pose_hitting(model, event, self.before, level, self.leave_first)
        return hitting if self.within is None else with_deadline(hitting, self.within)
