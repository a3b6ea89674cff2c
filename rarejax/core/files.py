"""Write a file whole or not at all, and read one however it was saved."""

import codecs
import functools
import hashlib
import os
import pathlib
import uuid
from collections.abc import Callable

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def write_atomically(path: pathlib.Path, write: Callable[[pathlib.Path], object]) -> None:
    """Have `write` fill a file beside `path`, and put that in its place once it is on the disk."""
    path = path.resolve()
    draft = path.with_name(f".{path.name[:40]}.{uuid.uuid4().hex}.tmp")
    try:
        write(draft)
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, f"could not write {path}: {error.strerror or error}") from error
    finally:
        draft.unlink(missing_ok=True)


@functools.cache
def source_hash() -> str:
    """A hash of the library's own code."""
    files = sorted(pathlib.Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]


def unicode_text(raw: bytes) -> str | None:
    """The text of a file in UTF-16 or UTF-32, as Windows saves them. None for any other."""
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return raw.decode(encoding)
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    return None
