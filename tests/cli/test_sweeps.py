import json
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest
import yaml

import torchhawkes as th
from torchhawkes.cli import main

SWEEP = ["fit", "-m", "data=gauss1d", "data.simulate.end=600", "trainer=lbfgs", "report=false"]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def best(out):
    return yaml.safe_load(Path(out, "best.yaml").read_text())


@pytest.mark.slow
@pytest.mark.parametrize(
    "launcher",
    [
        [],
        ["sweep=joblib", "hydra.launcher.n_jobs=2"],
        ["sweep=slurm", "hydra/launcher=submitit_local"],
    ],
    ids=["plain", "joblib", "submitit"],
)
def test_the_true_family_wins_and_a_failure_loses_nothing(launcher):
    grid = [
        "kernel=exponential,custom,gaussian",
        "held_out=0.2",
        "out=sweep",
    ]  # custom lacks a window
    command = [sys.executable, "-m", "torchhawkes", *SWEEP, *grid, *launcher]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 1
    assert run.stderr.splitlines()[-1].startswith("error: Run 1: A network needs the lag"), (
        run.stderr
    )
    table = pl.read_csv("sweep/runs.csv")
    assert table["settings"].to_list() == ["kernel=exponential", "kernel=custom", "kernel=gaussian"]
    assert table["error"].is_null().to_list() == [True, False, True]
    assert table["held_out"][2] < table["held_out"][0] - 0.01
    assert best("sweep")["kernel"]["_target_"].endswith("Gaussian")


@pytest.mark.slow
def test_the_best_config_runs_and_a_sweep_resumes(capsys):
    grid = [*SWEEP, "kernel=exponential,gaussian", "out=sweep"]
    assert main(grid) == 0
    assert "The lowest bic is that of run 1" in capsys.readouterr().out
    assert main(["fit", "--config-dir=sweep", "--config-name=best", "out=again"]) == 0
    summaries = (json.loads(Path(out, "summary.json").read_text()) for out in ("again", "sweep/1"))
    assert next(summaries) == next(summaries)
    capsys.readouterr()
    assert main(grid) == 0
    assert "Saved in" not in capsys.readouterr().out
    assert main([*grid, "seed=1"]) == 1
    assert "holds an earlier run" in capsys.readouterr().err
    assert main([*SWEEP[:3], *SWEEP[4:], "data.simulate.end=300,400", "out=lengths"]) == 0
    assert "none is the best" in capsys.readouterr().out


@pytest.mark.slow
def test_an_optuna_search():
    space = ["kernel=exponential,custom,gaussian", "penalty.l1=tag(log,interval(1e-5,1e-2))"]
    assert main([*SWEEP, "sweep=optuna", "hydra.sweeper.n_trials=12", *space, "out=search"]) == 1
    table = pl.read_csv("search/runs.csv")
    assert table.height == table["settings"].n_unique() == 12
    assert best("search")["kernel"]["_target_"].endswith("Gaussian")


@pytest.mark.slow
def test_convert_fit_go_on_and_forecast(capsys):
    truth = th.Hawkes(2, None, 0.5, 0.2)
    truth.type_names = ["buy", "sell"]
    for seed in (0, 1):
        th.write_table(th.event_table(truth.simulate(500, seed)), f"{seed}.csv")
    assert main(["convert", "data.path=0.csv", "data.type=type", "out=store"]) == 0
    assert main(["convert", "data.path=1.csv", "out=store"]) == 1
    assert main(["fit", "data.path=store", "data.type=type", "out=run"]) == 1
    assert "as it was converted" in capsys.readouterr().err
    assert main(["fit", "data.path=store", "trainer=mm", "checkpoint_every=0", "out=run"]) == 0
    assert "store's last" in capsys.readouterr().out
    assert not Path("run/checkpoints").exists()
    assert main(["forecast", "run=run", "horizon=5", "out=ahead"]) == 0
    go_on = ["fit", "start_from=run", "data.path=1.csv", "data.type=type", "trainer=lbfgs"]
    assert main([*go_on, "data.where='type == sell'", "report=false", "out=next"]) == 0
    assert th.load("next/model.safetensors").type_names == ["buy", "sell"]
