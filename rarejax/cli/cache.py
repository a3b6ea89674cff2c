"""Keep compiled code between runs of the command, in JAX's own cache and on the shelf."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import platformdirs

from rarejax.engine.serving import shelf

FLAG = "--no-cache"
_MOST_BYTES = 2**28  # some thousand programs. Those that were used longest ago are dropped


def keep() -> None:
    """Turn the cache on, unless JAX has been told about it or the folder cannot be written."""
    told = jax.config.values
    if told["jax_compilation_cache_dir"] or not told["jax_enable_compilation_cache"]:
        return
    folder = platformdirs.user_cache_path("rarejax", appauthor=False)
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # what it holds is run as code
        (folder / "programs").mkdir(exist_ok=True)
    if all(os.access(own, os.W_OK | os.X_OK) for own in (folder, folder / "programs")):
        shelf.folder = folder / "programs"
        jax.config.update("jax_compilation_cache_dir", str(folder / "jax"))
        jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@contextlib.contextmanager
def healing() -> Iterator[None]:
    """Empty the command's own part of JAX's cache if JAX finds it damaged during the block.

    JAX itself would warn of the same entry in every later run.
    """
    show = warnings.showwarning

    def heal(message: Any, *args: Any, **kwargs: Any) -> None:
        if shelf.folder and "persistent compilation cache entry" in str(message):
            for entry in (shelf.folder.parent / "jax").glob("[!.]*"):
                with contextlib.suppress(OSError):
                    entry.unlink()
        else:
            show(message, *args, **kwargs)

    with warnings.catch_warnings():
        warnings.showwarning = heal
        yield


def refuse() -> None:
    """Turn it off, also if JAX has been given a folder."""
    jax.config.update("jax_enable_compilation_cache", False)
