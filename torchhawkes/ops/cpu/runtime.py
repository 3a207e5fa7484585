"""Compiling with numba, and running the result on several threads."""

import contextlib
import functools
import operator
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
import torch
from numba.core.caching import FunctionCache
from numpy.typing import NDArray
from torch import Tensor

from torchhawkes.ops.cpu.threads import run_together

Array = NDArray[Any]
Result = TypeVar("Result")

# Work, in rough nanoseconds, below which another thread costs more than it saves.
GRAIN = 150_000
# Sums may be reordered and fused, which lets loops vectorise. NaN and infinity keep their meaning.
FAST = {"contract", "reassoc", "nsz", "arcp"}
# numba would also compile a way in from C for each function, and one from Python.
_OPTIONS = {"nogil": True, "fastmath": FAST, "no_cfunc_wrapper": True}
INNER = {"error_model": "numpy", "no_cfunc_wrapper": True, "no_cpython_wrapper": True}


def _tolerate_a_bad_cache() -> None:
    """numba raises for a cache file that is damaged or cannot be written. We compile without it.

    Only our own functions are affected, but numba has no hook for that short of its class.
    """
    load, save = FunctionCache.load_overload, FunctionCache.save_overload

    def guarded(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(cache: Any, *arguments: Any) -> Any:
            try:
                return method(cache, *arguments)
            except Exception as error:
                if not cache._py_func.__module__.startswith("torchhawkes."):
                    raise
                if method is load:
                    warnings.warn(
                        f"The compiled code in {cache.cache_path} is damaged "
                        f"({type(error).__name__}), so it is compiled again.",
                        stacklevel=2,
                    )
                with contextlib.suppress(OSError):
                    cache.flush()
                return None

        return call

    FunctionCache.load_overload, FunctionCache.save_overload = guarded(load), guarded(save)


_tolerate_a_bad_cache()


def cached(compile: Callable[..., Any], function: Callable[..., Any], **options: Any) -> Any:
    """Compile with a cache on disk, or without one where no folder is writable."""
    # numba files its cache by name, and does not notice edits to a callee in another file.
    folder = Path(__file__).parent
    paths = [*sorted(folder.glob("*.py")), folder.parent / "series.py"]
    sources = b"".join(path.read_bytes() for path in paths)
    function.__qualname__ += f"_{zlib.crc32(sources):08x}"
    try:
        return compile(cache=True, error_model="numpy", **options)(function)
    except RuntimeError:
        return compile(error_model="numpy", **options)(function)


def jit(function: Callable[..., Any]) -> Any:
    """Compile ``function`` to run without the GIL."""
    return cached(numba.njit, function, **_OPTIONS)


def lean(function: Callable[..., Any]) -> Any:
    """Like `jit`, for a function that makes no array. Its views then cost no reference counts."""
    return cached(numba.njit, function, **_OPTIONS, _nrt=False)


def inner(function: Callable[..., Any]) -> Any:
    """Like `lean`, for a function that only compiled code calls. Its callers' caches hold it."""
    return numba.njit(**INNER, fastmath=FAST, _nrt=False)(function)


# For small functions inside loops, which must melt into the loop for it to be fast. They make no
# array, so they need not count references to their arguments, which takes locked instructions.
inline = numba.njit(**INNER, fastmath=FAST, forceinline=True, _nrt=False)


def in_parallel(task: Callable[[int, int], Result], size: int, cost: float) -> list[Result]:
    """``task(begin, end)`` over even parts of ``range(size)``; one item takes ``cost`` ns."""
    parts = max(1, min(torch.get_num_threads(), int(size * cost / GRAIN), size))
    cuts = [size * part // parts for part in range(parts + 1)]
    return run_together([functools.partial(task, *cuts[p : p + 2]) for p in range(parts)])


def add_up(parts: list[tuple[Any, ...]]) -> list[Any]:
    """The sum over the threads of each thing that they returned."""
    return [functools.reduce(operator.add, column) for column in zip(*parts, strict=True)]


def array(tensor: Tensor) -> Array:
    """A contiguous float64 or int64 array, sharing the tensor's memory where it can."""
    dtype = torch.float64 if tensor.is_floating_point() else torch.int64
    return np.ascontiguousarray(tensor.detach().to("cpu", dtype).numpy())


def like(values: Any, model: Tensor) -> Tensor:
    """``values`` as a contiguous tensor of the same type and device as ``model``."""
    return torch.as_tensor(values, dtype=model.dtype, device=model.device).clone(
        memory_format=torch.contiguous_format
    )
