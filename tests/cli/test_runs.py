"""Runs that are interrupted, share a folder, fill the disk or write to a log."""

import contextlib
import errno
import json
import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchhawkes as th
from tests.examples import TWO_TYPES
from tests.processes import wait_for
from tests.trainers.test_resuming import signal_at, usual_handlers  # noqa: F401
from torchhawkes.cli import folders, main, results
from torchhawkes.runtime import progress
from torchhawkes.trainers.lightning.module import HawkesModule
from torchhawkes.trainers.lightning.neural import SequenceModule

EXAMPLE = Path(__file__).parents[2] / "configs" / "lightning" / "example.yaml"
FIT = ["fit", "data.simulate.end=300", "report=false"]
LIGHTNING = [
    "trainer=lightning",
    "trainer.steps_per_epoch=30",
    "trainer.max_epochs=4",
    "loss.samples=512",
]
pytestmark = pytest.mark.filterwarnings("ignore::torchhawkes.trainers.ConvergenceWarning")


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_same(one, other):
    models = (th.load(Path(own, "model.safetensors")).state_dict() for own in (one, other))
    assert_close(*models, rtol=0, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "module", "step", "number"),
    [
        ([*LIGHTNING, "trainer.learning_rate=0.05"], HawkesModule, 40, signal.SIGTERM),
        (
            ["experiment=gru", "data.simulate.sequences=20", "trainer.max_epochs=4"],
            SequenceModule,
            2,
            signal.SIGINT,
        ),
    ],
    ids=["lightning", "neural"],
)
@pytest.mark.usefixtures("usual_handlers")
def test_the_same_command_goes_on_after_a_signal(keys, module, step, number, monkeypatch):
    keys = ["fit", "report=false", "data.simulate.end=30", *keys]
    assert main([*keys, "out=whole"]) == 0
    signal_at(monkeypatch, module, "training_step", step, number)
    assert main([*keys, "out=run"]) == 128 + number
    assert Path("run/checkpoints/last.ckpt").exists()
    assert main([*keys, "out=run", "seed=1"]) == 1
    assert main([*keys, "out=run"]) == 0
    assert_same("run", "whole")
    assert Path("run/metrics.csv").read_text() == Path("whole/metrics.csv").read_text()


@pytest.mark.slow
@pytest.mark.usefixtures("usual_handlers")
def test_lightning_s_own_command_goes_on_after_a_signal(monkeypatch):
    words = [
        "lightning",
        "fit",
        f"--config={EXAMPLE}",
        "--data.simulate_end=300",
        "--trainer.max_epochs=3",
    ]
    words += ["--data.steps_per_epoch=30", "--model.learning_rate=0.05"]
    assert main([*words, "--trainer.default_root_dir=whole"]) == 0
    signal_at(monkeypatch, HawkesModule, "training_step", 40, signal.SIGTERM)
    assert main(words) == 143
    (kept,) = Path("runs").glob("interrupted-*.ckpt")
    assert torch.load(kept)["global_step"] >= 40
    assert main(words) == 0
    assert_same("runs/lightning_logs/version_1", "whole/lightning_logs/version_0")
    assert not kept.exists()


@pytest.mark.slow
@pytest.mark.parametrize("keys", [["trainer=mm"], LIGHTNING], ids=["mm", "lightning"])
def test_a_kill_during_the_report_loses_nothing(keys, monkeypatch):
    assert main([*FIT, *keys, "out=whole"]) == 0
    with monkeypatch.context() as patch:
        patch.setattr(results, "edge_list", lambda *_, **__: sys.exit(9))
        with pytest.raises(SystemExit):
            main([*FIT, *keys, "out=run"])
    assert main([*FIT, *keys, "out=run", "seed=1"]) == 1
    assert main([*FIT, *keys, "out=run"]) == 0
    assert json.loads(Path("run/summary.json").read_text())["passes"] == 0
    assert_same("run", "whole")
    assert main([*FIT, *keys, "out=run"]) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [["trainer=mm", "checkpoint_every=0"], LIGHTNING], ids=["mm", "lightning"]
)
def test_a_full_disk_loses_nothing(keys, monkeypatch, capsys):
    assert main([*FIT, *keys, "out=whole"]) == 0
    room = iter(range(6))

    def sync(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync)
        assert main([*FIT, *keys, "out=run"]) == 1
    assert "Free some space" in capsys.readouterr().err
    assert any(Path("run/checkpoints").iterdir())
    assert main([*FIT, *keys, "out=run"]) == 0
    assert_same("run", "whole")


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [["out=run/0", "trainer=mm"], ["-m", "out=run", "trainer=mm,lbfgs"]]
)
def test_a_folder_has_one_fit_at_a_time(keys, capsys):
    Path("run/0").mkdir(parents=True)
    with folders.owned(Path("run/0")):
        assert main([*FIT, *keys]) == 1
        assert [own.name for own in Path("run/0").iterdir()] == [".lock"]
    assert "Another run is using" in capsys.readouterr().err
    Path("run/0/.lock").touch()  # as a dead one leaves it
    assert main([*FIT, *keys]) == 0


@pytest.mark.parametrize("name", ["2024_01", "007", "1e3", "true", "a b,(c)"])
def test_names_stay_as_typed(name):
    Path(f"{name}0").write_text("2024_01\n1\n2\n4\n5\n9\n")
    keys = [f"data.path={name}0", "data.time=2024_01", "data.header=true", "report=false"]
    assert main(["fit", *keys, f"out={name}"]) == 0
    assert Path(name, "model.safetensors").exists()


def test_a_config_that_names_a_moved_module_still_runs():
    keys = ["data=five_types", "data.simulate.end=100", "trainer=mm", "report=false"]
    assert main(["fit", *keys, "out=run"]) == 0
    saved = Path("run/config.yaml")
    assert ".studies.scenarios." in saved.read_text()
    saved.write_text(saved.read_text().replace(".studies.scenarios.", ".analysis.scenarios."))
    assert main(["fit", "--config-dir=run", "--config-name=config", "out=again"]) == 0
    assert_same("run", "again")


def test_out_holds_with_a_config_of_one_s_own():
    assert main([*FIT, "trainer=mm", "out=run"]) == 0
    assert main(["fit", "--config-dir", "run", "out=again", "--config-name=config", "seed=0"]) == 0
    assert_same("run", "again")
    assert {own.name for own in Path().iterdir()} == {"run", "again"}


@pytest.mark.parametrize(
    "keys", [["trainer=mm"], [*LIGHTNING, "trainer.steps_per_epoch=2"]], ids=["mm", "lightning"]
)
def test_a_log_gets_plain_lines(keys, monkeypatch, capsys):
    lines = progress._lines()
    monkeypatch.setattr(lines, "due", 0)
    monkeypatch.setattr(lines, "refresh", lambda self, **_: self.display())
    monkeypatch.setattr(lines, "update", lambda self, *_: self.display())
    assert main([*FIT, *keys, "out=run"]) == 0
    captured = capsys.readouterr()
    assert 1 <= (captured.out + captured.err).count("loss=") < 20
    assert "\r" not in captured.out + captured.err


def test_a_signal_within_compiled_code_gives_no_traceback(monkeypatch, capsys):
    def as_numba_does(*arguments):
        raise SystemError("returned a result with an exception set") from KeyboardInterrupt()

    monkeypatch.setattr(th, "fit", as_numba_does)
    assert main([*FIT, "trainer=mm"]) == 130
    assert capsys.readouterr().err == "interrupted\n"


def test_apple_s_gpu_is_refused_in_one_line(capsys):
    assert main([*FIT, "trainer=mm", "device=mps"]) == 1
    assert "no float64" in capsys.readouterr().err
    with pytest.raises(ValueError, match="no float64"):
        TWO_TYPES.simulate(10).to("mps")


def killed_again_and_again(keys, seed, longest=1.0):
    """Signals at random moments after a checkpoint is there, until the command ends by itself."""
    rng, statuses = random.Random(seed), []
    command = [sys.executable, "-m", "torchhawkes", "fit", *keys, "checkpoint_every=0", "out=run"]
    default = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    while True:
        Path("run/.lock").unlink(missing_ok=True)
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        process = subprocess.Popen(command, preexec_fn=default, **pipes)
        before = {own: own.stat().st_mtime_ns for own in Path("run").glob("checkpoints/[ls]*")}
        wait_for(Path("run/.lock"), process)
        while process.poll() is None and before == _stamps():
            time.sleep(0.01)
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(rng.uniform(0, longest))
        process.send_signal(
            number := [signal.SIGKILL, signal.SIGTERM, signal.SIGINT][(seed + len(statuses)) % 3]
        )
        errors = process.communicate()[1]
        assert "Traceback" not in errors, errors
        if Path("run/summary.json").exists() and not Path("run", folders.UNFINISHED).exists():
            return statuses
        assert process.returncode == (-number if number == signal.SIGKILL else 128 + number), errors
        statuses.append(process.returncode)
        longest *= 1.3 if len(statuses) < 3 else 10  # once each signal has come


def _stamps():
    return {
        own: own.stat().st_mtime_ns for own in Path("run").glob("checkpoints/[ls]*") if own.exists()
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        ["trainer=mcem", "censor.width=1.0", "data.simulate.end=5000"],
        [
            "data.simulate.end=2000",
            "trainer=lightning",
            "trainer.max_epochs=8",
            "trainer.learning_rate=0.05",
        ],
    ],
    ids=["mcem", "lightning"],
)
def test_kills_at_random_moments(keys):
    assert main(["fit", *keys, "report=false", "out=whole"]) == 0
    assert killed_again_and_again([*keys, "report=false"], seed=0, longest=0.3)
    assert_same("run", "whole")
