import json
import pickle
from pathlib import Path

import pytest

import torchhawkes as th
from tests.trainers.test_lightning import Touch
from torchhawkes.cli import main

EXAMPLE = [
    "lightning",
    "fit",
    "--config",
    str(Path(__file__).parents[2] / "configs/lightning/example.yaml"),
]
QUICK = ["--data.steps_per_epoch=20", "--model.halvings=2", "--model.loss.samples=4096"]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_example_stops_and_resumes_from_its_saved_config(capsys):
    assert main([*EXAMPLE, *QUICK, "--trainer.max_epochs=2"]) == 0
    assert "did not converge" in capsys.readouterr().err
    first, second = (Path(f"runs/lightning_logs/version_{n}") for n in (0, 1))
    again = ["--config", str(first / "config.yaml"), "--trainer.max_epochs=99"]
    checkpoint = str(next(first.glob("checkpoints/*.ckpt")))
    assert main(["lightning", "fit", *again, "--ckpt_path", checkpoint]) == 0
    assert json.loads((second / "summary.json").read_text())["converged"]
    found = th.load(second / "model.safetensors").branching_matrix().flatten().tolist()
    assert found == pytest.approx([0.3, 0.1, 0.4, 0.2], abs=0.04)


def test_a_file_with_another_kernel_and_loss():
    events = th.Hawkes(1, th.kernels.Gaussian(2, 0.3), 0.5, 0.5).simulate(1000)
    Path("events.csv").write_text("\n".join(f"x,{time}" for time in events.times.tolist()))
    data = ["--data.path=events.csv", "--data.time=1", "--data.steps_per_epoch=20"]
    assert main([*EXAMPLE, *data, "--model.kernel=Gaussian", "--model.loss=NLL"]) == 0
    model = th.load("runs/lightning_logs/version_0/model.safetensors")
    assert model.kernel.mean.item() == pytest.approx(2, abs=0.1)


def test_a_checkpoint_is_never_run(tmp_path, capsys):
    Path("bad.ckpt").write_bytes(pickle.dumps(Touch(tmp_path / "ran")))
    assert main([*EXAMPLE, *QUICK, "--ckpt_path", "bad.ckpt"]) == 1
    assert "no checkpoint" in capsys.readouterr().err
    assert not (tmp_path / "ran").exists()


def test_a_sum_of_kernels_a_cycle_marks_and_a_penalty():
    events = th.Hawkes(1, adjacency=0.3, impact=th.marks.Exponential("mag", 3, 1)).simulate(300)
    rows = zip(events.times.tolist(), events.marks["mag"].tolist(), strict=True)
    Path("events.csv").write_text("\n".join(["time,mag", *(f"{t},{m}" for t, m in rows)]))
    Path("parts.yaml").write_text("""
model:
  kernel: [{class_path: Exponential}, {class_path: Rayleigh}]
  baseline: {class_path: Periodic, init_args: {period: 7, bins: 2}}
  impact: {class_path: torchhawkes.models.marks.Exponential, init_args: {name: mag}}
  penalty: {l2: 0.01}
data: {path: events.csv, marks: [mag]}
""")
    assert main([*EXAMPLE, *QUICK, "--config", "parts.yaml", "--trainer.max_epochs=1"]) == 0
    model = th.load("runs/lightning_logs/version_0/model.safetensors")
    assert (model.kernel[1].family, model.baseline.bins, model.impact.name) == (
        "rayleigh",
        2,
        "mag",
    )
