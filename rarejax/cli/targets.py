"""The models that a command can name: built in, or in the user's file."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from rarejax import models
from rarejax.cli import described, flags, model_file
from rarejax.markov.model import Model
from rarejax.markov.questions.question import Question

BUILT_IN: dict[str, Any] = {
    "mm1k": models.MM1K,
    "mmck": models.MMcK,
    "erlang": models.ErlangLoss,
    "tandem": models.Tandem,
    "loss-network": models.LossNetwork,
    "breakdown": models.BreakdownQueue,
    "ou": models.OrnsteinUhlenbeck,
}


class Target(NamedTuple):
    """What a command's first argument names."""

    build: Callable[..., Any]
    """Its parameters are the model's flags."""
    ask: Callable[..., Question]
    names: dict[str, Any]
    """Those of its Python file."""
    arguments: Sequence[str]
    """Those that are left to parse."""
    file: described.Described | None = None
    """If it is in the language of another tool."""

    def parse(self, command: str, options: type, swept: bool = False) -> tuple[dict[str, Any], Any]:
        """The arguments of `ask`, and an `options`."""
        return flags.parse(command, self.arguments, self.build, options, swept)

    def parts(self, given: Any) -> dict[str, Any]:
        """The parts of a question that a command's options give."""
        parts: dict[str, Any] = {name: getattr(given, name, None) for name in Question._fields[4:]}
        parts = {name: own for name, own in parts.items() if own is not None and own is not False}
        for part in parts.keys() & {"cost", "quantity"} if not self.file else ():
            if not callable(self.names.get(parts[part])):
                raise ValueError(
                    f"--{part} must name a function in the model's file, got {parts[part]!r}"
                )
            parts[part] = self.names[parts[part]]
        return parts | {name: parts[name].replace("-", "_") for name in parts.keys() & {"question"}}

    def question(self, parameters: Mapping[str, Any], parts: Mapping[str, Any]) -> Question:
        """With the parts that the options give."""
        if self.file:
            return self.file.ask(**parts)
        return self.ask(**parameters).asking(**parts)


def find_all(command: str, arguments: Sequence[str]) -> list[Target]:
    """The model that is named first among the arguments, once for each property that is asked."""
    if not (arguments and described.is_described(arguments[0])):
        return [find(command, arguments)]
    files, rest = described.read(command, arguments)
    return [Target(lambda: None, own.ask, {}, rest, own) for own in files]


def find(command: str, arguments: Sequence[str]) -> Target:
    """The same for a command that takes one. Saved sweeps know the lambda here by this name."""
    if arguments and described.is_described(arguments[0]):
        first, *others = find_all(command, arguments)
        if others:
            raise ValueError(f"{command} takes one property: choose it with --property")
        return first
    name = flags.pick(command, arguments, BUILT_IN, files=True)
    found, defaults = (BUILT_IN[name], {}) if name in BUILT_IN else load(name)
    build = found if callable(found) and not isinstance(found, Model) else lambda: found

    own = {part: defaults.get(part) for part in ("event", "level", "before")}

    def ask(**parameters: Any) -> Question:
        question = Question.of(build(**parameters))
        if question.event or getattr(question.model, "event", None):
            return question
        return question._replace(**{k: v for k, v in own.items() if not getattr(question, k)})

    vars(ask)["source"] = (build, own)  # what a saved sweep knows it by
    return Target(build, ask, defaults, arguments)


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
