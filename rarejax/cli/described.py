"""A model in a PRISM or an SBML file, with the flags that only such a model has."""

import argparse
import dataclasses
import pathlib
import re
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from fractions import Fraction
from typing import Any

from rarejax.cli.numbers import read_number
from rarejax.formats import loading, values
from rarejax.formats.description import Description
from rarejax.markov.questions.question import Question

_PROPERTY_FILES = (".props", ".prop", ".pctl", ".csl")
_MOST_VALUES = 10**6  # of a range, which is more than any sweep gets through
_ASKS_NONE = ("simulate", "tail")


def is_described(name: str) -> bool:
    """Whether a command's model is such a file."""
    return pathlib.Path(name).suffix.lower() in loading.SUFFIXES


def _parser(command: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        f"rarejax {command} FILE", argparse.SUPPRESS, add_help=False, allow_abbrev=False
    )
    flags = parser.add_argument_group("options for a PRISM or an SBML file")
    several = "; a sweep takes N=2,4,8 and N=first:step:last too" * (command == "sweep")
    flags.add_argument(
        "--const",
        action="extend",
        nargs="+",
        default=[],
        metavar="NAME=VALUE",
        help=f"set a constant, a parameter or an initial amount{several}",
    )
    flags.add_argument("--props", metavar="FILE", help="a file of properties, labels and constants")
    if command not in _ASKS_NONE:
        flags.add_argument(
            "--property",
            action="append",
            default=[],
            help="such as 'P=? [ F<=10 x>5 ]', or the name or the number of one in --props",
        )
    if command not in ("simulate", "exact"):
        flags.add_argument("--level", help="an expression that grows toward the event")
    return parser


def _value(name: str, text: str) -> list[Any]:
    if text.lower() in ("true", "false"):
        return [text.lower() == "true"]
    try:
        first, *rest = map(read_number, text.split(":"))
    except ValueError as error:
        raise ValueError(f"--const {name}: {error}") from None
    if not rest:
        return [first]
    step, last = rest if len(rest) == 2 else (1, rest[0])
    if len(rest) > 2 or not (step > 0 and 0 <= (last - first) / step < _MOST_VALUES):
        raise ValueError(f"--const {name}: write a range as first:step:last, got {text}")
    start, stride, end = (Fraction(str(own)) for own in (first, step, last))
    steps = (start + i * stride for i in range((end - start) // stride + 1))
    return [int(own) if own % 1 == 0 else float(own) for own in steps]


def _constants(words: Sequence[str]) -> dict[str, list[Any]]:
    found: dict[str, list[Any]] = {}
    name = ""
    for word in re.split(r"[,\s]+", re.sub(r"\s*=\s*", "=", " ".join(words)).strip(", ")):
        new, equals, text = word.rpartition("=")
        if not (new if equals else name or not words):
            raise ValueError(f"--const takes NAME=VALUE, got {word!r}")
        if new in found:
            raise ValueError(f"--const gives {new} twice")
        if name := new or name:
            found.setdefault(name, []).extend(_value(name, text))
    return found


@dataclasses.dataclass
class Described:
    """A file with one property, or with none."""

    description: Description
    constants: dict[str, list[Any]]
    property: str | None
    level: str | None
    mentioned: set[str]
    """The words of all the properties, which may be constants that no file declares."""

    def ask(self, swept: Mapping[str, Any] | None = None, **parts: Any) -> Question:
        """A constant that is not `swept` has its first value. A function is given as its text."""
        constants = {name: own[0] for name, own in self.constants.items()} | dict(swept or {})
        model = loading.build(self.description, constants, {*loading.TIME_BOUNDS, *self.mentioned})
        parts |= {"level": self.level} if self.level else {}
        parts |= {x: model.formula(parts[x]) for x in parts.keys() & {"level", "cost", "quantity"}}
        return Question(model, self.property, **parts).read()

    def swept(self, parts: dict[str, Any]) -> tuple[Callable[..., Question], dict[str, Any]]:
        """The target of a sweep, and its grid. Of the `parts`, `within` has several values."""
        grid = {name: own for name, own in self.constants.items() if len(own) > 1}
        parts, names = dict(parts), set(grid)
        if clash := names & {*Question._fields[1:4], *parts, "confidence", "max_steps", "method"}:
            raise ValueError(f"the constant {min(clash)} cannot be swept: rename it")
        grid |= {"within": parts.pop("within")} if "within" in parts else {}

        def ask(**point: Any) -> Question:
            others = {name: own for name, own in point.items() if name not in names}
            return self.ask({name: point[name] for name in names}, **parts | others)

        fixed = {name: own for name, own in self.constants.items() if name not in names}
        # What a saved sweep knows it by
        vars(ask)["source"] = self.description.digest, fixed, self.property, self.level, parts
        return ask, grid


def read(command: str, arguments: Sequence[str]) -> tuple[list[Described], list[str]]:
    """The file once for each property, and the arguments that are left. It is the first of them."""
    given, rest = (parser := _parser(command)).parse_known_args(arguments[1:])
    texts, props, level = getattr(given, "property", []), given.props, getattr(given, "level", None)
    for file in [own for own in (*texts, *rest[:1]) if own.lower().endswith(_PROPERTY_FILES)]:
        if props:
            raise ValueError(f"give one file of properties, got {props} and {file}")
        props = file
    texts, rest = ([own for own in words if own != props] for words in (texts, rest))
    description, constants = loading.describe(arguments[0], props), _constants(given.const)
    if command != "sweep" and (several := [x for x, own in constants.items() if len(own) > 1]):
        raise ValueError(
            f"--const gives {several[0]} several values, which only `rarejax sweep` takes. "
            "Write a point for decimals"
        )
    if {"-h", "--help"} & set(rest):
        print(parser.format_help())
    elif command not in _ASKS_NONE and not any(own.startswith("--quantity") for own in rest):
        texts = _chosen(texts, description, props)
    mentioned = set(re.findall(r'"[^"]*"|\w+', " ".join([*texts, level or "", *rest])))
    _take_note(description, constants, mentioned | set(description.outputs * (not texts)))
    each = [Described(description, constants, own, level, mentioned) for own in texts or [None]]
    return each, [arguments[0], *rest]


def _take_note(description: Description, constants: Collection[str], words: set[str]) -> None:
    """Say what has no effect. A name that is not known at all is refused later."""
    used = values.reached(description, words, constants) | words
    known = {*description.constants, *loading.TIME_BOUNDS}
    idle = [
        f"nothing here uses the constant {x}" for x in constants if x in known and x not in used
    ]
    for note in (*description.notes, *idle):
        print(f"note: {note}", file=sys.stderr)


def _chosen(texts: list[str], description: Description, file: str | None) -> list[str]:
    listed = [text for _, text, _ in description.properties]
    known = {str(number): text for number, text in enumerate(listed, 1)}
    known |= {name: text for name, text, _ in description.properties}
    if not texts and not listed:
        raise ValueError(
            f"{file} has no property"
            if file
            else "say what to compute, as in --property 'S=? [ x>5 ]', or give --props FILE"
        )
    for own in texts:
        if file and "[" not in own and own.strip('"') not in known:
            names = ", ".join(name for name, _, _ in description.properties)
            raise ValueError(f"{file} has no property {own}; it has {names or 'none'}")
    return [known.get(own.strip('"'), own) for own in texts] or listed
