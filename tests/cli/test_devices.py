"""Which device a command takes, and what it says when that one is full."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from omegaconf import DictConfig

import torchhawkes as th
from torchhawkes.analysis.inference import budget
from torchhawkes.cli import devices, main
from torchhawkes.core.checks import within_device_memory


@pytest.mark.parametrize(
    ("size", "kernel", "trainer", "free", "expected"),
    [
        (10**6, th.kernels.Gaussian, th.trainers.Newton, 1e10, "cuda"),
        (10**6, th.kernels.Gaussian, th.trainers.MM, 1e10, "cuda"),
        (10**6, th.kernels.Exponential, th.trainers.Newton, 1e10, "cpu"),
        (1000, th.kernels.Gaussian, th.trainers.Newton, 1e10, "cpu"),
        (10**6, th.kernels.Gaussian, th.trainers.OGD, 1e10, "cpu"),
        (10**6, th.kernels.Gaussian, th.trainers.Newton, 1e7, "cpu"),
    ],
)
def test_auto_takes_a_gpu_for_a_large_fit_that_it_can_hold(
    size, kernel, trainer, free, expected, monkeypatch
):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (free, 8e10))
    monkeypatch.setattr(devices, "named", torch.device)
    monkeypatch.setattr(devices, "backend_name", lambda device: "triton")
    given = th.Hawkes(1, kernel()), th.Events(np.arange(size)), trainer
    assert devices.for_a_fit(DictConfig({"device": "auto"}), *given).type == expected
    assert devices.for_a_fit(DictConfig({"device": "cpu"}), *given).type == "cpu"
    monkeypatch.setenv("LOCAL_RANK", "1")  # a worker with no GPU of its own
    assert devices.for_a_fit(DictConfig({"device": "auto"}), *given).type == "cpu"


FIT = ["fit", "data.simulate.end=300", "trainer=newton", "loss=nll", "report=false", "out=run"]


def test_the_summary_names_the_device(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(FIT) == 0
    assert json.loads(Path("run/summary.json").read_text())["device"] == "cpu"
    assert "It ran on cpu." in capsys.readouterr().out


@pytest.mark.parametrize("place", ["Hawkes.initialize", "Hawkes.cpu"])
def test_a_full_gpu_is_refused_in_one_line(place, tmp_path, monkeypatch, capsys):
    def fail(*arguments):
        raise torch.OutOfMemoryError("CUDA out of memory.\nTried to allocate 9 GiB.")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(f"torchhawkes.{place}", fail)
    assert main(FIT) == 1
    line, *progress = reversed(capsys.readouterr().err.splitlines())
    assert all(own.startswith("Newton") for own in progress if own)
    assert all(words in line for words in ("GPU's memory", "device=cpu", "store"))


def test_in_python_a_full_gpu_is_still_torchs_error(monkeypatch):
    def fail(*arguments):
        raise torch.OutOfMemoryError("CUDA out of memory.")

    monkeypatch.setattr(th.Hawkes, "initialize", fail)
    for kind in (ValueError, torch.OutOfMemoryError):
        with pytest.raises(kind, match=r"model.float\(\)"):
            th.fit(th.Hawkes(1), th.Events([1.0, 2.0]))


def test_a_full_gpu_is_not_taken_for_an_answer_that_does_not_apply(monkeypatch):
    def fail(*arguments):
        with within_device_memory():
            raise torch.OutOfMemoryError("CUDA out of memory.")

    monkeypatch.setattr(budget, "standard_errors", fail)
    with pytest.raises(torch.OutOfMemoryError):
        budget.errors(th.Hawkes(1), th.Events([1.0, 2.0]))
