"""A run that replaces another leaves none of its results behind."""

import pytest

import torchhawkes as th
from torchhawkes.cli import main

FIT = ["fit", "data.path=events.csv", "out=run"]


@pytest.fixture
def names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    th.write_table(th.event_table(th.Hawkes(1, baseline=1.0).simulate(40)), "events.csv")
    return lambda: {path.name for path in (tmp_path / "run").iterdir() if path.is_file()}


def test_the_report_and_the_forecast_go(names, tmp_path):
    assert main(FIT) == 0
    assert (
        main(["forecast", "run=run", "horizon=2", "samples=20", "posterior=false", "out=run"]) == 0
    )
    (tmp_path / "run/notes.txt").write_text("The user's own.")
    before = names()
    assert main([*FIT, "overwrite=true", "kernel.decay=-1"]) == 1
    assert names() == before >= {"report.html", "forecast.csv", "forecast.png"}
    assert main([*FIT, "overwrite=true", "report=false"]) == 0
    assert names() == before - {"report.html", "forecast.csv", "forecast.png"}


def test_imputed_times_go(names):
    assert main([*FIT, "censor.width=0.2", "report=false"]) == 0
    assert "imputed_0.csv" in names()
    assert main([*FIT, "overwrite=true", "report=false"]) == 0
    assert "imputed_0.csv" not in names()
