"""Comparing each op with the reference, and timing it."""

import contextlib
import math
import os
import platform
import statistics
import time
import warnings
from collections.abc import Iterator, Sequence
from importlib import metadata
from typing import NamedTuple

import torch
from torch import Tensor

from torchhawkes import __version__
from torchhawkes.cli.doctor.cases import CASES, Call, Cases
from torchhawkes.ops import backends
from torchhawkes.runtime.progress import progress

CHECKED_EVENTS = 151  # few, since the reference lists all pairs, and odd, to end within a tile
TOLERANCES = {torch.float64: 1e-9, torch.float32: 1e-4}
REPEATS = 5


class Finding(NamedTuple):
    """How one op did.

    Attributes:
        errors: In float64 and in float32, the largest difference from the reference in any result
            or gradient, over the largest entry there.
        seconds: In those two types, the median time of a call with its gradients.
        fault: What went wrong. Empty if nothing did.
    """

    name: str
    errors: list[float]
    seconds: list[float]
    fault: str


def examine(device: torch.device, timed_events: int) -> list[Finding]:
    """A finding for each op on ``device``. With no ``timed_events``, nothing is timed."""
    shown = progress(CASES, name="Checking", leave=False, shown=None)
    return [examine_one(name, device, timed_events) for name in shown]


def setting(device: torch.device) -> list[str]:
    """Lines that say what ran where. They hold no path and no name of a user."""
    packages = [f"{name} {_version(name)}" for name in ("torch", "triton", "numba", "lightning")]
    hardware = f"{torch.get_num_threads()} threads"
    if device.type == "cuda":
        own = torch.cuda.get_device_properties(device)
        toolkit = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
        hardware = (
            f"{own.name}, {own.major}.{own.minor}, {own.total_memory / 2**30:.0f} GiB, {toolkit}"
        )
    backend = backends.backend_name(device)
    is_interpreted = backend == "triton" and os.environ.get("TRITON_INTERPRET") == "1"
    return [
        f"torchhawkes {__version__}, Python {platform.python_version()}, "
        f"{platform.system()} {platform.machine()}",
        ", ".join(packages),
        f"device {device} ({hardware}), backend {backend}" + " in its interpreter" * is_interpreted,
    ]


def examine_one(name: str, device: torch.device, timed_events: int) -> Finding:
    """The finding for one of the `CASES`."""
    errors, seconds, build = [], [], CASES[name]
    with _reference():
        expected = build(Cases(CHECKED_EVENTS, torch.device("cpu"), torch.float64))()
    backends.FAULTS.clear()  # so that each case tries Triton for itself
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Triton cannot run")
            for dtype in TOLERANCES:
                errors.append(_error(build(Cases(CHECKED_EVENTS, device, dtype))(), expected))
                if timed_events:
                    seconds.append(_median_time(build(Cases(timed_events, device, dtype))))
    except Exception as error:  # whatever it is belongs in the report, beside the other ops
        return Finding(name, errors, seconds, f"{type(error).__name__}: {error}".split("\n")[0])
    faults = [f"{op} fell back to the CPU. {why}" for op, why in backends.FAULTS.items()]
    if not all(own <= most for own, most in zip(errors, TOLERANCES.values(), strict=True)):
        faults.insert(0, "It disagrees with the reference.")
    return Finding(name, errors, seconds, faults[0] if faults else "")


def _error(found: Sequence[Tensor], expected: Sequence[Tensor]) -> float:
    errors = [
        (own.detach().cpu().double() - true).abs().max()
        / true.double().abs().max().clamp(min=1e-300)
        for own, true in zip(found, expected, strict=True)
    ]
    return torch.stack(errors).nan_to_num(math.inf).max().item()


def _median_time(call: Call) -> float:
    times = []
    for _ in range(1 + REPEATS):  # the first may compile
        start = time.perf_counter()
        call()[-1].flatten()[0].item()  # which waits for the device
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])


@contextlib.contextmanager
def _reference() -> Iterator[None]:
    before, os.environ[backends.VARIABLE] = os.environ.get(backends.VARIABLE), "reference"
    try:
        yield
    finally:
        del os.environ[backends.VARIABLE]
        os.environ.update({} if before is None else {backends.VARIABLE: before})


def _version(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "absent"
