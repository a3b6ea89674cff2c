"""Parse the PRISM language. Expressions become `Syntax`, and all else stays a tree of lark's."""

import dataclasses
import functools
import importlib.resources
from typing import Any

import lark
from lark import Token

from rarejax.formats.source import Line

_FEW = 6  # things that may come next, which are worth naming
_SHOWN = 60  # characters on either side of a mistake
_MOST_TOKENS = 500_000  # which take five seconds. The largest published models have a tenth
_IN_WORDS = {"NAME": "a name", "NUMBER": "a number", "LABEL": "a label", "$END": "the end"}
_IN_WORDS |= {"PRIMED": "a variable with a prime, such as x'", "TYPE": "a type"}
_IN_WORDS |= {"<END-OF-FILE>": "the end"}
_NOT_CHAINS = "only a dtmc or a ctmc, which has no choices and no clocks, can be read"


@dataclasses.dataclass(frozen=True, eq=False)
class Syntax:
    """An operator, a function or a leaf, as it is written."""

    token: Token
    args: tuple["Syntax", ...] = ()


class _Builder(lark.Transformer[Token, Any]):
    """It runs while the parser does, so that no deep tree is ever walked by recursion."""

    def leaf(self, parts: list[Any]) -> Syntax:
        return Syntax(parts[0])

    def unary(self, parts: list[Any]) -> Syntax:
        return Syntax(parts[0], tuple(parts[1:]))

    call = unary

    def old_call(self, parts: list[Any]) -> Syntax:
        return Syntax(parts[1].update(type="FUNCTION"), tuple(parts[2:]))

    def binary(self, parts: list[Any]) -> Syntax:
        return Syntax(parts[1], (parts[0], *parts[2:]))

    choice = binary


@functools.cache
def _parser() -> lark.Lark:
    grammar = importlib.resources.files(__package__).joinpath("grammar.lark").read_text("utf-8")
    starts = ["model", "property", "expression"]
    return lark.Lark(grammar, parser="lalr", start=starts, transformer=_Builder())


def place(origin: Line, token: Any) -> Line:
    """That of a token or of an error, in a text that begins at `origin`."""
    first = token.line == 1
    line = origin.number and origin.number + token.line - 1
    return Line(origin.file, line, token.column + max(origin.column - 1, 0) * first)


def parse(text: str, start: str, origin: Line) -> Any:
    """A "model", a "property" or an "expression"."""
    parser = _parser().parse_interactive(text, start)
    try:
        token = None
        for count, token in enumerate(parser.iter_parse()):
            if token.type == "REFUSED":
                what = "system ... endsystem" if token == "system" else token
                reason = "all modules run in parallel" if token == "system" else _NOT_CHAINS
                raise place(origin, token).error(f"{what} is not supported: {reason}")
            if count > _MOST_TOKENS:
                raise place(origin, token).error(
                    f"the model is too large: the limit is {_MOST_TOKENS:,} words and signs"
                )
        return parser.feed_eof(token)
    except (lark.UnexpectedToken, lark.UnexpectedCharacters) as error:
        raise place(origin, error).error(_complaint(error, text, start == "model")) from None


def _complaint(error: Any, text: str, in_model: bool) -> str:
    if isinstance(error, lark.UnexpectedCharacters):
        found, expected = repr(error.char), error.allowed
    else:
        found = "end" if error.token.type == "$END" else repr(str(error.token)[:_SHOWN])
        expected = error.expected
    patterns = {own.name: own.pattern for own in _parser().terminals}
    names = (own for own in expected if own != "REFUSED" and not own.startswith("__IGNORE"))
    words = sorted({_IN_WORDS.get(own) or repr(patterns[own].value) for own in names})
    few = 0 < len(words) <= _FEW and not any("\\" in own for own in words)
    wanted = f"; expected {' or '.join(words)}" if few else ""
    if in_model and "SEMICOLON" in expected and not few:
        wanted = "; is a ';' missing before it?"
    line, column = text.split("\n")[error.line - 1], error.column - 1
    before, after = line[max(column - _SHOWN, 0) : column], line[column : column + _SHOWN]
    shown = "".join(own if own.isprintable() else " " for own in before + after)
    return f"syntax error: unexpected {found}{wanted}\n    {shown}\n    {' ' * len(before)}^"
