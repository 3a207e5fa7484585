"""Checks of arguments, with errors that name the argument, the value and the fix."""

import contextlib
import math
import numbers
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchhawkes.core.caching import cacheable, plain


class OutOfRange(ValueError):
    """A loss does not exist at the model's present values. A line search steps back from it."""


class WorkerLost(ConnectionError):
    """Raised when another process of a fit has ended, or does not answer in time.

    Catch it to start the fit again. With a ``checkpoint``, the fit goes on from where it was.

    Example:
        >>> issubclass(th.trainers.WorkerLost, ConnectionError)
        True
    """


class DeviceMemoryError(ValueError, torch.OutOfMemoryError):
    """A job does not fit in a GPU's memory."""


@contextlib.contextmanager
def unless_refused() -> Iterator[None]:
    """Skip the rest of an optional step at a ValueError. A full GPU is still raised."""
    try:
        yield
    except DeviceMemoryError:
        raise
    except ValueError:
        return


Check = Callable[[str, Any], Any]  # from a name and a value to the value as it is kept


def as_numpy(values: Any) -> NDArray[Any]:
    """An array from a tensor on any device, a data frame's column, a list or an array."""
    if isinstance(values, torch.Tensor):
        own = plain(values)
        return cacheable(
            lambda: (own.cpu().double() if own.is_floating_point() else own.cpu()).numpy()
        )
    if isinstance(values, list | tuple) and values and isinstance(values[0], torch.Tensor):
        return np.asarray([as_numpy(value) for value in values])
    return np.asarray(values)


def finite_array(name: str, values: Any) -> NDArray[np.float64]:
    """A float64 copy of ``values``, all of which must be finite numbers."""
    try:
        array = as_numpy(values)
        if array.dtype.kind in "mMc":
            raise TypeError(f"it has type {array.dtype}")
        array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers, but {error}.") from None
    require(name, array, np.isfinite(array), "It must be a finite number.")
    return array


def finite_number(name: str, value: Any) -> float:
    """``value`` as one finite float."""
    array = finite_array(name, value)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, but has shape {list(array.shape)}.")
    return array.item()


def positive_number(name: str, value: Any) -> float:
    """``value`` as one finite float above zero."""
    if (number := finite_number(name, value)) <= 0:
        raise ValueError(f"{name}={value} must be positive.")
    return number


def checked_level(level: float) -> float:
    """The share that an interval should cover."""
    if not positive_number("level", level) < 1:
        raise ValueError(f"level={level} must lie between 0 and 1, as 0.9 does.")
    return level


def optional(check: Check) -> Check:
    """``check``, but None passes."""
    return lambda name, value: None if value is None else check(name, value)


def require(name: str, values: NDArray[Any], valid: NDArray[np.bool_], fix: str) -> None:
    """Raise for the first entry of ``values`` that is not ``valid``, with its position."""
    if valid.all():
        return
    position = [int(i) for i in np.unravel_index(np.argmin(valid), valid.shape)]
    place = ""
    if position:
        place = f" in row {position[0]}" if len(position) == 1 else f" at {position}"
    raise ValueError(f"{name} has the value {values[tuple(position)]}{place}. {fix}")


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """``value`` as an int of at least ``least``. Floats such as ``1e6`` are welcome."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and math.isfinite(value) and value == int(value) and value >= least):
        raise ValueError(f"{name}={value!r} must be a whole number of at least {least}.")
    return int(value)


def whole_between(least: int, most: int) -> Check:
    """A check for a count that has a stated limit."""

    def check(name: str, value: Any) -> int:
        if whole_number(name, value, least) > most:
            raise ValueError(f"{name}={value} is past the limit of {most}. Use fewer.")
        return int(value)

    return check


def one_of(*choices: Any) -> Check:
    """A check for a choice among a few values."""

    def check(name: str, value: Any) -> Any:
        if value not in choices:
            raise ValueError(f"{name}={value!r} is not known. Use one of {choices}.")
        return value

    return check


def require_float64(device: Any) -> None:
    if str(device).startswith("mps"):
        raise ValueError("Apple's GPU (mps) has no float64, which times need. Use the CPU.")


def require_memory(what: str, num_bytes: float, fix: str) -> None:
    """Refuse at once what this machine's memory could never hold."""
    if torch.compiler.is_compiling():
        return
    try:
        available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf
        return
    if num_bytes > available:
        raise ValueError(
            f"{what} needs about {num_bytes / 2**30:.0f} GiB, and this machine has "
            f"{available / 2**30:.0f} GiB. {fix}"
        )


@contextlib.contextmanager
def within_device_memory() -> Iterator[None]:
    """Put a GPU's running out of memory in one line, with the ways out. It decorates too."""
    try:
        yield
    except DeviceMemoryError:
        raise
    except torch.OutOfMemoryError as error:
        raise DeviceMemoryError(
            "This job does not fit in the GPU's memory. Use the CPU (device=cpu), or ask for less. "
            "A fit can also take float32 (model.float()), or read its events in pieces from a "
            "store (torchhawkes convert, or th.Store.write)."
        ) from error
