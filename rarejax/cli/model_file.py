"""Run a user's Python file as its author would expect, however it was saved."""

import builtins
import contextlib
import importlib.machinery
import importlib.util
import linecache
import pathlib
import sys
import types
from collections.abc import Iterator
from typing import Any

from rarejax.core.files import unicode_text
from rarejax.core.tracing.mistakes import described, is_users

_MODULE = "rarejax_user_model"
_NEIGHBOURS = "rarejax_user_folder"  # the package of the neighbours whose own names are taken


def _text(raw: bytes) -> str:
    try:
        return unicode_text(raw) or importlib.util.decode_source(raw)
    except (UnicodeDecodeError, SyntaxError):
        # Some code page. This one keeps different bytes apart, so the model means the same.
        return raw.decode("latin-1")


def run(file: str) -> dict[str, Any]:
    """The names that the file defines."""
    path = pathlib.Path(file).expanduser()
    if not path.is_file():
        raise ValueError(f"there is no Python file {file}")
    module = sys.modules[_MODULE] = types.ModuleType(_MODULE)
    module.__file__ = str(path.absolute())
    folder = str(path.resolve().parent)
    sys.path.append(folder)
    for name in [name for name in sys.modules if name.partition(".")[0] == _NEIGHBOURS]:
        del sys.modules[name]
    sys.modules[_NEIGHBOURS] = types.ModuleType(_NEIGHBOURS)
    sys.modules[_NEIGHBOURS].__path__ = [folder]
    try:
        # From the source, since cached byte code can miss an edit made within the second.
        text = _text(path.read_bytes()).replace("\r\n", "\n")
        linecache.cache[file] = len(text), None, text.splitlines(keepends=True), file
        exec(compile(text, file, "exec"), vars(module))
    except Exception as error:
        garbled = isinstance(error, SyntaxError) and not (error.text or "").isascii()
        remedy = ". If it is not saved as UTF-8, save it so" * garbled
        raise ValueError(f"{file} failed to load: {described(error)}{remedy}") from None
    return vars(module)


def _is_shadowed(name: str, importer: str) -> bool:
    """Whether the user's own code imports a neighbour that an installed module would hide."""
    if _NEIGHBOURS not in sys.modules or name in sys.builtin_module_names:
        return False
    (folder,), path = sys.modules[_NEIGHBOURS].__path__, pathlib.Path(importer).resolve()
    if not path.is_relative_to(folder) or name == "rarejax":
        return False
    own = importlib.machinery.PathFinder.find_spec(name, [folder])
    if own is None or own.origin in (None, str(path)):  # a bare folder, or the importer itself
        return False
    usual = sys.modules[name].__spec__ if name in sys.modules else importlib.util.find_spec(name)
    return usual is None or pathlib.Path(usual.origin or "").resolve() != pathlib.Path(own.origin)


@contextlib.contextmanager
def neighbours_first() -> Iterator[None]:
    """Give a model file the modules beside it, such as its own `queue` or `config`, while every
    library still gets the installed ones."""
    usual = builtins.__import__

    def load(
        name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> Any:
        top, importer = name.partition(".")[0], (globals or {}).get("__file__")
        if level or not importer or not is_users(importer) or not _is_shadowed(top, importer):
            return usual(name, globals, locals, fromlist, level)
        module = usual(f"{_NEIGHBOURS}.{name}", globals, locals, fromlist)
        return module if fromlist else sys.modules[f"{_NEIGHBOURS}.{top}"]

    builtins.__import__ = load  # type: ignore[assignment]
    try:
        yield
    finally:
        builtins.__import__ = usual
