import json
import pickle
from pathlib import Path

import polars as pl
import pytest
import torch

import torchhawkes as th
from tests.trainers.test_lightning import Touch
from torchhawkes.cli import main
from torchhawkes.trainers.lightning import building

EXAMPLE = [
    "lightning",
    "fit",
    "--config",
    str(Path(__file__).parents[2] / "configs/lightning/example.yaml"),
]
pytestmark = pytest.mark.filterwarnings("default::torchhawkes.trainers.ConvergenceWarning")
QUICK = ["--data.steps_per_epoch=20", "--model.halvings=2", "--model.loss.samples=4096"]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_the_example_stops_and_resumes_from_its_saved_config(capsys):
    assert main([*EXAMPLE, *QUICK, "--trainer.max_epochs=2", "--data.steps_per_epoch=1"]) == 0
    assert "did not converge" in capsys.readouterr().err
    first, second = (Path(f"runs/lightning_logs/version_{n}") for n in (0, 1))
    again = ["--config", str(first / "config.yaml"), "--trainer.max_epochs=99"]
    checkpoint = str(next(first.glob("checkpoints/*.ckpt")))
    assert main(["lightning", "fit", *again, "--ckpt_path", checkpoint]) == 0
    assert json.loads((second / "summary.json").read_text())["converged"]
    found = th.load(second / "model.safetensors").branching_matrix().flatten().tolist()
    assert found == pytest.approx([0.3, 0.1, 0.4, 0.2], abs=0.04)


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_validate_test_and_predict_from_the_best_checkpoint(capsys):
    Path("own.yaml").write_text("""
model: {loss: {class_path: StratifiedNLL, init_args: {samples: 512}}}
data: {validation: 0.1, test: 0.1, simulate_end: 2000, steps_per_epoch: 10}
optimizer: {class_path: RMSprop, init_args: {lr: 0.01}}
trainer:
  precision: 32-true
  callbacks:
    - {class_path: EarlyStopping, init_args: {monitor: val_nll}}
    - {class_path: ModelCheckpoint, init_args: {monitor: val_nll, dirpath: kept, filename: best}}
""")
    cosine = ["--lr_scheduler=CosineAnnealingLR", "--lr_scheduler.T_max=30"]
    assert main([*EXAMPLE, "--config", "own.yaml", *cosine]) == 0
    assert "EarlyStopping on val_nll" in capsys.readouterr().out
    run = Path("runs/lightning_logs/version_0")
    rows = pl.read_csv(run / "metrics.csv")
    assert 0.009 < rows["learning_rate"][1] < rows["learning_rate"][0] <= 0.01
    assert "square_avg" in torch.load("kept/best.ckpt")["optimizer_states"][0]["state"][0]

    again = ["--config", str(run / "config.yaml"), "--ckpt_path", "kept/best.ckpt"]
    for command in ("validate", "test", "predict"):
        assert main(["lightning", command, *again]) == 0
    first, second, third = (run.with_name(f"version_{n}") for n in (1, 2, 3))
    best = pl.read_csv(first / "metrics.csv")["val_nll"].item()
    assert best == pytest.approx(rows["val_nll"].min(), rel=1e-6)
    assert pl.read_csv(second / "metrics.csv")["test_nll"].item() == pytest.approx(best, abs=0.3)
    predicted = pl.read_csv(third / "predictions.csv")
    assert predicted["time"].min() > 1700
    assert predicted["intensity"].min() > 0.1


def test_a_test_of_another_file_needs_only_a_fitted_model(capsys):
    truth = th.Hawkes(1, baseline=1.0, adjacency=0.5, kernel=th.kernels.Exponential(2.0))
    truth.save("model.safetensors")
    th.write_table(th.event_table(truth.simulate(100)), "events.csv")
    command = ["lightning", "test", "--data.path=events.csv"]
    assert main(command) == 1
    assert "needs a fitted model" in capsys.readouterr().err
    assert main([*command, "--model.start_from=model.safetensors"]) == 0
    (score,) = pl.read_csv(next(Path().glob("lightning_logs/*/metrics.csv")))["test_nll"]
    assert score == pytest.approx(th.losses.NLL()(truth, th.read_events("events.csv")).item())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_hydra_passes_the_device_and_the_optimiser_on(monkeypatch, capsys):
    """The release took a GPU even with device=cpu."""
    monkeypatch.setattr(
        building,
        "trainer_defaults",
        lambda own=building.trainer_defaults: own() | {"accelerator": "gpu"},
    )
    command = ["fit", "data.simulate.end=500", "trainer.max_epochs=2", "report=false"]
    own = "trainer.optimizer={_target_:torch.optim.SGD,_partial_:true,lr:0.125}"
    chosen = [
        "trainer=lightning",
        "loss=stratified_nll",
        "loss.samples=99",
        "trainer.validation=0.2",
        own,
    ]
    assert main([*command, *chosen, "device=cpu", "out=run"]) == 0
    rows = pl.read_csv("run/metrics.csv")
    assert (rows["learning_rate"].to_list(), rows["val_nll"].count()) == ([0.125] * 2, 2)
    assert "by the likelihood" in capsys.readouterr().out
    assert main([*command, "device=cpu", "trainer=gpu", "out=other"]) == 1
    assert "disagree" in capsys.readouterr().err
