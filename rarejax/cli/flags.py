"""Turn a model's parameters and a command's options into flags."""

import dataclasses
import inspect
import re
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any

import tyro

from rarejax.cli.numbers import KINDS, REGISTRY, Number, mind_percentages


def pick(command: str, arguments: Sequence[str], choices: Mapping[str, Any], files: bool) -> str:
    """The model named first among the arguments.

    `files` allows FILE.py:NAME, and lists the others.
    """
    name = arguments[0] if arguments else ""
    if files and (":" in name or name.lower().endswith(".py")):
        return name
    letters = lambda text: re.sub(r"[-_/ ]", "", text.lower())  # M/M/1/K is mm1k
    if known := [own for own in choices if letters(own) == letters(name)]:
        return known[0]
    if name not in ("-h", "--help"):
        names = ", ".join([*choices, *["FILE.py:NAME", "FILE.prism", "FILE.xml"] * files])
        raise ValueError(f"{command} needs a model, one of {names}; got {name!r}")
    print(f"usage: rarejax {command} MODEL [options]\n")
    for own, build in choices.items():
        print(f"  {own:20}{_summary(build)}")
    if files:
        print(f"  {'FILE.py:NAME':20}Your own model, or a function that builds it.")
        print(f"  {'FILE.prism':20}A dtmc or a ctmc in the PRISM language; also .sm and .pm.")
        print(f"  {'FILE.xml':20}A reaction network in SBML; also .sbml.")
    raise SystemExit(0)


def _summary(build: Callable[..., Any]) -> str:
    return (inspect.getdoc(build) or "").partition("\n")[0]


def _kind(default: Any) -> Any:
    """The type of a parameter with no annotation. Whoever writes `rate=1` may mean any number."""
    if type(default) in (tuple, list) and default and all(type(x) in (int, float) for x in default):
        entry = Number if any(type(x) is int for x in default) else float
        return tuple[entry, ...] if type(default) is tuple else list[entry]  # type: ignore[valid-type]
    return Number if type(default) is int else type(default)


def _lower_choices(words: Sequence[str], fields: list[Any]) -> list[str]:
    """The words, with a choice such as MC in the case that its flag lists."""
    listed = {
        name: re.findall(r"'(\w+)'", str(typing.get_args(kind)[0])) for name, kind, _ in fields
    }
    found = []
    choices: list[str] = []
    for word in words:
        flag, equals, value = word.partition("=") if word.startswith("--") else ("", "", word)
        choices = listed.get(flag[2:].replace("-", "_"), []) if flag else choices
        mended = value not in choices and value.lower() in choices
        found.append(flag + equals + (value.lower() if mended else value))
    return found


def _fields(build: Callable[..., Any], swept: bool) -> list[Any]:
    entries = r"^ +(\w+): (.*(?:\n {8,}.*)*)"
    texts = (inspect.getdoc(own) or "" for own in getattr(build, "__mro__", [build])[::-1])
    helps = dict(re.findall(entries, "\n".join(texts), re.MULTILINE))
    hints, fields = typing.get_type_hints(build), []
    for name, parameter in inspect.signature(build).parameters.items():
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        required = parameter.default is parameter.empty
        default: Any = dataclasses.MISSING if required else parameter.default
        kind: Any = hints.get(name, float if required or default is None else _kind(default))
        if swept and kind in KINDS:
            kind, default = tuple[kind, ...], default if required else (default,)
        elif default is None:
            kind = kind | None
        note = tyro.conf.arg(help=" ".join(helps.get(name, "").split()))
        fields.append((name, Annotated[kind, note], _defaulting_to(default)))
    return fields


def _defaulting_to(value: Any) -> Any:
    if isinstance(value, list):  # a dataclass refuses a default that can change
        return dataclasses.field(default_factory=value.copy)
    return dataclasses.field(default=value)


def yielding(default: Any) -> Any:
    """An option that gives way to a model's parameter of its name, which worked before it came."""
    return dataclasses.field(default=default, metadata={"yields": True})


def numbers(build: Callable[..., Any]) -> list[str]:
    """The parameters that are single numbers, which a sweep turns into lists."""
    return [name for name, kind, _ in _fields(build, False) if typing.get_args(kind)[0] in KINDS]


def parse(
    command: str,
    arguments: Sequence[str],
    build: Callable[..., Any],
    options: type,
    swept: bool = False,
) -> tuple[dict[str, Any], Any]:
    """The arguments of `build`, and an `options`. With `swept`, each number becomes a tuple."""
    own, shared = _fields(build, swept), _fields(options, False)
    names = [field[0] for field in own]
    yields = {field.name for field in dataclasses.fields(options) if field.metadata.get("yields")}
    shared = [field for field in shared if field[0] not in yields.intersection(names)]
    if clash := set(names) & {field[0] for field in shared}:
        raise ValueError(f"the model's parameter {min(clash)} is also an option: rename it")
    flags = dataclasses.make_dataclass("Flags", own + shared, kw_only=True)
    flags.__doc__ = _summary(build) or _summary(options)
    words, prog = (
        _lower_choices(arguments[1:], own + shared),
        f"rarejax {command} {arguments[0]}".strip(),
    )
    config = (tyro.conf.FlagCreatePairsOff,)
    values: Any = vars(tyro.cli(flags, args=words, prog=prog, config=config, registry=REGISTRY))
    parameters = {name: values.pop(name) for name in names}
    given = options(**values)
    mind_percentages(given)
    return parameters, given
