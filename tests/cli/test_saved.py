import json
import os
from pathlib import Path

import polars as pl
import pytest

import torchhawkes as th
from torchhawkes.cli import main

FIT = ["fit", "data.path=in.csv", "data.time=when", "data.type=kind", "trainer=lbfgs", "out=run"]


@pytest.fixture(autouse=True)
def _with_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    events = th.Hawkes(2, None, 0.5, 0.3).simulate(300, seed=1)
    stamps = pl.Series(events.times.numpy() * 86400e6 + 1.7e15).cast(pl.Datetime("us"))
    kinds = pl.Series(["<script>", "=1+1"])[events.types.numpy()]
    pl.DataFrame({"when": stamps, "kind": kinds}).write_csv("in.csv")


@pytest.mark.slow
def test_from_a_file_to_a_forecast(capsys):
    assert main(FIT) == 0
    shown = capsys.readouterr().out
    assert all(text in shown for text in ("95% interval", "per day", "The model fits", "2023-11-"))
    Path("elsewhere").mkdir()
    os.chdir("elsewhere")
    assert main(["forecast", "run=../run", "horizon=20", "backtest=2", "samples=200", "out=a"]) == 0
    table = pl.read_csv("a/forecast.csv")
    assert table["type"].to_list() == ["<script>", "'=1+1"]
    assert (table["q0.05"] < table["mean"]).all()
    assert len(pl.read_csv("a/backtest.csv")) == 4
    assert main(["simulate", "run=../run/model.safetensors", "end=2000", "out=a"]) == 0
    new = ["data.path=a/events.csv", "data.time=date", "data.type=type"]
    assert main(["report", "run=../run", *new, "out=a"]) == 0
    assert "The model fits" in Path("a/report.html").read_text()


@pytest.mark.slow
def test_nothing_is_overwritten_or_left_half_written(monkeypatch, capsys):
    assert main([*FIT, "report=false"]) == 0
    Path("run/report.html").write_text("mine")
    assert main(["report", "run=run", "out=run"]) == 1
    assert "overwrite=true" in capsys.readouterr().err
    before = sorted(os.listdir("run"))

    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt)
    assert main(["report", "run=run", "out=run", "overwrite=true"]) == 130
    assert (sorted(os.listdir("run")), Path("run/report.html").read_text()) == (before, "mine")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["forecast", "horizon=1"], "Name a fit"),
        (["forecast", "run=whole"], "how far ahead"),
        (["forecast", "run=whole", "horizon=1"], "data.path"),
        (["simulate", "run=cut", "end=1"], "damaged"),
        (["simulate", "run=in.csv", "end=1"], "not written by model.save"),
        (["simulate", "run=whole", "end=1e12"], "max_events"),
        (["report", "run=whole", "data.path=absent.csv"], "Check the path"),
        (["report", "run=whole", "data.path=in.csv"], "not among the columns"),
        (["report", "run=whole", "data.path=in.csv", "data.time=kind"], "line 2"),
        (["report", "run=whole", "data.path=empty"], "is empty"),
    ],
)
def test_a_mistake_is_one_line(arguments, message, capsys):
    th.Hawkes(1).save("whole")
    Path("cut").write_bytes(Path("whole").read_bytes()[:-9])
    Path("empty").touch()
    assert main(arguments) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.filterwarnings("default::torchhawkes.trainers.ExplosionWarning")
@pytest.mark.parametrize(
    ("name", "options", "count"),
    [
        ("quakes_m5.csv", [], 18_334),
        ("ridgecrest.csv", ["data.where='mag>=3'"], 1051),
        ("mtgox_times.csv", ["data.time=1", "data.epoch=second"], 5000),
        ("mtgox_trades.csv", ["data.time=t", "data.type=d.type_str"], 5000),
        ("malaria.csv", ["data.time=time_jitter"], 2153),
        ("school_contacts.csv.gz", ["data.time=0", "data.type=3"], 188_508),
    ],
)
def test_every_real_file_loads(real_data, name, options, count):
    quick = ["trainer=qp", "kernel.decay=1", "kernel.learn=false", "report=false", "out=run"]
    assert main(["fit", f"data.path={real_data / name}", *options, *quick]) == 0
    assert json.loads(Path("run/summary.json").read_text())["num_events"] == count
