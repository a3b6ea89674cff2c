"""Show how far a host loop has got, and answer Ctrl-C."""

import contextvars
import threading
from typing import Any

_answered = contextvars.ContextVar("answered", default=False)
cancelled = contextvars.ContextVar[threading.Event | None]("cancelled", default=None)
"""In a worker thread, which Ctrl-C does not reach: it is set when the work is no longer wanted."""


def stop_if_cancelled() -> None:
    """Pass Ctrl-C on to a worker thread."""
    if (flag := cancelled.get()) and flag.is_set():
        raise KeyboardInterrupt


class Progress:
    """A `with` block that has a tqdm bar on stderr, if one is wanted.

    Ctrl-C ends the block and sets `interrupted`. Of nested blocks only the outermost does that, so
    a sweep never takes half an estimate for a result.
    """

    def __init__(self, wanted: bool, **options: Any) -> None:
        self.interrupted, self._wanted, self._options = False, wanted, options
        self._bar: Any = None

    def update(self, amount: float = 1, text: str | None = None) -> None:
        """Move the bar on, and put any `text` beside it."""
        stop_if_cancelled()
        if self._bar is not None:
            self._bar.update(amount)
            if text:
                self._bar.set_postfix_str(text)

    def __enter__(self) -> "Progress":
        if self._wanted:
            from tqdm.auto import tqdm

            self._bar = tqdm(leave=False, **self._options)
        self._token = _answered.set(True)
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> bool:
        _answered.reset(self._token)
        if self._bar is not None:
            self._bar.close()
        self.interrupted = isinstance(error, KeyboardInterrupt) and not _answered.get()
        return self.interrupted
