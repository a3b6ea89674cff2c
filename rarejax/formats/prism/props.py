"""A file of properties. Each is kept as text, so that one that is not supported spares the rest."""

import dataclasses
import re
from collections.abc import Iterator

from rarejax.formats.description import Description
from rarejax.formats.prism.names import DECLARATIONS, Names
from rarejax.formats.prism.syntax import parse
from rarejax.formats.source import Line

_PIECE = re.compile(r'"[^"\n]*"|//[^\n]*|[\[({]|[\])}]|;|\n')
_DECLARES = re.compile(r"(const|label|formula|rate|prob)\b")
_NAME = re.compile(r'"([^"\n]*)"\s*:\s*')
_GOES_ON = tuple("?:&|=<>+-*/")
"""A line that ends with one of these, or whose next begins so, is not the end of a property."""


def _statements(text: str) -> Iterator[tuple[int, int]]:
    """Where each begins and ends. Semicolons may be left out."""
    start = depth = 0
    following = re.compile(r"\s*(.?)")
    for piece in _PIECE.finditer(text):
        depth += (piece[0] in "[({") - (piece[0] in "])}")
        ends = piece[0] == ";"
        if piece[0] == "\n" and depth <= 0 and text[piece.start() - 1 : piece.start()] != "\n":
            own = text[start : piece.start()].strip()
            after = own and (found := following.match(text, piece.end())) and found[1]
            waits = own.endswith(_GOES_ON) or after in (*_GOES_ON, "[", ";")
            ends = not waits
        if ends:
            yield start, piece.start()
            start, depth = piece.end(), 0
    yield start, len(text)


def with_properties(description: Description, text: str, file: str) -> Description:
    """With the properties, and the constants and labels that come with them."""
    text = _PIECE.sub(lambda own: "" if own[0].startswith("//") else own[0], text)
    declarations, line, counted = "", 1, 0
    properties: dict[str, tuple[str, str, Line]] = {}
    for start, end in _statements(text):
        if not (own := text[start:end].strip()):
            continue
        start = text.index(own[0], start)
        line, counted = line + text.count("\n", counted, start), start
        if _DECLARES.match(own):  # on its own line, for the sake of messages
            declarations += "\n" * (line - 1 - declarations.count("\n")) + own + ";"
            continue
        named = _NAME.match(own)
        name, skipped = (named[1], named.end()) if named else (str(len(properties) + 1), 0)
        column = start + skipped - text.rfind("\n", 0, start + skipped)
        place = Line(file, line + own.count("\n", 0, skipped), column)
        if name in properties:
            raise place.error(f"there are two properties with the name {name}")
        properties[name] = name, own[skipped:], place
    items = parse(declarations, "model", Line(file, 1)).children
    names = Names(Line(file, 1), description.names)
    names.define([own for own in items if own.data in DECLARATIONS])
    return dataclasses.replace(
        description,
        constants=description.constants | names.constants,
        names=names.known,
        properties=tuple(properties.values()),
    )
