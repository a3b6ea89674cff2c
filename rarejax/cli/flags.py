"""Turn a model's parameters and a command's options into flags."""

import dataclasses
import inspect
import re
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any

import tyro


def pick(command: str, arguments: Sequence[str], choices: Mapping[str, Any], files: bool) -> str:
    """The model named first among the arguments. `files` allows FILE.py:NAME."""
    name = arguments[0] if arguments else ""
    if name in choices or (files and (":" in name or name.endswith(".py"))):
        return name
    if name not in ("-h", "--help"):
        known = ", ".join([*choices, *["FILE.py:NAME"] * files])
        raise ValueError(f"{command} needs a model, one of {known}; got {name!r}")
    print(f"usage: rarejax {command} MODEL [options]\n")
    for own, build in choices.items():
        print(f"  {own:20}{_summary(build)}")
    if files:
        print(f"  {'FILE.py:NAME':20}Your own model, or a function that builds it.")
    raise SystemExit(0)


def _summary(build: Callable[..., Any]) -> str:
    return (inspect.getdoc(build) or "").partition("\n")[0]


def _fields(build: Callable[..., Any], swept: bool) -> list[Any]:
    entries = r"^ +(\w+): (.*(?:\n {8,}.*)*)"
    helps = dict(re.findall(entries, inspect.getdoc(build) or "", re.MULTILINE))
    hints, fields = typing.get_type_hints(build), []
    for name, parameter in inspect.signature(build).parameters.items():
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        required = parameter.default is parameter.empty
        default: Any = dataclasses.MISSING if required else parameter.default
        kind: Any = hints.get(name, float if required or default is None else type(default))
        if swept and kind in (int, float):
            kind, default = tuple[kind, ...], default if required else (default,)
        elif default is None:
            kind = kind | None
        note = tyro.conf.arg(help=" ".join(helps.get(name, "").split()))
        fields.append((name, Annotated[kind, note], dataclasses.field(default=default)))
    return fields


def numbers(build: Callable[..., Any]) -> list[str]:
    """The parameters that are single numbers, which a sweep turns into lists."""
    return [
        name for name, kind, _ in _fields(build, False) if typing.get_args(kind)[0] in (int, float)
    ]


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
    if clash := set(names) & {field[0] for field in shared}:
        raise ValueError(f"the model's parameter {min(clash)} is also an option: rename it")
    flags = dataclasses.make_dataclass("Flags", own + shared, kw_only=True)
    flags.__doc__ = _summary(build) or _summary(options)
    values: Any = vars(
        tyro.cli(
            flags,
            args=list(arguments[1:]),
            prog=f"rarejax {command} {arguments[0]}",
            config=(tyro.conf.FlagCreatePairsOff,),
        )
    )
    parameters = {name: values.pop(name) for name in names}
    return parameters, options(**values)
