"""Show how far a host loop has got, and answer Ctrl-C."""

import contextlib
import contextvars
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

_answered = contextvars.ContextVar("answered", default=False)
cancelled = contextvars.ContextVar[threading.Event | None]("cancelled", default=None)
"""It is set once the work of this thread is no longer wanted."""


def is_interrupt(error: BaseException | None) -> bool:
    """Whether an error comes from Ctrl-C, which JAX may have turned into another kind."""
    while error and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__
    return error is not None


def stop_if_cancelled() -> None:
    """Pass on a Ctrl-C that has not got through: to a worker thread, or out of a finaliser."""
    if (flag := cancelled.get()) and flag.is_set() and not is_interrupt(sys.exception()):
        raise KeyboardInterrupt


@contextlib.contextmanager
def _noting_ctrl_c() -> Iterator[None]:
    """Let it set `cancelled` too, unless the user has a handler of their own."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def handler(*_: Any) -> None:
        flag.set()
        raise KeyboardInterrupt

    token = cancelled.set(flag := threading.Event())
    try:
        signal.signal(signal.SIGINT, handler)
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        cancelled.reset(token)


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
        self._outermost, self._undo = not _answered.get(), contextlib.ExitStack()
        try:
            self._undo.callback(_answered.set, not self._outermost)
            _answered.set(True)
            self._undo.enter_context(_noting_ctrl_c())
        except KeyboardInterrupt:  # after which `__exit__` is not called
            self._undo.close()
            raise
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> bool:
        self._undo.close()
        if self._bar is not None:
            self._bar.close()
        self.interrupted = is_interrupt(error) and self._outermost
        return self.interrupted
