"""A fit that is stopped and resumed ends exactly where an unbroken one does."""

import contextlib
import functools
import itertools
import os
import shutil
import signal
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchhawkes as th
from tests.examples import TWO_TYPES, estimates
from torchhawkes import kernels, trainers
from torchhawkes.losses import StratifiedLSE
from torchhawkes.runtime import files, signals
from torchhawkes.studies.censoring import censor
from torchhawkes.trainers import checkpoint, fingerprints
from torchhawkes.trainers.lightning import callbacks
from torchhawkes.trainers.lightning.module import HawkesModule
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
    return trainers.Lightning(StratifiedLSE(samples=512), 0.05, **options)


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


@pytest.mark.slow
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


ONE_SHOT = {
    "qp": (lambda: th.Hawkes(2, kernels.Exponential(2.0, False)), events, trainers.QP(), 1),
    "wiener-hopf": (
        lambda: th.Hawkes(2, kernels.Histogram(window=2)),
        events,
        trainers.WienerHopf(),
        1,
    ),
}
ENDINGS = {signal.SIGTERM: signals.Terminated, signal.SIGINT: KeyboardInterrupt}


def signal_at(monkeypatch, owner, method, call, number):
    calls, own = itertools.count(1), getattr(owner, method)

    @functools.wraps(own)
    def signalling(*arguments, **options):
        if next(calls) == call:
            signal.raise_signal(number)
        return own(*arguments, **options)

    monkeypatch.setattr(owner, method, signalling)


@pytest.fixture
def usual_handlers():
    """A shell that starts the tests in the background makes them ignore SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


@pytest.mark.slow
@pytest.mark.parametrize(("name", "number"), list(zip(CASES | ONE_SHOT, itertools.cycle(ENDINGS))))
def test_a_signal_leaves_a_checkpoint(name, number, tmp_path, monkeypatch, usual_handlers):
    (build, load, trainer, _), kept = (
        (CASES | ONE_SHOT)[name],
        th.Checkpoint(tmp_path / "state", 1e9),
    )
    unbroken = th.fit(build(), data := load(), trainer)
    place = (
        (HawkesModule, "training_step", 10) if "lightning" in name else (fingerprints, "of_data", 1)
    )
    signal_at(monkeypatch, *place, number)
    with pytest.raises(ENDINGS[number]):
        th.fit(build(), data, trainer, checkpoint=kept)
    assert [own.name for own in tmp_path.iterdir()] == ["state"]
    resumed = th.fit(build(), data, trainer, checkpoint=kept)
    assert (resumed.history, resumed.message) == (unbroken.history, unbroken.message)
    assert_close(resumed.model.state_dict(), unbroken.model.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("load", [events, pieces])
@pytest.mark.parametrize(
    ("rate", "step"), [(0.05, 3), (0.05, 28), (0.05, 31), (None, 3), (None, 4)]
)
def test_lightning_goes_on_from_within_an_epoch(
    load, rate, step, tmp_path, monkeypatch, usual_handlers
):
    def fit(folder):
        trainer = lightning()
        trainer.learning_rate = rate
        trainer.options["default_root_dir"] = tmp_path / folder
        result = th.fit(plain(), load(), trainer, checkpoint=tmp_path / folder / "state")
        return (
            result.history,
            result.model.state_dict(),
            (tmp_path / folder / "metrics.csv").read_text(),
        )

    unbroken = fit("unbroken")
    monkeypatch.setattr(callbacks, "GRACE", 0)
    signal_at(monkeypatch, HawkesModule, "training_step", step, signal.SIGTERM)
    with pytest.raises(SystemExit, match="143"):
        fit("broken")
    assert torch.load(tmp_path / "broken" / "state")["global_step"] == step
    resumed = fit("broken")
    assert_close(resumed[:2], unbroken[:2], rtol=0, atol=0)
    assert resumed[2] == unbroken[2]


def test_a_finished_fit_is_not_done_again_unless_its_limits_change(tmp_path):
    first = th.fit(plain(), events(), trainers.MM(3), checkpoint=(path := tmp_path / "state"))
    again = th.fit(plain(), events(), trainers.MM(3), checkpoint=path)
    assert (again.history, again.status, again.passes) == (first.history, first.status, 0)
    assert th.fit(plain(), events(), trainers.MM(), checkpoint=path).converged


def test_a_checkpoint_has_one_fit_at_a_time(tmp_path):
    kept = th.Checkpoint(tmp_path / "state")
    with kept.owned(), pytest.raises(ValueError, match="Another fit is using"):
        th.fit(plain(), events(), checkpoint=kept)
    assert th.fit(plain(), events(), checkpoint=kept).converged


def marked(data, size=1.0):
    return data.replace(marks={"size": size * data.times.sin()})


def one_time_moved(data):
    return data.replace(times=torch.cat([data.times[:1] - 1e-9, data.times[1:]]))


def two_types_swapped(data):
    first, types = int(data.types.diff().nonzero()[0]), data.types.clone()
    types[first : first + 2] = types[first : first + 2].flip(0)
    return data.replace(types=types)


@pytest.mark.parametrize(
    "trainer", [trainers.LBFGS(max_iterations=2), lightning()], ids=["lbfgs", "lightning"]
)
@pytest.mark.parametrize("hold", [lambda own: own, th.Store.of], ids=["events", "store"])
def test_the_fingerprint_covers_all_the_data(trainer, hold, tmp_path):
    th.fit(
        plain(), hold(data := marked(events())), trainer, checkpoint=(path := tmp_path / "state")
    )
    for other in (marked(data, 2.0), one_time_moved(data), two_types_swapped(data)):
        with pytest.raises(ValueError, match="for the data"):
            th.fit(plain(), hold(other), trainer, checkpoint=path)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"loss": th.losses.NLL()}, "another fit.*(loss|kind)"),
        ({"loss": StratifiedLSE(samples=256)}, "samples"),
        ({"penalty": th.penalties.L1(0.1)}, "penalty"),
        ({"learning_rate": 0.01}, "learning_rate"),
    ],
)
def test_the_fingerprint_covers_lightning_s_settings(change, cause, tmp_path):
    th.fit(plain(), events(), trainer := lightning(), checkpoint=(path := tmp_path / "state"))
    vars(trainer).update(change)
    with pytest.raises(ValueError, match=cause):
        th.fit(plain(), events(), trainer, checkpoint=path)


def test_resume_refuses_another_kernel_setting(tmp_path):
    th.fit(
        th.Hawkes(2, kernels.Histogram(window=2)), events(), lightning(), checkpoint=tmp_path / "a"
    )
    with pytest.raises(ValueError, match=r"kernel\.edges"):
        th.fit(
            th.Hawkes(2, kernels.Histogram(window=3)),
            events(),
            trainers.Lightning(resume=tmp_path / "a"),
        )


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
