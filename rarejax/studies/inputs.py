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
from rarejax.studies.identity import digest

# These open source code, settings and compiled programs, and not the target's data.
_NO_READERS: tuple[str, ...] = (
    "importlib",
    "linecache",
    "tokenize",
    "matplotlib.font_manager",
    "rarejax.engine",
)
_NO_READERS += ("jax._src.lru_cache", "jax._src.compilation_cache")
_CALLERS = 4  # frames, which reach through pathlib to the module that wants the file
_BEYOND_SIGHT = {"socket.connect", "subprocess.Popen", "os.system"}
_READS = {"open", "sqlite3.connect", "os.listdir", "os.scandir"}
_SYSTEM = ("/proc/", "/sys/", "/dev/")


@functools.lru_cache(maxsize=4096)
def _hash_of_version(path: str, *version: int) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _hash(path: str, unless_newer_than: float = float("inf")) -> str | None:
    """None for what cannot be read. A folder is known by the names in it."""
    with contextlib.suppress(OSError, ValueError):
        if os.path.isdir(path):
            names = set(os.listdir(path))
            results = {name.removesuffix(".parts") for name in names if name.endswith(".parts")}
            return digest(sorted(x for x in names if x.removesuffix(".parts") not in results))[:16]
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
    """Those that it may have written to."""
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
    wanted = event in _READS or event in _BEYOND_SIGHT
    if not wanted or (seen := _seen.get()) is None or not _is_for_the_target():
        return
    if event in _BEYOND_SIGHT:
        seen.beyond_sight = True
    elif isinstance(arguments[0], str | bytes | os.PathLike):
        path = os.fsdecode(arguments[0])
        if event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR):
            seen.written.add(path)
        replaces = event == "open" and arguments[2] & (os.O_WRONLY | os.O_TRUNC)
        if (
            not replaces
            and path not in seen.read
            and not path.startswith(_SYSTEM)
            and "-packages" not in path
        ):
            seen.read[path] = _hash(path, seen.began)


@functools.cache
def _listen() -> None:
    """A hook cannot be taken away again. It does nothing outside a point."""
    sys.addaudithook(_audit)


class Inputs:
    """The files of one sweep. `texts` are all that its target holds, of which some may name one."""

    def __init__(self, texts: Iterable[str]) -> None:
        self._began, self._texts = time.time(), set(texts)
        self._files: dict[str, str | None] = {}
        self._of_failed_points: dict[str, str | None] = {}
        self._written: set[str] = set()
        self._beyond_sight = False

    @contextlib.contextmanager
    def of_a_point(self) -> Iterator[None]:
        """The block in which the target is called."""
        _listen()
        token, files = _seen.set(seen := Seen(self._began)), self._of_failed_points
        try:
            yield
            files = self._files
        finally:
            _seen.reset(token)
            files.update({path: value for path, value in seen.read.items() if path not in files})
            self._written |= set(map(os.path.abspath, seen.written))
            self._beyond_sight |= seen.beyond_sight

    def record(self) -> dict[str, Any]:
        """As JSON. It has None for a file that is now known not to be an input.

        A file that only failed points have read may be mended. But if the others have read none,
        they may be using what a failed one has left in a cache.
        """
        failed = dict(self._of_failed_points)
        named = {text: _hash(text, self._began) for text in self._texts if os.path.isfile(text)}
        files = named | (dict.fromkeys(failed) if any(self._files.copy().values()) else failed)
        files |= self._files
        for path in files:
            if os.path.abspath(path) in self._written and not _hash(path, self._began):
                files[path] = None
        return {"files": files, "beyond_sight": self._beyond_sight}


def joined(records: Iterable[dict[str, Any]]) -> dict[str, Any]:
    """One record for several, of which the later ones know better."""
    whole: dict[str, Any] = {"files": {}, "beyond_sight": False}
    for record in records:
        whole["files"] |= record["files"]
        whole["beyond_sight"] |= record["beyond_sight"]
    return whole


def changed(record: dict[str, Any]) -> list[str]:
    """The files and folders of a record that hold something else now, or are gone."""
    return [path for path, value in record["files"].items() if value and _hash(path) != value]
