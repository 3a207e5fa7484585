"""Every kind of model through the Lightning CLI, through a sweep, and as a layer."""

import json
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import fsspec
import polars as pl
import pytest
import torch
import yaml
from torch.testing import assert_close

import torchhawkes as th
from tests.own_encoder import Lstm
from tests.own_model import Renewal
from tests.trainers.test_resuming import usual_handlers  # noqa: F401
from torchhawkes.cli import main
from torchhawkes.studies import scenarios
from torchhawkes.trainers.lightning.fitted import FitModule
from torchhawkes.trainers.lightning.module import HawkesModule
from torchhawkes.trainers.lightning.neural import SequenceModule

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::torchhawkes.trainers.ConvergenceWarning"),
]
TRUTH = th.Hawkes(2, th.kernels.Exponential(2.0), 0.5, 0.25)
RUN = Path("lightning_logs/version_0")
TABLE = ["--data.path=log.csv", "--data.type=type", "--data.sequence=sequence", "--data.end=20"]
LOG = ["data.path=log.csv", "data.type=type", "data.sequence=sequence", "data.end=20"]
SHORT = ["--trainer.max_epochs=2", "--trainer.enable_progress_bar=false"]
CLASSICAL = [*TABLE, "--data.steps_per_epoch=3", "--model.loss.samples=256"]
CLASSICAL += ["--model.learning_rate=0.05"]  # so that a fit takes several epochs
NEURAL = ["experiment=gru", "trainer.max_epochs=2", "encoder.hidden_size=4", "head.bins=0"]
SWEEP = ["fit", "-m", "report=false", "out=sweep"]


@pytest.fixture(autouse=True)
def _with_some_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    th.write_table(th.event_table(TRUTH.simulate(20, sequences=30)), "log.csv")
    counts = th.Hawkes(1, th.kernels.Exponential(0.3), 9.0, 0.5).simulate_counts(150).bins.table
    pl.DataFrame({"time": range(150), "count": counts.flatten().long().numpy()}).write_csv("n.csv")
    rows = (f"{n + n % 5 / 7},{'' if n % 3 else n + 2 + n % 7},{n % 4}" for n in range(300))
    Path("clicks.csv").write_text("\n".join(["click,buy,site", *rows]))
    with mock.patch.dict(os.environ):  # which seed_everything changes
        yield


def lightning(*words):
    assert main(["lightning", *words]) == 0


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def logged(version, name):
    return pl.read_csv(f"lightning_logs/version_{version}/metrics.csv")[name].drop_nulls()[-1]


SHARES = ["--data.validation=0.2", "--data.test=0.2"]
KINDS = {
    "classical": (HawkesModule, "nll", [*CLASSICAL, *SHARES]),
    "neural": (SequenceModule, "log_likelihood", ["--model=SequenceModule", *TABLE]),
    "counts": (
        FitModule,
        "nll",
        ["--model=CountModule", "--data=CountData", "--data.path=n.csv", *SHARES],
    ),
    "conversions": (
        FitModule,
        "nll",
        [
            *("--model=ConversionModule", "--data=ClickData", "--data.path=clicks.csv"),
            *("--data.options={bits: 8}", *SHARES),
        ],
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_lightning_cli_fits_validates_tests_and_predicts(kind):
    module, score, words = KINDS[kind]
    lightning("fit", *words, *SHORT)
    (checkpoint,) = RUN.glob("checkpoints/epoch*.ckpt")
    assert yaml.safe_load((RUN / "hparams.yaml").read_text())["model"]
    for command in ("validate", "test", "predict"):
        lightning(command, f"--config={RUN}/config.yaml", f"--ckpt_path={checkpoint}")
    name = f"{'dev' if kind == 'neural' else 'val'}_{score}"
    assert logged(1, name) == pytest.approx(logged(0, name), rel=1e-5)
    assert logged(2, f"test_{score}") != logged(1, name)
    assert len(pl.read_csv("lightning_logs/version_3/predictions.csv")) >= 1
    loaded, saved = module.load_from_checkpoint(checkpoint), th.load(RUN / "model.safetensors")
    assert type(loaded.model) is type(saved)
    if kind == "neural":
        best = module.load_from_checkpoint(RUN / "checkpoints/best.ckpt")
        assert_close(best.model.state_dict(), saved.state_dict())


@pytest.mark.parametrize(
    "words",
    [
        [*LOG, "kernel.components=1,2"],
        [*LOG, *NEURAL, "trainer.learning_rate=1e-5,0.03"],
        ["data=counts", "data.path=n.csv", "counting=poisson,negative_binomial"],
        ["model=conversion", "data.path=clicks.csv", "data.bits=8", "kernel=exponential,gamma"],
    ],
    ids=list(KINDS),
)
def test_a_search_names_the_run_with_the_best_held_out_score(words):
    assert main([*SWEEP, "sweep=optuna", "hydra.sweeper.n_trials=3", *words]) == 0
    scores = pl.read_csv("sweep/runs.csv")["held_out"]
    found = yaml.safe_load(Path("sweep/optimization_results.yaml").read_text())
    assert found["best_value"] == scores.min() < scores.max()
    assert main(["fit", "--config-dir=sweep", "--config-name=best", "out=again"]) == 0
    assert summary("again")["held_out"] == pytest.approx(scores.min())


@pytest.mark.parametrize("kind", KINDS)
def test_the_likelihood_trains_a_network_in_front_of_it(kind):
    network, events = torch.nn.Linear(1, 2), TRUTH.simulate(20, sequences=3)
    rates, clicks = network(torch.ones(3, 1)).exp(), scenarios.campaign(50, 0)
    counted = th.Hawkes(2, None, 2.0, 0.2, counting=th.counting.Poisson())
    batch = th.nn.collate(events)
    value = {
        "classical": lambda: TRUTH(events, baseline=rates),
        "neural": lambda: th.nn.HawkesHead(2, 2)(network(batch.times.float()[..., None]), *batch),
        "counts": lambda: counted(counted.simulate_counts(9, sequences=3), baseline=rates),
        "conversions": lambda: clicks(
            clicks.simulate(1, 0, scenarios.CAMPAIGN_FEATURES), decay=rates.sum()
        ),
    }[kind]()
    assert torch.autograd.grad(value, network.bias)[0].all()


def test_an_encoder_and_data_of_ones_own(capsys):
    own = ["--model=SequenceModule", "--model.encoder=tests.own_encoder.Lstm"]
    lightning("fit", *own, "--data=tests.own_encoder.Simulated", "--optimizer=SGD", *SHORT)
    (checkpoint,) = RUN.glob("checkpoints/epoch*.ckpt")
    with pytest.raises(ValueError, match="pass it as encoder="):
        SequenceModule.load_from_checkpoint(checkpoint)
    module = SequenceModule.load_from_checkpoint(checkpoint, encoder=Lstm(3))
    assert (module.learning_rate, module.model.head.hidden_size) == (0.01, 6)
    again = [f"--config={RUN}/config.yaml", "--model.next_events=4"]
    lightning("predict", *again, f"--ckpt_path={checkpoint}")
    lightning("test", *again, f"--model.start_from={RUN}")
    table = pl.read_csv("lightning_logs/version_1/predictions.csv")
    assert table["step"].to_list() == [1, 2, 3, 4] * 8
    assert (table["low"] > 10).all()
    expected = summary(RUN)["test"]["log_likelihood_per_event"]
    assert logged(2, "test_log_likelihood") == pytest.approx(expected, rel=1e-5)

    words = [*NEURAL, *LOG, "encoder._target_=tests.own_encoder.Lstm", "report=false"]
    assert main(["fit", *words, "out=run"]) == 0
    ahead = ["forecast", "run=run", "horizon=1", "sequence=0", "samples=9", "out=ahead"]
    assert main(ahead) == 1
    assert "imports=tests.own_encoder" in capsys.readouterr().err
    assert main([*ahead, "imports=tests.own_encoder"]) == 0


def test_a_model_of_ones_own():
    th.write_table(th.event_table(th.Hawkes(1).simulate(100)), "one.csv")
    words = ["--model=FitModule", "--model.model=tests.own_model.Renewal"]
    lightning("fit", *words, "--data.path=one.csv", "--data.start=0", "--data.test=0.2")
    (checkpoint,) = RUN.glob("checkpoints/epoch*.ckpt")
    lightning("test", f"--config={RUN}/config.yaml", f"--ckpt_path={checkpoint}")
    expected = th.held_out_likelihood(Renewal(), th.read_events("one.csv", start=0))
    assert logged(1, "test_nll") == pytest.approx(-expected)


def test_a_checkpoint_knows_its_model_and_other_data_are_scored_whole():
    lightning("fit", "--model=SequenceModule", "--model.encoder=StateSpace", *TABLE, *SHORT)
    (checkpoint,) = RUN.glob("checkpoints/epoch*.ckpt")
    th.write_table(th.event_table(TRUTH.simulate(20, 1, sequences=9)), "log.csv")
    lightning("test", *TABLE, f"--ckpt_path={checkpoint}")
    events = th.read_events("log.csv", type="type", sequence="sequence", end=20)
    scores = SequenceModule.load_from_checkpoint(checkpoint).model.evaluate(events)
    assert logged(1, "test_log_likelihood") == pytest.approx(scores["log_likelihood_per_event"])


@pytest.mark.parametrize("other", ["--data.validation=0.3", "--data.seed=1"])
def test_a_test_never_takes_in_training_events_nor_a_fit_a_users_checkpoint(other, capsys):
    own = ["--trainer.callbacks+=ModelCheckpoint", "--trainer.callbacks.filename=best"]
    own += ["--trainer.callbacks.monitor=dev_log_likelihood"]  # whose lowest is the first epoch's
    lightning("fit", "--model=SequenceModule", *TABLE, other, *own, *SHORT)
    assert torch.load(checkpoint := RUN / "checkpoints/best.ckpt")["epoch"] == 0
    assert main(["lightning", "test", *TABLE, f"--ckpt_path={checkpoint}"]) == 1
    assert "another split" in capsys.readouterr().err


def test_one_long_sequence_trains_in_chunks_under_both_command_lines():
    th.write_table(th.event_table(TRUTH.simulate(3000)), "long.csv")
    words = ["--model=SequenceModule", "--data.path=long.csv", "--data.type=type"]
    lightning("fit", *words, "--data.batch_size=4", *SHORT)
    keys = ["data.path=long.csv", "data.type=type", "trainer.batch_size=4", "trainer.max_epochs=2"]
    assert main(["fit", "experiment=state_space", *keys, "trainer.chunk=32", "out=run"]) == 0
    for folder, chunk in ((RUN, 64), ("run", 32)):
        steps = pl.read_csv(Path(folder, "metrics.csv"))["step"].max()
        assert steps == pytest.approx(2 * summary(folder)["num_events"] / 4 / chunk, abs=3)
        assert summary(folder)["test"]["log_likelihood_per_event"] > -1.02
    assert main(["forecast", "run=run", "horizon=2", "samples=20", "out=ahead"]) == 0


@pytest.mark.parametrize("kind", ["classical", "neural"])
def test_a_trial_run_writes_nothing_and_no_run_replaces_another(kind, capsys):
    Path("model.safetensors").write_text("mine")
    before = sorted(Path().rglob("*"))
    lightning("fit", *KINDS[kind][2], "--trainer.fast_dev_run=true")
    assert main(["lightning", "fit", *KINDS[kind][2], "--trainer.logger=false"]) == 1
    assert "holds an earlier model.safetensors" in capsys.readouterr().err
    assert (sorted(Path().rglob("*")), Path("model.safetensors").read_text()) == (before, "mine")


@pytest.mark.parametrize(("kind", "scheme"), [("classical", "memory"), ("neural", "file")])
def test_folders_and_checkpoints_at_urls(kind, scheme, tmp_path):
    root, before = f"{scheme}://{tmp_path}/far", {*Path().iterdir(), Path("far")}
    folder = root.removeprefix("file://")
    keep = {"class_path": "ModelCheckpoint", "init_args": {"dirpath": folder, "save_last": True}}
    words = [*KINDS[kind][2], f"--trainer.default_root_dir={root}", f"--trainer.callbacks=[{keep}]"]
    last = "last" if scheme == "file" else f"{root}/last.ckpt"  # Lightning seeks it on disks only
    lightning("fit", *words, *SHORT)
    lightning("fit", *words, "--trainer.max_epochs=3", f"--ckpt_path={last}")
    lightning("predict", *words, f"--ckpt_path={root}/last.ckpt")
    lightning("test", *words, f"--ckpt_path={last}")
    system, logs = fsspec.filesystem(scheme), f"{root}/lightning_logs"
    assert pl.read_csv(system.cat_file(f"{logs}/version_1/metrics.csv"))["epoch"].min() == 2
    for name in ("0/model.safetensors", "0/config.yaml", "0/hparams.yaml", "2/predictions.csv"):
        assert system.exists(f"{logs}/version_{name}")
    assert set(Path().iterdir()) <= before


@pytest.mark.parametrize("loss", ["StratifiedLSE", "StratifiedNLL"])
def test_seed_everything_changes_the_draws(loss):
    for seed in (1, 2, 1):
        lightning("fit", *CLASSICAL, f"--model.loss={loss}", *SHORT, f"--seed_everything={seed}")
    first, second, third = (logged(n, "loss") for n in range(3))
    assert first == third != second


def test_all_runs_share_one_split_and_seeds_are_averaged(capsys):
    assert main([*SWEEP, *LOG, "held_out=0.2", "kernel.components=1,2", "seed=0,1,2"]) == 0
    scores = pl.read_csv("sweep/runs.csv")["held_out"].to_numpy().reshape(2, 3)
    assert scores.std(1).max() < 1e-9
    assert f": {scores.mean(1).min():.8g}. Its config" in capsys.readouterr().out

    search = ["sweep=optuna", "hydra.sweeper.n_trials=2", "trainer.weight_decay=interval(0.1,1)"]
    assert main([*SWEEP[:3], "out=neural", *LOG, *NEURAL, *search, "seed=0,1"]) == 0
    scores = pl.read_csv("neural/runs.csv")["held_out"].to_numpy().reshape(2, 2)
    found = yaml.safe_load(Path("neural/optimization_results.yaml").read_text())
    assert scores.std(1).min() > 0
    assert found["best_value"] == pytest.approx(scores.mean(1).min())
    assert summary("neural/0/seed_1")["held_out_of"] == summary("sweep/0")["held_out_of"]


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        (
            [
                *LOG,
                "sweep=optuna",
                "held_out=null",
                "hydra.sweeper.n_trials=2",
                "kernel=gamma,exponential",
            ],
            "held_out=0.2",
        ),
        (["model=conversion", "data.path=clicks.csv", "data.bits=8,9"], "held_out=0.2"),
        (
            [*LOG, "sweep=optuna", "hydra.sweeper.n_trials=2", "kernel.decay=-1,-2"],
            "No run has a score",
        ),
    ],
)
def test_a_sweep_with_no_objective_fails_and_says_why(words, reason, capsys):
    assert main([*SWEEP, *words]) == 1
    assert reason in capsys.readouterr().err
    assert not [*Path("sweep").glob("best.yaml"), *Path("sweep").glob("optimization_*")]


@pytest.mark.parametrize(
    "words", [NEURAL, ["trainer=lightning", "trainer.max_epochs=2", "loss.samples=64"]]
)
@pytest.mark.usefixtures("usual_handlers")
def test_a_search_that_was_stopped_resumes_from_its_storage(words):
    import optuna

    search = ["sweep=optuna", "hydra.sweeper.storage=sqlite:///o.db", *LOG, *words]
    search += ["trainer.learning_rate=tag(log,interval(1e-3,0.1))"]
    search += ["+trainer.callbacks=[{_target_:tests.own_encoder.Interrupt,folder:1}]"]
    assert main([*SWEEP, *search, "hydra.sweeper.n_trials=3"]) == 130
    stamp = Path("sweep/0/model.safetensors").stat().st_mtime_ns
    assert not Path("sweep/1/model.safetensors").exists()
    for count in (3, 3, 4):
        assert main([*SWEEP, *search, f"hydra.sweeper.n_trials={count}"]) == 0
        table, trials = (
            pl.read_csv("sweep/runs.csv"),
            optuna.load_study("torchhawkes", "sqlite:///o.db").trials,
        )
        assert table["held_out"].to_list() == [own.value for own in trials if own.value]
        assert table["settings"].n_unique() == count
    assert Path("sweep/0/model.safetensors").stat().st_mtime_ns == stamp


@pytest.mark.parametrize(
    "words",
    [
        NEURAL,
        ["trainer=lightning", "loss=nll", "trainer.max_epochs=1", "trainer.steps_per_epoch=3"],
    ],
)
def test_ddp_runs_inside_a_sweep(words):
    ranks = ["trainer.accelerator=cpu", "trainer.devices=2", "held_out=0.1", "seed=0,1"]
    command = [sys.executable, "-m", "torchhawkes", *SWEEP, *LOG, *words, *ranks]
    loopback = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1"}
    run = subprocess.run(command, capture_output=True, text=True, env=loopback, timeout=300)
    assert run.returncode == 0, run.stderr
    scores = pl.read_csv("sweep/runs.csv")["held_out"]
    assert scores.is_finite().to_list() == [True, True]
    if words is NEURAL:  # three dev sequences on two ranks
        best = pl.read_csv("sweep/1/metrics.csv")["dev_log_likelihood"].max()
        assert best == pytest.approx(-scores[1], rel=1e-5)


@pytest.mark.parametrize(
    "words", [NEURAL, ["trainer=lightning", "trainer.max_epochs=2", "trainer.steps_per_epoch=2"]]
)
def test_hydra_builds_loggers_and_callbacks(words):
    logger = "+trainer.logger={_target_:lightning.pytorch.loggers.CSVLogger,save_dir:logs}"
    keep = (
        "+trainer.callbacks=[{_target_:lightning.pytorch.callbacks.ModelCheckpoint,dirpath:kept}]"
    )
    assert main(["fit", *LOG, *words, logger, keep, "report=false", "out=run"]) == 0
    assert pl.read_csv("logs/lightning_logs/version_0/metrics.csv")["loss"].count() == 2
    assert "learning_rate" in Path("logs/lightning_logs/version_0/hparams.yaml").read_text()
    assert list(Path("kept").glob("*.ckpt"))


def test_hydras_own_folders():
    assert main(["fit", *LOG, "hydra.job.chdir=true", "report=false", "out=run"]) == 0
    assert main(["simulate", "run=run", "end=5", "hydra.job.chdir=true", "out=drawn"]) == 0
    Path("logs").mkdir()
    Path("log.csv").rename("logs/log.csv")
    named = ["hydra.sweep.subdir=${hydra.job.override_dirname}", "hydra.job.chdir=true"]
    assert main([*SWEEP, "data.path=logs/log.csv", *LOG[1:], "kernel.components=1,2", *named]) == 0
    assert pl.read_csv("sweep/runs.csv")["bic"].count() == 2
    assert main(["fit", "--config-dir=sweep", "--config-name=best", "out=again"]) == 0
    assert_close(*(th.load(f"{own}/model.safetensors").baseline.rate for own in ("run", "again")))
