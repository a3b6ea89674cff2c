"""The finished chunks of a sweep, in the folder `OUT.parts` beside its result.

`settings.json` and each `chunk-N.json` hold {"format": "rarejax.sweep", "version": 1, "sha256",
"content"}. A chunk's content is the hash of the settings, its number, its rows and, in all but the
oldest, their "provenance": see `provenance.py`. A row with an error is that of a point which has
yet to run. A process other than the first leaves its rows in `chunk-N-PROCESS.json` if it is
interrupted. `inputs.json` has the files that the points have read: see `inputs.py`. `result.nc` or
`result.csv` is a copy of the result, by which that is known to be as the sweep left it.
"""

import contextlib
import filecmp
import functools
import json
import os
import pathlib
import shutil
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from rarejax.core.files import write_atomically
from rarejax.studies.dataset import Row
from rarejax.studies.identity import digest
from rarejax.studies.inputs import Inputs, changed, joined
from rarejax.studies.provenance import Witness, made_by_this_version

FORMAT, VERSION = "rarejax.sweep", 1
CHUNK = 32
"""The points of a chunk, which is part of the format."""


class Saved(NamedTuple):
    """What is kept of a point."""

    row: Row
    trace: str | None


NOT_REACHED = Saved({"error": "interrupted"}, None)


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

    def __init__(
        self, out: pathlib.Path, settings: dict[str, Any], witness: Witness, inputs: Inputs
    ) -> None:
        self._witness, self.inputs = witness, inputs
        self._saved_inputs = joined([])
        self.notes: list[str] = []
        """What cannot be vouched for in the points that were found."""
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
        import filelock

        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(filelock.FileLock(self.folder / "lock", timeout=0))
            except filelock.Timeout:
                raise OSError(f"another sweep is writing {self.out}") from None
            except NotImplementedError:  # a file system without locks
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
        elif not self._chunks() and self.out.exists():
            raise ValueError(
                f"{self.out} exists and its chunks are gone: choose another name, or remove it"
            )
        else:
            _write(path, self._settings)

    def _content(self, path: pathlib.Path) -> Any:
        if (content := _read(path)) is None:
            raise ValueError(
                f"{path} is damaged: delete that one file and run again. The others are kept"
            )
        return content

    def _chunks(self) -> list[Any]:
        contents = {path: self._content(path) for path in sorted(self.folder.glob("chunk-*.json"))}
        for path, content in contents.items():
            if content["settings"] != self._owner:
                raise ValueError(f"{path} belongs to a sweep with other settings: move it away")
        return list(contents.values())

    def _refuse(self, what: str) -> None:
        raise ValueError(
            f"{self.out} belongs to a sweep with other settings: {what} has changed. Choose "
            f"another name, or remove it and {self.folder.name}"
        )

    def points(self) -> dict[int, Saved]:
        """Those that have been run without an error, by their numbers."""
        points: dict[int, Saved] = {}
        proved = same_version = True
        for content in self._chunks():
            rows, record = content["rows"], content.get("provenance")
            pairs = map(Saved, rows, record["traces"] if record else [None] * len(rows))
            numbered = enumerate(pairs, content["number"] * CHUNK)
            if good := {index: saved for index, saved in numbered if not saved.row["error"]}:
                traces = {index: saved.trace for index, saved in good.items()}
                if not self._witness.agrees(traces, record):
                    self._refuse("the target, or a value that it reads,")
                if not made_by_this_version(record):  # whose traces mean nothing to this one
                    same_version = False
                    good = {index: Saved(saved.row, None) for index, saved in good.items()}
                points |= good
                proved &= self._witness.has_its_traces(traces.values(), record)
        if points and (path := self.folder / "inputs.json").exists():
            self._saved_inputs = self._content(path)
        paths = [] if proved else changed(self._saved_inputs)
        if files := list(filter(os.path.isfile, paths)):
            self._refuse(f"the file {files[0]}, which the target reads,")
        if paths:
            self.notes.append(f"have read {paths[0]}, which is gone or has other files in it")
        if not same_version:
            self.notes.append("were computed by another version of rarejax or of JAX")
        if not proved and self._saved_inputs["beyond_sight"]:
            self.notes.append("asked a server or another program, whose answers may have changed")
        return points

    def save(self, number: int, points: list[Saved], inputs: list[Any], process: int = 0) -> None:
        """Keep a chunk, and the `inputs` that each process has seen."""
        if not process and (whole := joined([self._saved_inputs, *inputs])) != joined([]):
            _write(self.folder / "inputs.json", whole)
            self._saved_inputs = whole
        content = {"settings": self._owner, "number": number, "rows": [x.row for x in points]}
        content["provenance"] = self._witness.record([x.trace for x in points])
        _write(self.folder / f"chunk-{number:06}{f'-{process}' * bool(process)}.json", content)

    def export(self, write: Callable[[pathlib.Path], None], anything_ran: bool) -> list[str]:
        """Write the result, but not over a file that someone has changed. Returns the warning."""
        copy = self.folder / f"result{self.out.suffix}"
        if self.out.exists() and not (copy.exists() or anything_ran):
            return []  # it is older than such copies, and there is nothing to add to it
        is_the_copy = lambda: copy.exists() and filecmp.cmp(self.out, copy, shallow=False)
        may_write = not self.out.exists() or is_the_copy()
        write(copy)
        if may_write:
            write_atomically(self.out, functools.partial(shutil.copyfile, copy))
        if may_write or is_the_copy():
            return []
        return [f"{self.out} may have been edited, so it is left as it is. The result is in {copy}"]
