"""Measuring time and memory."""

import ctypes
import gc
import re
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import torch

Row = dict[str, object]
PATIENCE = 30


def seconds(function: Callable[[], object]) -> float:
    _wait_for_gpu()
    start = time.perf_counter()
    function()
    _wait_for_gpu()
    return time.perf_counter() - start


def _wait_for_gpu() -> None:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()


def race(*functions: Callable[[], object], rounds: int, budget: float = 0.3) -> list[float]:
    """Each function's median time. They take turns, so a busy spell of the machine hits all.

    In each round a function runs for ``budget`` seconds, and at least once, until it has had
    `PATIENCE` seconds in all.
    """
    times: list[list[float]] = [[] for _ in functions]
    for _ in range(rounds):
        for function, own in zip(functions, times, strict=True):
            spent = 0.0
            while spent < budget and sum(own) < PATIENCE:
                own.append(seconds(function))
                spent += own[-1]
    return [statistics.median(own) for own in times]


def peak_megabytes(function: Callable[[], object]) -> float:
    """How far ``function`` raises a GPU's memory, or else resident memory (Linux with glibc)."""
    if torch.cuda.is_initialized():
        torch.cuda.reset_peak_memory_stats()
        held = torch.cuda.memory_allocated()
        function()
        return (torch.cuda.max_memory_allocated() - held) / 1e6

    def read(field: str) -> float:
        status = Path("/proc/self/status").read_text()
        return int(re.findall(rf"{field}:\s+(\d+)", status)[0]) * 1024 / 1e6

    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # freed memory could otherwise be reused unseen
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's high-water mark
    before = read("VmRSS")
    function()
    return max(0.0, read("VmHWM") - before)


def duration(value: float) -> str:
    return f"{value:.2f} s" if value >= 1 else f"{value * 1e3:.1f} ms"
