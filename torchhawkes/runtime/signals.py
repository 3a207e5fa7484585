"""SIGTERM and Ctrl-C, put off until the work so far is in a checkpoint."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator
from typing import Any, NoReturn

SIGNALS = (signal.SIGINT, signal.SIGTERM)
_pending: list[int] = []


class Terminated(SystemExit):
    """SIGTERM has come. If nothing catches this, the process ends with the usual status, 143."""

    def __init__(self) -> None:
        super().__init__(128 + signal.SIGTERM)


class Stopped(BaseException):
    """Leaves a library's loop, which would take the real exception for its own business."""


def is_pending() -> bool:
    return bool(_pending) and threading.current_thread() is threading.main_thread()


def honour() -> None:
    """Raise for a signal that has been put off, if there is one."""
    if is_pending():
        _raise(_pending[0])


def note(number: int, frame: Any = None) -> None:
    """The handler while signals are put off. A second Ctrl-C does not wait."""
    if number == signal.SIGINT:
        if _pending:
            raise KeyboardInterrupt
        with contextlib.suppress(OSError):
            os.write(2, b"\nStopping at the next checkpoint. Press Ctrl-C again to stop now.\n")
    _pending.append(number)


@contextlib.contextmanager
def put_off() -> Iterator[None]:
    """Signals wait for `honour`, or for the end of the block. A program's own handlers stay."""
    with _handled(note) as is_outermost:
        try:
            yield
        except (Stopped, SystemExit):
            honour()
            raise
        else:
            honour()
        finally:
            if is_outermost:
                _pending.clear()


def raising() -> contextlib.AbstractContextManager[bool]:
    """SIGTERM raises `Terminated`, so that files are tidied up on the way out."""
    return _handled(_raise)


@contextlib.contextmanager
def unmasked() -> Iterator[None]:
    """A signal that comes within compiled code arrives as the cause of a SystemError."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, Exception):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt | Terminated):
            raise cause from None
        raise


def _raise(number: int, frame: Any = None) -> NoReturn:
    raise KeyboardInterrupt if number == signal.SIGINT else Terminated


@contextlib.contextmanager
def _handled(handler: Any) -> Iterator[bool]:
    before: dict[int, Any] = {}
    if threading.current_thread() is threading.main_thread():
        usual = (signal.SIG_DFL, signal.default_int_handler, _raise)
        before = {n: signal.signal(n, handler) for n in SIGNALS if signal.getsignal(n) in usual}
    try:
        yield bool(before)
    finally:
        for number, own in before.items():
            signal.signal(number, own)
