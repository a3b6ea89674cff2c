"""The exact answer to a question of any kind. That of a tail is its last point."""

import math
from typing import Any

from rarejax.exact.graph import MAX_STATES
from rarejax.exact.passage import hitting_probability, hitting_time
from rarejax.exact.stationary import stationary_mean
from rarejax.markov.model import Model
from rarejax.markov.questions.question import Question

_CHEAP_STATES = 5000  # which are solved in about the time that an estimate compiles


def answer(question: Question, **options: Any) -> float:
    """From the model's closed form if it has one, else by enumeration."""
    (model, event), kind = question[:2], question.kind
    if kind == "hitting_probability":
        return hitting_probability(
            model,
            event,
            before=question.before,
            within=question.within,
            leave_first=bool(question.leave_first),
            **options,
        )
    if kind == "hitting_time":
        return hitting_time(model, event, cost=question.cost, **options)
    if kind == "tail":
        event = question.pose().event
    if event is None and hasattr(model, "closed_form"):
        value = model.closed_form()
        return value if not options.get("log10") else math.log10(value) if value else -math.inf
    return stationary_mean(model, event, **options)


def solve(model: Model, text: str, *, log10: bool = False, max_states: int = MAX_STATES) -> float:
    """The value of a property, such as 'S=? [ x>5 ]', for a model from `rj.formats.load`.

    The other arguments are those of `stationary_mean`.
    """
    if not isinstance(text, str) or not hasattr(model, "question"):
        raise TypeError("solve takes a model from rj.formats.load, and a property as text")
    return answer(Question(model, text).read(), log10=log10, max_states=max_states)


def cheap_answer(question: Question) -> float | None:
    """The answer if it takes about a second, else None."""
    try:
        return answer(question, max_states=_CHEAP_STATES)
    except ValueError:
        return None
