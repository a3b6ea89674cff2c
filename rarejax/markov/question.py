"""A model with its event, in the forms that files and sweeps may give them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from rarejax.markov.hitting import pose_hitting
from rarejax.markov.problem import Problem, check_model, pose


class Question(NamedTuple):
    """A stationary mean or, if there is a `before`, a hitting probability."""

    model: Any
    event: Any = None
    level: Any = None
    before: Any = None

    @staticmethod
    def of(given: Any) -> "Question":
        """From a model, a tuple (model, event, level), or a dict with these fields."""
        if isinstance(given, Mapping):
            if "model" not in given or set(given) - set(Question._fields):
                raise ValueError(
                    f"the keys must be model and any of event, level, before; got {list(given)}"
                )
            question = Question(**given)
        else:
            question = Question(*given) if isinstance(given, tuple) else Question(given)
        check_model(question.model)
        if question.event is None and question.before is None:
            return question._replace(before=getattr(question.model, "before", None))
        return question

    def pose(self) -> Problem:
        """The problem for an estimator."""
        if self.before is None:
            return pose(self.model, self.event, self.level)
        return pose_hitting(self.model, self.event, self.before, self.level)
