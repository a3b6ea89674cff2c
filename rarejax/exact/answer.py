"""The exact answer to a question of either kind."""

import math
from typing import Any

from rarejax.exact.stationary import hitting_probability, stationary_mean
from rarejax.markov.question import Question

_CHEAP_STATES = 5000  # which are solved in about the time that an estimate compiles


def answer(question: Question, **options: Any) -> float:
    """From the model's closed form if it has one, else by enumeration."""
    model, event = question[:2]
    if question.before is not None:
        return hitting_probability(model, event, before=question.before, **options)
    if event is None and hasattr(model, "closed_form"):
        value = model.closed_form()
        return value if not options.get("log10") else math.log10(value) if value else -math.inf
    return stationary_mean(model, event, **options)


def cheap_answer(question: Question) -> float | None:
    """The answer if it takes about a second, else None."""
    try:
        return answer(question, max_states=_CHEAP_STATES)
    except ValueError:
        return None
