"""The one way in which long work shows its progress."""

import functools
import sys
from collections.abc import Iterable
from typing import Any

FIRST_LINE, LONGEST_SILENCE = 5.0, 600.0  # seconds, in a log


def progress(
    items: Iterable[Any] | None = None, name: str | None = None, shown: Any = True, **options: Any
) -> Any:
    """A tqdm bar that appears after two seconds, and leaves nothing behind.

    Where stderr is a file, it writes a plain line instead, at intervals that double.

    Args:
        shown: False hides it. None shows it on a terminal only.
    """
    from tqdm.auto import tqdm

    hidden = None if shown is None else not shown
    options = {"delay": 2, "leave": False, "disable": hidden, **options}
    return (_lines() if is_logged(options.get("file")) else tqdm)(items, name, **options)


def is_logged(file: Any = None) -> bool:
    """Whether ``file``, or stderr, is no terminal or notebook, so that nothing can be redrawn."""
    is_terminal = getattr(file or sys.stderr, "isatty", bool)()
    return not is_terminal and "ipykernel" not in sys.modules


@functools.cache
def _lines() -> Any:
    from tqdm import tqdm

    class Lines(tqdm):
        due = FIRST_LINE

        def display(self, msg: str | None = None, pos: int | None = None) -> bool:
            values = self.format_dict
            if msg is None and values["elapsed"] >= self.due:
                self.due = values["elapsed"] + min(values["elapsed"], LONGEST_SILENCE)
                print(self.format_meter(**values | {"ncols": 0}), file=self.fp, flush=True)
            return False

    return Lines
