"""Running tasks that release the GIL on several threads.

After each torch op, its OpenMP threads spin for some milliseconds, and would take the cores from a
pool of our own. So tasks run on those very threads where torch has GNU OpenMP. Elsewhere, and after
a fork, which OpenMP does not survive, they run on a plain pool. numba's own threading resets
torch's thread count, and is not used.
"""

import ctypes
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import torch

Result = TypeVar("Result")

_Worker = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_PROCESS = os.getpid()


def run_together(tasks: list[Callable[[], Result]]) -> list[Result]:
    """The result of each task."""
    if len(tasks) == 1:
        return [tasks[0]()]
    pending, results, errors = list(enumerate(tasks)), {}, []

    def work(_: object = None) -> None:
        while True:
            try:
                number, task = pending.pop()
            except IndexError:
                return
            try:
                results[number] = task()
            except BaseException as error:  # none may leave a C callback
                errors.append(error)

    if os.getpid() == _PROCESS and (team := _openmp()):
        team(_Worker(work), None, torch.get_num_threads(), 0)
    else:
        others = [_pool(os.getpid()).submit(work) for _ in tasks[1:]]
        work()
        wait(others)
    if errors or len(results) < len(tasks):
        raise errors[0] if errors else KeyboardInterrupt  # which a callback swallows
    return [results[number] for number in range(len(tasks))]


@functools.cache
def _openmp() -> Any:
    """The function by which torch starts its team of threads, if it has that one."""
    try:
        team = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (AttributeError, OSError):
        return None
    team.argtypes, team.restype = [_Worker, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return team


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchhawkes")
