import importlib.util
import multiprocessing
import subprocess
import sys

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchhawkes as th
from tests.examples import KERNELS, awkward_events, random_model
from torchhawkes.ops import backend_name
from torchhawkes.ops.backends import LaunchFailed
from torchhawkes.ops.cpu import runtime, threads

CPU, GPU = torch.device("cpu"), torch.device("cuda")


def test_the_device_chooses_and_the_variable_overrides(monkeypatch):
    pytest.importorskip("triton")
    assert (backend_name(CPU), backend_name(GPU)) == ("cpu", "triton")
    monkeypatch.setenv("TORCHHAWKES_BACKEND", "reference")
    assert backend_name(GPU) == "reference"
    monkeypatch.setenv("TORCHHAWKES_BACKEND", "fast")
    with pytest.raises(ValueError, match="'fast' is not known"):
        backend_name(CPU)
    monkeypatch.setenv("TORCHHAWKES_BACKEND", "triton")
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(ValueError, match="TRITON_INTERPRET=1"):
        backend_name(CPU)


def test_a_gpu_without_triton_falls_back_aloud(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.warns(UserWarning, match="using the CPU"):
        assert backend_name(GPU) == "cpu"


@pytest.mark.slow
def test_a_fit_needs_neither_triton_nor_lightning_nor_hydra():
    code = """
import sys
sys.modules["triton"] = None
import torchhawkes as th
assert "torch" not in sys.modules
assert th.fit(th.Hawkes(1), th.Hawkes(1).simulate(200)).converged
assert not {"lightning", "hydra", "polars"} & set(sys.modules)
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("has_openmp", [True, False])
def test_a_task_that_fails_on_any_thread_is_heard(has_openmp, monkeypatch):
    if not has_openmp:
        monkeypatch.setattr(threads, "_openmp", lambda: None)
    torch.set_num_threads(2)
    assert threads.run_together([lambda n=n: n for n in range(5)]) == [0, 1, 2, 3, 4]
    for tasks in ([int, lambda: 1 / 0], [lambda: 1 / 0, int]):
        with pytest.raises(ZeroDivisionError):
            threads.run_together(tasks)


def on_two_threads():
    return runtime.in_parallel(lambda begin, end: end - begin, 10, cost=1e9)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_the_thread_pool_survives_a_fork(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    assert on_two_threads() == [5, 5]
    child = multiprocessing.get_context("fork").Process(target=on_two_threads, daemon=True)
    child.start()
    child.join(30)
    assert child.exitcode == 0


class Watcher(TorchDispatchMode):
    """Notes the largest tensor made, and looks inside our ops as a GPU would run them."""

    largest = 0

    def __torch_dispatch__(self, op, types, arguments=(), options=None):
        with self if op.namespace == "torchhawkes" else torch.no_grad():
            if op.namespace == "torchhawkes":
                from torchhawkes.ops import gpu

                return getattr(gpu, op.__name__.split(".")[0])(*arguments)
            # As on a GPU, only a single number may come from the CPU.
            tensors = [
                x for x in tree_leaves((arguments, options)) if torch.is_tensor(x) and x.ndim
            ]
            assert len({x.device for x in tensors}) <= 1, f"{op} mixes devices"
            result = op(*arguments, **(options or {}))
        if torch.is_tensor(result):
            self.largest = max(self.largest, result.numel())
        return result


def on_the_device(program, grid, *arguments, **constants):
    assert all(tensor.is_meta for tensor in filter(torch.is_tensor, arguments))


@pytest.mark.parametrize(
    ("kernel", "num_types", "most"),
    [*((kernel, 12, 2) for kernel in KERNELS), (KERNELS[0], 500, 9)],
)
@pytest.mark.parametrize("loss", [th.losses.NLL, th.losses.LSE])
def test_a_gpu_pass_makes_no_events_by_types(kernel, num_types, most, loss, monkeypatch):
    """Meta tensors have no values, so a pass that waited for one would raise too."""
    pytest.importorskip("triton")
    model, events = random_model(kernel, num_types, 1), awkward_events(num_types, 400_000)
    events.tied_pairs  # noqa: B018 - counted once, before the first step
    model, events = model.to("meta"), events.to("meta")
    for module in ("lane_scan", "window_logs", "pairs", "states"):
        monkeypatch.setattr(f"torchhawkes.ops.gpu.{module}.launch", on_the_device)
    monkeypatch.setattr("torchhawkes.ops.gpu.lane_scan.MAX_VALUES", len(events))
    with Watcher() as watcher:
        loss()(model, events).backward()
    assert all(parameter.grad.is_meta for parameter in model.parameters())
    assert 0 < watcher.largest < most * len(events)


def test_a_grid_that_would_overflow_is_not_launched():
    pytest.importorskip("triton")
    from torchhawkes.ops.gpu.runtime import launch

    with pytest.raises(LaunchFailed, match="past the limit"):
        launch(None, (1, 65_536), torch.ones(1))
