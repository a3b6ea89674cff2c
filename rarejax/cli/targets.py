"""The models that a command can name: built in, or in the user's file."""

from collections.abc import Callable, Sequence
from typing import Any

from rarejax import models
from rarejax.cli import model_file
from rarejax.cli.flags import pick
from rarejax.markov.model import Model
from rarejax.markov.question import Question

BUILT_IN: dict[str, Any] = {
    "mm1k": models.MM1K,
    "mmck": models.MMcK,
    "erlang": models.ErlangLoss,
    "tandem": models.Tandem,
    "loss-network": models.LossNetwork,
    "breakdown": models.BreakdownQueue,
    "ou": models.OrnsteinUhlenbeck,
}


def find(
    command: str, arguments: Sequence[str]
) -> tuple[Callable[..., Any], Callable[..., Question]]:
    """A function whose parameters are the model's flags, and one that poses the question."""
    name = pick(command, arguments, BUILT_IN, files=True)
    found, defaults = (BUILT_IN[name], {}) if name in BUILT_IN else load(name)
    build = found if callable(found) and not isinstance(found, Model) else lambda: found

    own = {part: defaults.get(part) for part in ("event", "level", "before")}

    def ask(**parameters: Any) -> Question:
        question = Question.of(build(**parameters))
        if question.event or getattr(question.model, "event", None):
            return question
        return question._replace(**{k: v for k, v in own.items() if not getattr(question, k)})

    vars(ask)["source"] = (build, own)  # what a saved sweep knows it by
    return build, ask


def load(spec: str) -> tuple[Any, dict[str, Any]]:
    """The object that FILE.py:NAME names, and all the names in that file."""
    file, _, name = spec.rpartition(":")
    if not (file and name.isidentifier()):
        raise ValueError(f"name the model in the file, as FILE.py:NAME; got {spec!r}")
    names = model_file.run(file)
    if name not in names:
        known = [key for key, value in names.items() if isinstance(value, Model)]
        raise ValueError(f"{file} has no {name}; its models are: {', '.join(known) or 'none'}")
    return names[name], names
