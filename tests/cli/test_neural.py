import json
import pickle

import pytest

import torchhawkes as th
from torchhawkes.cli import main

SHORT = ["trainer.max_epochs=2", "encoder.hidden_size=8", "trainer.enable_progress_bar=false"]


def fit(folder, *overrides):
    assert main(["fit", f"out={folder}", *SHORT, *overrides]) == 0
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.parametrize("name", ["gru", "transformer"])
def test_the_same_seed_gives_the_same_fit_and_it_resumes(name, tmp_path, capsys):
    options = [f"experiment={name}", "data.simulate.sequences=20"]
    first, second = fit(tmp_path / "a", *options), fit(tmp_path / "b", *options)
    assert first == second
    assert "the truth" in capsys.readouterr().out
    resume = f"trainer.resume={tmp_path}/a/checkpoints/last.ckpt"
    assert "of 3" in fit(tmp_path / "c", *options, resume, "trainer.max_epochs=3")["message"]


def test_easytpp_files_are_scored_without_their_first_events(tmp_path):
    sequence = [{"time_since_start": 0.3 * n**2, "type_event": n % 2} for n in range(5)]
    for split in ("train", "dev", "test"):
        (tmp_path / f"{split}.pkl").write_bytes(pickle.dumps({split: [sequence] * 3}))
    summary = fit(tmp_path / "run", "experiment=gru", f"data.path={tmp_path}")
    model, events = th.load(tmp_path / "run/model.safetensors"), th.read_easytpp(tmp_path, "test")
    score = model.log_likelihood(th.nn.collate(events)).sum().item() / 12
    assert model.skip_first
    assert summary["test"]["log_likelihood_per_event"] == pytest.approx(score)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["experiment=gru", "data.simulate.sequences=3"], "at least 10 sequences"),
        (["experiment=gru", "trainer=lbfgs"], "Leave trainer= out"),
        (["trainer=neural"], "experiment=gru"),
    ],
)
def test_mistakes(overrides, message, tmp_path, capsys):
    assert main(["fit", f"out={tmp_path}/run", *overrides]) == 1
    assert message in capsys.readouterr().err
