"""The text of a model file, and errors that say where in it they are."""

import contextlib
import pathlib
from collections.abc import Iterator
from typing import NamedTuple

from rarejax.core.files import unicode_text


class FileError(ValueError):
    """A model file or a property is wrong, or uses something that is not supported."""


class Invalid(ValueError):
    """The same, from code that does not know the line. `Line.blamed` adds it."""


class Line(NamedTuple):
    """A place in a file. A number is 0 where it is not known."""

    file: str
    number: int = 0
    column: int = 0

    def __str__(self) -> str:
        line, column = f", line {self.number}", f", column {self.column}"
        return self.file + line * bool(self.number) + column * bool(self.column)

    def error(self, message: str) -> FileError:
        """To be raised."""
        return FileError(f"{self}: {message}")

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        """Put what is `Invalid` in the block down to this line."""
        try:
            yield
        except Invalid as error:
            raise self.error(str(error)) from None


def read_text(file: str, most_megabytes: int) -> str:
    """With the line ends of Unix."""
    path, most = pathlib.Path(file).expanduser(), most_megabytes * 2**20
    if not path.is_file():
        raise FileError(f"there is no file {file}")
    with path.open("rb") as stream:
        raw = stream.read(most + 1)
    if len(raw) > most:
        raise Line(file).error(f"the file is too large: the limit is {most_megabytes} MB")
    try:
        text = unicode_text(raw) or raw.decode("utf-8")
    except UnicodeDecodeError:
        # Some code page. Only comments and notes can hold more than ASCII, so any will do.
        text = raw.decode("latin-1")
    # Files that were joined have a mark in the middle, and old editors end with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")
