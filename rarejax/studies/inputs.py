"""Note the files that a sweep's points read, so that it does not resume once they have changed.

Python reports each file that it opens to an audit hook. A library that reads in C, such as HDF5,
does not, so a file that the target merely names counts too.
"""

import contextlib
import contextvars
import dataclasses
import functools
import hashlib
import os
import sys
import time
from collections.abc import Iterable, Iterator
from typing import Any

from rarejax.core.tracing.mistakes import is_users

# These open source code, settings and compiled programs, and not the target's data.
_NO_READERS = ("importlib", "linecache", "tokenize", "matplotlib", "jax", "rarejax.engine")
_CALLERS = 4  # frames, which reach through pathlib to the module that wants the file
_BEYOND_SIGHT = {"socket.connect", "subprocess.Popen", "os.system"}
_SYSTEM = ("/proc/", "/sys/", "/dev/")


@functools.lru_cache(maxsize=4096)
def _hash_of_version(path: str, *version: int) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _hash(path: str, unless_newer_than: float = float("inf")) -> str | None:
    """None for what is not a file that can be read."""
    with contextlib.suppress(OSError, ValueError):
        if os.path.isfile(path) and (facts := os.stat(path)).st_mtime <= unless_newer_than:
            version = facts.st_mtime_ns, facts.st_ctime_ns, facts.st_size
            return _hash_of_version(os.path.abspath(path), *version)
    return None


@dataclasses.dataclass
class Seen:
    """What one point has used."""

    began: float
    """When its sweep did. A file that is newer is one of the sweep's own making."""
    read: dict[str, str | None] = dataclasses.field(default_factory=dict)
    """The hash of each file, by the path that it was opened by."""
    written: set[str] = dataclasses.field(default_factory=set)
    beyond_sight: bool = False
    """Whether it has asked a server or another program."""


_seen = contextvars.ContextVar[Seen | None]("seen", default=None)


def _is_for_the_target() -> bool:
    frame: Any = sys._getframe(2)
    for _ in range(_CALLERS):
        if frame is None or is_users(frame.f_code.co_filename):
            break
        if str(frame.f_globals.get("__name__")).startswith((*_NO_READERS, __name__)):
            return False
        frame = frame.f_back
    return True


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    wanted = event in ("open", "sqlite3.connect") or event in _BEYOND_SIGHT
    if not wanted or (seen := _seen.get()) is None or not _is_for_the_target():
        return
    if event in _BEYOND_SIGHT:
        seen.beyond_sight = True
    elif isinstance(arguments[0], str | bytes | os.PathLike):
        path = os.fsdecode(arguments[0])
        if event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR):
            seen.written.add(path)
        elif path not in seen.read and not path.startswith(_SYSTEM) and "-packages" not in path:
            seen.read[path] = _hash(path, seen.began)


@functools.cache
def _listen() -> None:
    """A hook cannot be taken away again. It does nothing outside a point."""
    sys.addaudithook(_audit)


class Inputs:
    """The files of one sweep. `texts` are all that its target holds, of which some may name one."""

    def __init__(self, texts: Iterable[str]) -> None:
        self._began, self._texts = time.time(), set(texts)
        self._files: dict[str, str] = {}
        self._opened: set[str] = set()
        self._written: set[str] = set()
        self._beyond_sight = False

    @contextlib.contextmanager
    def of_a_point(self) -> Iterator[None]:
        """What the block reads counts only if it ends well, since a failed point runs again."""
        _listen()
        token = _seen.set(seen := Seen(self._began))
        try:
            yield
        finally:
            _seen.reset(token)
            self._opened |= set(map(os.path.abspath, seen.read))
            self._written |= set(map(os.path.abspath, seen.written))
        self._files.update({path: digest for path, digest in seen.read.items() if digest})
        self._beyond_sight |= seen.beyond_sight

    def record(self) -> dict[str, Any]:
        """As JSON. It has None for a file that is now known not to be an input."""
        named = {
            text: None if os.path.abspath(text) in self._opened else _hash(text, self._began)
            for text in self._texts
            if os.path.isfile(text)
        }
        files = {
            path: None if os.path.abspath(path) in self._written else digest
            for path, digest in (named | self._files).items()
        }
        return {"files": files, "beyond_sight": self._beyond_sight}


def joined(records: Iterable[dict[str, Any]]) -> dict[str, Any]:
    """One record for several, of which the later ones know better."""
    whole: dict[str, Any] = {"files": {}, "beyond_sight": False}
    for record in records:
        whole["files"] |= record["files"]
        whole["beyond_sight"] |= record["beyond_sight"]
    return whole


def changed(record: dict[str, Any]) -> list[str]:
    """The files of a record that now hold something else."""
    files = record["files"].items()
    return [path for path, digest in files if digest and _hash(path) not in (None, digest)]
