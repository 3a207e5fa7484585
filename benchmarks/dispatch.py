"""The ops and launches that a step would ask of a GPU, counted and not timed."""

import collections
import contextlib
import functools
import os
from collections.abc import Iterator
from typing import Any
from unittest import mock

from torch.utils._python_dispatch import TorchDispatchMode

import torchhawkes as th
from benchmarks import kernels, processes
from benchmarks.timing import Row
from torchhawkes.losses import StratifiedLSE, StratifiedNLL

ALLOCATIONS = {
    "empty",
    "empty_like",
    "new_empty",
    "empty_strided",
    "new_empty_strided",
    "_unsafe_view",
}


class Ops(TorchDispatchMode):
    """The names of the ops that are no views. One of our fused ops counts as one."""

    def __init__(self) -> None:
        super().__init__()
        self.names: list[str] = []

    def __torch_dispatch__(
        self, op: Any, types: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        if not op.is_view:
            self.names.append(op.__name__.split(".")[0])
        return op(*arguments, **(options or {}))


class Launches(TorchDispatchMode):
    """Goes into our ops as on a GPU, and counts each Triton program in place of running it."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: collections.Counter[str] = collections.Counter()

    def __torch_dispatch__(
        self, op: Any, types: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        from torchhawkes.ops import gpu

        name = op.__name__.split(".")[0]
        if op.namespace == "torchhawkes":
            with self:
                getattr(gpu, name)(*arguments)
            return op(*arguments)  # later steps may need real values
        with self:
            if (found := op.decompose(*arguments, **(options or {}))) is not NotImplemented:
                return found
        self.counts["launches"] += not (op.is_view or name in ALLOCATIONS)
        return op(*arguments, **(options or {}))

    @contextlib.contextmanager
    def counting(self) -> Iterator[None]:
        from triton.runtime.jit import KernelInterface

        def program(*arguments: Any, **constants: Any) -> None:
            self.counts.update(programs=1, launches=1)

        with mock.patch.object(KernelInterface, "__getitem__", return_value=program), self:
            yield


def dispatched(loss: th.losses.Loss, model: th.Hawkes, events: th.Events) -> list[str]:
    """The ops of a step after the first, forward and backward."""
    loss(model, events).backward()
    model.zero_grad()
    with Ops() as ops:
        loss(model, events).backward()
    return ops.names


def step_ops() -> list[Row]:
    """For two types: ops dispatched / launches on a GPU, with those inside our ops."""
    builds = {
        "Exponential, per pair": lambda: th.kernels.Exponential(1.0, per_pair=True),
        **kernels.KERNELS,
        "PowerLaw": lambda: th.kernels.PowerLaw(0.5, 1.5, cutoff=100),
    }
    rows: list[Row] = []
    for name, build in builds.items():
        model = th.Hawkes(2, build(), 0.5, 0.25)
        events = processes.simulate(model, 1e5)
        rows.append({"Kernel": name})
        for loss in (StratifiedLSE(), StratifiedNLL()):
            names = dispatched(loss, model, events)
            model.zero_grad()
            with (launches := Launches()).counting():
                loss(model, events).backward()
            counts = launches.counts
            cell = f"{len(names)} / {counts['launches']} ({counts['programs']})"
            rows[-1][type(loss).__name__] = cell
    return rows


def pass_launches() -> list[Row]:
    """The launches of the exact NLL with its gradients, counted on the tests' stand-in device."""
    os.environ.update(TRITON_INTERPRET="1")
    import pytest

    from tests.devices import standin

    exponential, gaussian = th.kernels.Exponential, functools.partial(th.kernels.Gaussian, 1.0, 0.3)
    builds = {
        "Exponential": exponential,
        "Exponential, per pair": lambda: exponential(per_pair=True),
        "Gaussian": gaussian,
        "Rayleigh": th.kernels.Rayleigh,
        "Triangular": th.kernels.Triangular,
        "DelayedExponential": th.kernels.DelayedExponential,
        "PowerLaw": th.kernels.PowerLaw,
        "PowerLaw, with a cutoff": lambda: th.kernels.PowerLaw(cutoff=5),
        "TaperedPowerLaw": th.kernels.TaperedPowerLaw,
        "Gamma": th.kernels.Gamma,
        "Histogram": lambda: th.kernels.Histogram(window=2),
        "Weibull": lambda: th.kernels.Distribution("Weibull", scale=1.0, concentration=1.5),
        "Exponential + Gaussian": lambda: exponential() + gaussian(),
    }
    cases = [(name, 3) for name in builds]
    cases += [(name, size) for size in (100, 200) for name in ("Exponential", "Gaussian")]
    rows: list[Row] = []
    standin.run_triton(pytest.MonkeyPatch())
    for name, size in cases:
        events = processes.simulate(processes.exponential(size), 200).to(standin.DEVICE)
        model = th.Hawkes(size, builds[name]()).to(standin.DEVICE)
        for _ in range(2):
            model.zero_grad()
            with standin.counting() as counts:
                th.losses.NLL()(model, events).backward()
        columns = {"Launches": "launches", "Of them in Triton": "programs", "Reads": "reads"}
        rows.append({"Kernel": name, "D": size} | {n: counts[own] for n, own in columns.items()})
    return rows
