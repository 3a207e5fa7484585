"""What a fork did to polars, whose threads do not survive one. It would wait for them forever.

The package imports this at once, so as to see every fork. It must stay quick to import.
"""

import contextlib
import os
import sys


class State:
    is_stranded = False  # a parent had loaded polars, and so may have started its threads
    had_threads = has_lost_threads = False  # at the latest fork, and at any that led here


def need_threads(work: str) -> None:
    """Raise where polars is sure to hang. ``work`` begins the message."""
    if State.has_lost_threads:
        raise RuntimeError(
            f"{work} needs polars, which hangs in a process that was forked after it had run. Do "
            "this in the main process, or start the workers with the method 'spawn'."
        )


def _look_for_threads() -> None:
    tasks, names = "/proc/self/task", []
    for task in os.listdir(tasks) if "polars" in sys.modules and os.path.isdir(tasks) else ():
        with contextlib.suppress(OSError), open(f"{tasks}/{task}/comm", "rb") as name:
            names.append(name.read())
    State.had_threads = b"polars-0\n" in names


def _note_the_fork() -> None:
    State.is_stranded = "polars" in sys.modules
    State.has_lost_threads |= State.had_threads


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_look_for_threads, after_in_child=_note_the_fork)
