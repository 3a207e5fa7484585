"""ADMM and DDP in real processes."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchhawkes as th
from tests.examples import TWO_TYPES, estimates
from tests.processes import loopback, succeed, torchrun, wait_for, workers
from torchhawkes.losses import LSE, NLL

FIT = ("-m", "torchhawkes", "fit", "report=false")


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = {"many": TWO_TYPES.simulate(200, sequences=10), "long": TWO_TYPES.simulate(2000)}
    for name, events in found.items():
        th.Store.write(events, name)
    return found


def excess(path, events, loss):
    best = th.fit(th.Hawkes(2), events, th.trainers.LBFGS(loss)).model
    return (loss(th.load(path), events) - loss(best, events)).item() / loss.scale(events)


@pytest.mark.slow
def test_admm_on_uneven_and_empty_shards(data, tmp_path):
    with workers(4, Path(__file__).with_name("worker.py"), tmp_path) as started:
        succeed(started)
    for name, events in data.items():
        best = estimates(th.fit(th.Hawkes(2), events).model)
        found = [estimates(th.load(f"{name}-{rank}")) for rank in range(4)]
        assert_close(found[0], best, rtol=0, atol=1e-4)
        assert all(torch.equal(own, found[0]) for own in found)
    for rank in range(4):
        assert "Worker 2: The events have num_types=3" in Path(f"refusal-{rank}").read_text()


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP], ids=["dead", "silent"])
@pytest.mark.slow
def test_admm_stops_without_a_worker_and_resumes(data, fate):
    command = (*FIT, "data.path=long", "trainer=admm", "trainer.topology=chain", "out=run")
    command += ("checkpoint_every=0",)
    with workers(3, *command, "trainer.timeout=20") as started:
        wait_for(state := Path("run/checkpoints/state.safetensors.2"), started[2])
        started[2].send_signal(fate)
        for rank in (0, 1):
            _, errors = started[rank].communicate(timeout=120)
            assert started[rank].returncode == 1
            assert errors.splitlines()[-1].startswith(
                f"error: Worker {rank} lost worker {rank + 1}"
            )
    if fate == signal.SIGKILL:
        run = torchrun(3, *command)
        assert run.returncode == 0, run.stderr
        unbroken = th.fit(
            th.Hawkes(2), th.Store("long"), th.trainers.ADMM(topology="chain", workers=3)
        )
        found = estimates(th.load("run/model.safetensors"))
        assert_close(found, estimates(unbroken.model), rtol=0, atol=1e-7)
        summary = json.loads(Path("run/summary.json").read_text())
        assert (summary["num_events"], summary["message"]) == (len(data["long"]), unbroken.message)
        assert not state.exists()


@pytest.mark.long
def test_ddp_on_spans_of_time_survives_a_kill(data):
    command = (
        *FIT,
        "data.path=long",
        "trainer=gpus",
        "trainer.accelerator=cpu",
        "trainer.devices=2",
    )
    command += ("trainer.split=shards", "trainer.steps_per_epoch=20", "loss.samples=2048")
    command += ("trainer.enable_progress_bar=false",)
    run = subprocess.run(
        [sys.executable, *command, "out=whole"], env=loopback(), capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert excess("whole/model.safetensors", data["long"], LSE()) < 5e-4
    with workers(2, *command, "out=run") as started:
        wait_for(Path("run/checkpoints/last.ckpt"), started[1])
        started[1].kill()
        _, errors = started[0].communicate(timeout=120)
        assert errors.splitlines()[-1].startswith("error: Another rank has ended")
    with workers(2, *command, "out=run") as started:
        succeed(started)
    found = (estimates(th.load(f"{out}/model.safetensors")) for out in ("run", "whole"))
    assert_close(*found, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("split", "loss"),
    [("samples", "StratifiedNLL"), ("shards", "NLL")],
)
@pytest.mark.slow
def test_ddp_on_many_sequences_through_the_lightning_cli(data, split, loss):
    preset = Path(__file__).parents[2] / "configs" / "lightning" / "gpus.yaml"
    command = [sys.executable, "-m", "torchhawkes", "lightning", "fit", f"--config={preset}"]
    command += ["--trainer.accelerator=cpu", "--trainer.devices=2", f"--model.loss={loss}"]
    command += ["--data.steps_per_epoch=20", f"--data.split={split}", "--data.path=many"]
    if loss == "StratifiedNLL":
        command += ["--model.loss.samples=1024", "--data.validation=0.01"]
    run = subprocess.run(command, env=loopback(), capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    (path,) = Path().glob("**/model.safetensors")
    assert excess(path, data["many"], NLL() if "NLL" in loss else LSE()) < 5e-4


@pytest.mark.slow
def test_ddp_with_an_empty_shard():
    events = th.Events([1.0] * 30 + [2.0, 2.1, 6.0], start=1, end=10)  # no cut splits the tie
    assert not len(th.Store.write(events, "tied").shard(0, 2))
    command = (
        *FIT,
        "data.path=tied",
        "trainer=lightning",
        "loss=nll",
        "trainer.devices=2",
        "trainer.split=shards",
    )
    with workers(
        2, *command, "kernel.learn=false", "kernel.decay=1", "trainer.steps_per_epoch=20", "out=run"
    ) as started:
        succeed(started)
    best = th.fit(th.Hawkes(1, th.kernels.Exponential(1.0, False)), events).model
    assert NLL()(th.load("run/model.safetensors"), events) - NLL()(best, events) < 5e-4
