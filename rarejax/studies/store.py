"""The finished chunks of a sweep, in the folder `OUT.parts` beside its result.

`settings.json` and each `chunk-N.json` hold {"format": "rarejax.sweep", "version": 1, "sha256",
"content"}. A chunk's content is the hash of the settings, its number, its rows and, in all but the
oldest, their "provenance": see `provenance.py`.
"""

import contextlib
import json
import pathlib
import sys
from collections.abc import Iterator
from typing import Any

from rarejax.core.files import write_atomically
from rarejax.studies.identity import digest
from rarejax.studies.provenance import Witness

FORMAT, VERSION = "rarejax.sweep", 1
CHUNK = 32
"""The points of a chunk, which is part of the format."""


def _write(path: pathlib.Path, content: Any) -> None:
    whole = {"format": FORMAT, "version": VERSION, "sha256": digest(content), "content": content}
    write_atomically(path, lambda draft: draft.write_text(json.dumps(whole), encoding="utf-8"))


def _read(path: pathlib.Path) -> Any:
    """The content, or None if the file is damaged."""
    try:
        whole = json.loads(path.read_bytes())
        if whole["format"] == FORMAT and whole["version"] > VERSION:
            raise OSError(
                f"{path} has format version {whole['version']}: upgrade rarejax to read it"
            )
        return whole["content"] if whole["sha256"] == digest(whole["content"]) else None
    except (ValueError, LookupError, TypeError):
        return None


class Store:
    """One sweep's files. Opening it refuses a result that other settings made."""

    def __init__(self, out: pathlib.Path, settings: dict[str, Any], witness: Witness) -> None:
        self._witness = witness
        self.out, self.folder = out, out.with_name(out.name + ".parts")
        self._settings, self._owner = json.loads(json.dumps(settings)), digest(settings)

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Check the settings, and keep any other sweep out until the block ends."""
        if self.out.exists() and not self.folder.exists():
            raise ValueError(
                f"{self.out} exists and has no {self.folder.name} to resume from: "
                "choose another name, or remove it"
            )
        self.folder.mkdir(parents=True, exist_ok=True)
        with (self.folder / "lock").open("w") as lock:
            if sys.platform != "win32":
                import fcntl

                try:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    raise OSError(f"another sweep is writing {self.out}") from None
                except OSError:  # a file system without locks
                    pass
            self._claim()
            for draft in self.folder.glob(".*.tmp"):
                draft.unlink()
            yield

    def _claim(self) -> None:
        path = self.folder / "settings.json"
        if path.exists():
            saved = _read(path)
            if saved is None:
                raise ValueError(
                    f"{path} is damaged: delete that one file and run again. The chunks are kept"
                )
            if digest(saved) != self._owner:
                own = self._settings
                changed = [name for name in own if digest(saved.get(name)) != digest(own[name])]
                raise ValueError(
                    f"{self.out} belongs to a sweep with other settings ({', '.join(changed)}): "
                    f"choose another name, or remove it and {self.folder.name}"
                )
        elif not self.chunks() and self.out.exists():
            raise ValueError(
                f"{self.out} exists and its chunks are gone: choose another name, or remove it"
            )
        else:
            _write(path, self._settings)

    def chunks(self) -> dict[int, Any]:
        """The rows of each finished chunk."""
        found = {}
        for path in sorted(self.folder.glob("chunk-*.json")):
            content = _read(path)
            if content is None:
                raise ValueError(
                    f"{path} is damaged: delete that one file and run again. The others are kept"
                )
            if content["settings"] != self._owner:
                raise ValueError(f"{path} belongs to a sweep with other settings: move it away")
            if not self._witness.agrees(content["number"] * CHUNK, content.get("provenance")):
                raise ValueError(
                    f"{self.out} belongs to a sweep with other settings: the target, or a value "
                    f"that it reads, has changed. Choose another name, or remove it and "
                    f"{self.folder.name}"
                )
            found[content["number"]] = content["rows"]
        return found

    def save(self, number: int, rows: Any, traces: list[str | None]) -> None:
        """Keep a finished chunk."""
        content = {"settings": self._owner, "number": number, "rows": rows}
        content["provenance"] = self._witness.record(traces)
        _write(self.folder / f"chunk-{number:06}.json", content)
