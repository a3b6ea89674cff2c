"""All that a release showed in its reference and its `--help` is still there."""

import functools
import importlib
import inspect
import json
import pathlib
import re

import pytest

from rarejax.cli import main

RELEASED = json.loads(pathlib.Path(__file__).with_name("released_5b51bd4.json").read_bytes())


def imported(name):
    """As `from rarejax.exact import values` would, or `from rarejax import Env` for a method."""
    first, *rest = name.split(".")
    if rest and first.islower():
        return functools.reduce(getattr, rest, importlib.import_module(f"rarejax.{first}"))
    return functools.reduce(getattr, [first, *rest], importlib.import_module("rarejax"))


def written(parameter):
    by_keyword = "*, " * (parameter.kind == parameter.KEYWORD_ONLY)
    return by_keyword + str(parameter.replace(annotation=parameter.empty))


@pytest.mark.parametrize("name", RELEASED["names"])
def test_a_name_imports_and_takes_its_arguments(name):
    value, released = imported(name), RELEASED["names"][name]
    assert value.__name__ == name.rpartition(".")[2]
    if not released:
        return
    now = {written(own): own for own in inspect.signature(value).parameters.values()}
    by_place = [own for own in released if not own.startswith("*")]
    assert list(now)[: len(by_place)] == by_place and set(released) <= set(now)
    added = [own for text, own in now.items() if text not in released]
    assert all(own.default is not own.empty for own in added)


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_a_command_has_its_flags(command, capsys):
    assert main([*command.split(), "--help"]) == 0
    shown = re.findall(r"--[a-z][\w-]+", capsys.readouterr().out)
    assert set(RELEASED["flags"][command]) <= set(shown)
