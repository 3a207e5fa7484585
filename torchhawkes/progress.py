"""The one way in which long work shows its progress."""

from collections.abc import Iterable
from typing import Any


def progress(
    items: Iterable[Any] | None = None, name: str | None = None, shown: Any = True, **options: Any
) -> Any:
    """A tqdm bar that appears after two seconds, and leaves nothing behind.

    Args:
        shown: False hides it. None shows it on a terminal only.
    """
    from tqdm.auto import tqdm

    hidden = None if shown is None else not shown
    return tqdm(items, name, **{"delay": 2, "leave": False, "disable": hidden, **options})
