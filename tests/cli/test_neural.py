import json
import pickle
from pathlib import Path

import polars as pl
import pytest

import torchhawkes as th
from benchmarks import neural
from torchhawkes.cli import main

SHORT = ["trainer.max_epochs=2", "encoder.hidden_size=8", "trainer.enable_progress_bar=false"]


def fit(folder, *overrides):
    assert main(["fit", f"out={folder}", *SHORT, *overrides]) == 0
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gru", "transformer"])
def test_the_same_seed_gives_the_same_fit_and_it_resumes(name, tmp_path, capsys):
    options = [f"experiment={name}", "data.simulate.sequences=20"]
    first, second = fit(tmp_path / "a", *options), fit(tmp_path / "b", *options)
    assert first == second
    assert "the truth" in capsys.readouterr().out
    resume = f"trainer.resume={tmp_path}/a/checkpoints/last.ckpt"
    assert "of 3" in fit(tmp_path / "c", *options, resume, "trainer.max_epochs=3")["message"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchhawkes.nn.RoundingWarning")
def test_easytpp_files_are_scored_without_their_first_events(tmp_path):
    sequence = [{"time_since_start": 0.3 * n**2, "type_event": n % 2} for n in range(5)]
    for split in ("train", "dev", "test"):
        (tmp_path / f"{split}.pkl").write_bytes(pickle.dumps({split: [sequence] * 3}))
    summary = fit(tmp_path / "run", "experiment=gru", f"data.path={tmp_path}")
    model, events = th.load(tmp_path / "run/model.safetensors"), th.read_easytpp(tmp_path, "test")
    score = model.log_likelihood(th.nn.collate(events)).sum().item() / 12
    assert model.skip_first
    assert summary["test"]["log_likelihood_per_event"] == pytest.approx(score)
    for words in (["report"], ["forecast", "horizon=1", "sequence=2", "samples=20"]):
        assert main([*words, f"run={tmp_path}/run", f"out={tmp_path}/more"]) == 0
    assert f"{score:.4f}" in (tmp_path / "more/report.html").read_text()


@pytest.mark.parametrize("keys", [[], ["experiment=gru"]])
def test_easytpp_files_refuse_the_options_of_a_table(keys, tmp_path, capsys):
    sequence = [{"time_since_start": 0.3 * n**2, "type_event": n % 2} for n in range(5)]
    (tmp_path / "train.pkl").write_bytes(pickle.dumps({"train": [sequence] * 3}))
    assert main(["fit", *keys, f"data.path={tmp_path}", "data.end=3", f"out={tmp_path}/run"]) == 1
    assert "Leave out data.end" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["experiment=gru", "held_out=0.95"], "nothing to train on"),
        (["experiment=gru", "trainer=lbfgs"], "Leave trainer= out"),
        (["trainer=neural"], "experiment=gru"),
        (["experiment=gru", "head.marks=1"], "that is data.marks"),
        (["experiment=gru", "data.path=log.csv", "data.resolution=1"], "as head.resolution"),
    ],
)
def test_mistakes(overrides, message, tmp_path, capsys):
    assert main(["fit", f"out={tmp_path}/run", *overrides]) == 1
    assert message in capsys.readouterr().err


def table(folder, tick=None, **marks):
    events = th.Hawkes(2, baseline=0.5, adjacency=0.2).simulate(30, sequences=20)
    rows = th.event_table(events).with_columns(**marks)
    rows = rows.with_columns(time=(pl.col("time") / tick).round() * tick) if tick else rows
    th.write_table(rows, folder / "log.csv")
    return [
        f"data.path={folder}/log.csv",
        "data.type=type",
        "data.sequence=sequence",
        "data.start=0",
        "data.end=30",
    ]


@pytest.mark.slow
def test_a_fit_is_followed_by_the_commands_of_any_model(tmp_path, capsys):
    options = table(tmp_path, size=1 + pl.col("time").sin() ** 2, age=pl.col("sequence") + 20)
    options += ["data.marks=[size,age]", "head.marks=1", "head.factored=true"]
    summary = fit(tmp_path / "run", "experiment=gru", *options)
    assert th.load(tmp_path / "run/model.safetensors").mark_names == ["size", "age"]
    for command, *words in [
        ("report",),
        ("forecast", "horizon=3", "sequence=4", "backtest=3", "samples=50"),
    ]:
        assert main([command, f"run={tmp_path}/run", f"out={tmp_path}/more", *words]) == 0
    score = f"{summary['test']['log_likelihood_per_event']:.4f}"
    for folder in ("run", "more"):  # both judge the test split
        assert score in (tmp_path / folder / "report.html").read_text()
    assert [len(pl.read_csv(tmp_path / f"more/{n}.csv")) for n in ("forecast", "backtest")] == [
        2,
        6,
    ]
    assert "take the estimates as known" in capsys.readouterr().out


@pytest.mark.filterwarnings("always::torchhawkes.nn.RoundingWarning")
def test_rounded_times_warn_and_then_take_a_resolution(tmp_path, capsys):
    options = ["experiment=gru", *table(tmp_path, tick=0.5), "report=false"]
    fit(tmp_path / "exact", *options)
    assert capsys.readouterr().err.count("Give the head resolution=0.5") == 1
    assert (
        fit(tmp_path / "run", *options, "head.resolution=0.5")["test"]["log_likelihood_per_event"]
        < 0
    )
    assert main(["simulate", f"run={tmp_path}/run", f"out={tmp_path}/new", "end=40"]) == 0
    times = pl.read_csv(tmp_path / "new/events.csv")["time"]
    assert (len(times) > 10, (times % 0.5).max()) == (True, 0)


def test_a_checkpoint_of_the_release_resumes_under_todays_defaults(tmp_path):
    stored = Path(__file__).parents[1] / "stored/checkpoint-v1-gru.ckpt"
    options = ["experiment=gru", "data.simulate.sequences=20", "report=false", SHORT[2]]
    assert (
        main(
            ["fit", f"out={tmp_path}", *options, f"trainer.resume={stored}", "trainer.max_epochs=3"]
        )
        == 0
    )
    assert "of 3" in json.loads((tmp_path / "summary.json").read_text())["message"]
    model = th.load(tmp_path / "model.safetensors")
    assert (model.head.bins, model.head.hidden_size, model.encoder.residual) == (0, 2, False)


class Head(th.nn.HawkesHead):
    def __init__(self, hidden_size, num_types, components, delays, time_scale):
        super().__init__(hidden_size, num_types, components, delays, time_scale)


class Encoder(th.nn.GRU):
    def __init__(self, num_types, hidden_size, layers, dropout, time_scale):
        super().__init__(num_types, hidden_size, layers, dropout, time_scale)


def test_parts_with_the_releases_arguments_still_serve(tmp_path):
    options = ["experiment=gru", "data.simulate.sequences=20", "report=false"]
    options += [f"encoder._target_={__name__}.Encoder"]
    assert fit(tmp_path, *options, f"head._target_={__name__}.Head")["num_types"] == 3


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The .* sequences have")  # they do end at their last events
@pytest.mark.parametrize("law", ["narrow ranges, by the last type", "dead time", "Pareto tail"])
def test_the_defaults_come_near_the_truth_of_awkward_gaps(law):
    assert -0.01 < neural.shortfall(law, seed=3) < 0.05
