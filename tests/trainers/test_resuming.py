"""A fit that is stopped and resumed ends exactly where an unbroken one does."""

import contextlib
import os
import shutil
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchhawkes as th
from tests.examples import TWO_TYPES, estimates
from torchhawkes import files, kernels, trainers
from torchhawkes.losses import StratifiedLSE
from torchhawkes.studies.censoring import censor
from torchhawkes.trainers import checkpoint
from torchhawkes.trainers.objective import Objective

STORED = Path(__file__).parents[1] / "stored"
pytestmark = pytest.mark.filterwarnings("ignore::torchhawkes.trainers.ConvergenceWarning")


def events():
    return TWO_TYPES.simulate(100, sequences=6)


def pieces():
    return th.Store.of(TWO_TYPES.simulate(600), 200)


def clicks():
    truth = th.Conversions(th.Hawkes(1, kernels.Exponential(5.0), 20.0, 0.5), 0.3, 2.0, bits=8)
    truth.set_effects("ad", ["a", "b"], [[-0.8, 1.0], [0.8, -1.0]])
    return truth.simulate(
        10, features=lambda times, rng: {"ad": rng.choice(["a", "b"], len(times))}
    )


def lightning():
    options = {"steps_per_epoch": 7, "max_epochs": 6, "enable_progress_bar": False}
    return trainers.Lightning(StratifiedLSE(samples=512), **options)


def plain():
    return th.Hawkes(2)


def conversions():
    return th.Conversions(th.Hawkes(1), bits=8)


NUCLEAR = th.penalties.Nuclear(0.01)
CASES = {
    "newton": (plain, events, trainers.Newton(), 2),
    "newton, a delay": (lambda: th.Hawkes(2, kernels.Rayleigh()), events, trainers.Newton(), 4),
    "newton, a store": (plain, pieces, trainers.Newton(), 2),
    "lbfgs": (plain, events, trainers.LBFGS(), 12),
    "lbfgs, a delay": (
        lambda: th.Hawkes(2, kernels.DelayedExponential()),
        events,
        trainers.LBFGS(),
        20,
    ),
    "lbfgs, a store": (plain, pieces, trainers.LBFGS(), 12),
    "proximal": (plain, events, trainers.Proximal(penalty=NUCLEAR, max_iterations=50), 25),
    "mm": (plain, events, trainers.MM(), 6),
    "mm, nuclear": (plain, events, trainers.MM(30, penalty=NUCLEAR), 6),
    "variational": (
        lambda: th.Hawkes(2, adjacency=th.adjacency.Community(2)),
        events,
        trainers.Variational(40, 1e-12, starts=2),
        3,
    ),
    "mcem": (plain, lambda: censor(events(), 1.0), trainers.MCEM(max_iterations=7), 3),
    "rkhs": (lambda: th.Hawkes(2, kernels.RKHS(3.0)), events, trainers.RKHS(epochs=2), 15),
    "rkhs, a store": (lambda: th.Hawkes(2, kernels.RKHS()), pieces, trainers.RKHS(), 4),
    "dmd": (lambda: th.Hawkes(2, kernels.Exponential(2.0, False)), events, trainers.DMD(), 3),
    "admm": (plain, events, trainers.ADMM(workers=3, max_iterations=8), 4),
    "delayed feedback": (conversions, clicks, trainers.DelayedFeedback(), 4),
    "conversion mm": (conversions, clicks, trainers.ConversionMM(links=False), 4),
    "plain conversion mm": (
        conversions,
        clicks,
        trainers.ConversionMM(1, 6, links=False, accelerate=False),
        2,
    ),
    "lightning": (plain, events, lightning(), 3),
    "lightning, a store": (plain, pieces, lightning(), 3),
}


class Killed(BaseException):
    pass


@contextlib.contextmanager
def killed_in_write(number):
    """The data of that write is on disk, and has not yet taken the place of the last."""
    writes = iter(range(1, 10**6))

    def sync(descriptor):
        if next(writes) == number:
            raise Killed

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Killed):  # noqa: PT012
        patch.setattr(os, "fsync", sync)
        yield


@pytest.mark.parametrize("name", CASES)
def test_it_ends_as_an_unbroken_fit(name, tmp_path, monkeypatch):
    (build, load, trainer, writes), kept = CASES[name], th.Checkpoint(tmp_path / "state", every=0)
    data, written, write = load(), [], files.write_whole
    monkeypatch.setattr(files, "write_whole", lambda *given: written.append(write(*given)))
    unbroken = th.fit(build(), data, trainer, checkpoint=th.Checkpoint(tmp_path / "other", 0))
    assert unbroken.history == th.fit(build(), data, trainer).history
    total, written[:] = len(written), []
    with killed_in_write(writes):
        th.fit(build(), data, trainer, checkpoint=kept)
    resumed = th.fit(build(), data, trainer, checkpoint=kept)
    assert len(written) == total  # so nothing was done twice
    assert (resumed.history, resumed.message) == (unbroken.history, unbroken.message)
    assert_close(resumed.model.state_dict(), unbroken.model.state_dict(), rtol=0, atol=0)


def test_several_rounds_and_no_repeated_pass(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint.Journal, "longest_round", lambda *_: 3)
    passes, evaluate = [], Objective._evaluate
    monkeypatch.setattr(Objective, "_evaluate", lambda *x: passes.append(1) or evaluate(*x))
    unbroken = th.fit(
        plain(), events(), trainers.LBFGS(), checkpoint=th.Checkpoint(tmp_path / "other", 0)
    )
    total, passes[:], kept = len(passes), [], th.Checkpoint(tmp_path / "state", 0)
    with killed_in_write(18):
        th.fit(model := plain(), events(), trainers.LBFGS(), checkpoint=kept)
    assert th.fit(model, events(), trainers.LBFGS(), checkpoint=kept).history == unbroken.history
    assert len(passes) == total + 1


@pytest.mark.parametrize("trainer", [trainers.MM(), lightning()], ids=["mm", "lightning"])
def test_another_fit_s_checkpoint_is_refused_and_kept(trainer, tmp_path):
    def build(decay=2.0):
        return th.Hawkes(2, kernels.Exponential(decay, learn=False))

    kept = th.Checkpoint(path := tmp_path / "state", 0)
    th.fit(build(), events(), trainer, checkpoint=kept)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="for the data"):
        th.fit(build(), events().window(0, 50), trainer, checkpoint=kept)
    with pytest.raises(ValueError, match=r"kernel\.decay"):
        th.fit(build(3.0), events(), trainer, checkpoint=kept)
    with pytest.raises(ValueError, match=r"another fit|not this trainer's"):
        th.fit(build(), events(), checkpoint=kept)
    assert path.read_bytes() == before


@pytest.mark.parametrize("version", [1, 2])
def test_each_version_resumes(version, tmp_path):
    data = th.Events(torch.arange(40.0).sin().abs().pow(3).cumsum(0))
    path = shutil.copy(STORED / f"state-v{version}.safetensors", tmp_path / "state")
    saved = checkpoint.unpack(path.read_bytes())["state"]["history"]
    result = th.fit(th.Hawkes(1), data, trainers.MM(), checkpoint=path)
    assert result.converged
    assert result.history[: len(saved)] == saved


def test_the_default_trainer_is_the_one_that_began_the_fit(tmp_path):
    data = th.Events(torch.arange(40.0).sin().abs().pow(3).cumsum(0))
    path = shutil.copy(STORED / "state-v1-lbfgs.safetensors", tmp_path / "state")
    saved = checkpoint.unpack(path.read_bytes())["state"]["history"]
    result = th.fit(th.Hawkes(1), data, checkpoint=path)
    assert result.converged
    assert result.history[: len(saved)] == saved
    assert th.Checkpoint(path).author() == "LBFGS"


def test_a_saved_model_goes_on_with_new_data(tmp_path):
    th.fit(plain(), events()).model.save(tmp_path / "model")
    new = TWO_TYPES.simulate(900, seed=1)
    model = th.load(tmp_path / "model")
    start = th.losses.NLL()(model, new).item()
    result = th.fit(model, new)
    assert result.history[0] == pytest.approx(start)
    assert_close(estimates(model), estimates(th.fit(plain(), new).model), rtol=0, atol=1e-5)
