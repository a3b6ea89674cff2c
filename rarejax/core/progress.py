"""Progress bars, for terminals and notebooks."""

from typing import Any


class _Silent:
    def update(self, amount: float = 1) -> None:
        pass

    def set_postfix_str(self, text: str, refresh: bool = True) -> None:
        pass

    def close(self) -> None:
        pass


def progress_bar(wanted: bool, **options: Any) -> Any:
    """A tqdm bar on stderr, or an object that shows nothing."""
    if not wanted:
        return _Silent()
    from tqdm.auto import tqdm

    return tqdm(leave=False, **options)
