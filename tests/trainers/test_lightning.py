import math
import pickle
from pathlib import Path

import lightning
import polars as pl
import pytest
import torch
from torch.testing import assert_close

import torchhawkes as th
from tests import left_open
from torchhawkes.core.parameters import quantities
from torchhawkes.kernels import Exponential, Gaussian
from torchhawkes.losses import LSE, NLL, StratifiedLSE, StratifiedNLL
from torchhawkes.trainers import LBFGS, ConvergenceWarning, Lightning
from torchhawkes.trainers.lightning.checkpoints import KEY, load_checkpoint
from torchhawkes.trainers.lightning.data import HawkesDataModule
from torchhawkes.trainers.lightning.module import HawkesModule
from torchhawkes.trainers.lightning.schedule import Schedule

STORED = Path(__file__).parents[1] / "stored"
QUICK = {"halvings": 1, "steps_per_epoch": 10, "enable_progress_bar": False}
TRUTH = th.Hawkes(1, Exponential(2.0), 1, 0.5)
EXP2D = th.Hawkes(2, Exponential([[1, 1.5], [2, 1.3]]), [1.5, 1], [[0.2, 0.6], [0.7, 0.1]])


def estimates(model):
    return torch.cat([part().detach().flatten() for part in quantities(model).values()])


@pytest.mark.slow
def test_exp2d_from_the_default_start():
    model, events = th.Hawkes(2, Exponential(per_pair=True)), EXP2D.simulate(1e5)
    assert th.fit(model, events, Lightning()).converged
    best = th.fit(th.Hawkes(2, Exponential(per_pair=True)), events, LBFGS(LSE())).model
    assert_close(best.baseline.rate, EXP2D.baseline.rate, rtol=0.06, atol=0)
    assert_close(best.branching_matrix(), EXP2D.branching_matrix(), rtol=0, atol=0.02)
    # The weakest edge's decay is known only to about 10%, even to the exact LSE.
    allowed = torch.tensor([[0.15, 0.05], [0.05, 0.35]])[..., None]
    assert ((best.kernel.decay / EXP2D.kernel.decay - 1).abs() < allowed).all()
    # Over the sampler's seeds, the loss ends up to 0.003 above its minimum, and the parameters
    # have these standard deviations.
    assert LSE()(model, events) - LSE()(best, events) < 0.006
    assert_close(model.baseline.rate, best.baseline.rate, rtol=0, atol=4 * 0.02)
    assert_close(model.branching_matrix(), best.branching_matrix(), rtol=0, atol=4 * 0.015)
    spread = torch.tensor([[0.1, 0.05], [0.03, 0.17]])[..., None]
    assert ((model.kernel.decay - best.kernel.decay).abs() < 4 * spread).all()


@pytest.mark.slow
def test_rounding_errors_do_not_grow_into_other_draws():
    """Other thread counts and processors differ in the last digits, as these two starts do."""
    events, fits = EXP2D.simulate(1e4), []
    for baseline in (1.0, 1.0 + 1e-13):
        model = th.Hawkes(2, Exponential(per_pair=True), baseline)
        fits.append(estimates(th.fit(model, events, Lightning(tolerance=1, **QUICK)).model))
    assert_close(*fits, rtol=1e-9, atol=1e-9)


@pytest.mark.slow
def test_minibatches_of_sequences_cover_the_data_and_reach_the_optimum():
    events = TRUTH.simulate(10, sequences=103)
    batches = HawkesDataModule(events, batch_size=20, steps_per_epoch=6).batches(NLL())
    mean = torch.stack([batch.total(TRUTH) for batch in batches]).mean()
    assert_close(mean, -TRUTH(events))
    best = th.fit(th.Hawkes(1), events).model
    trainer = Lightning(NLL(), batch_size=20, steps_per_epoch=30, enable_progress_bar=False)
    assert best(events) - th.fit(th.Hawkes(1), events, trainer).model(events) < 0.05


@pytest.mark.slow
def test_a_baseline_near_zero_does_not_stall_the_likelihood():
    events = th.Hawkes(2, Exponential(2.0), [1, 0.02], [[0, 0], [1.5, 0.3]]).simulate(1000)
    best = th.fit(th.Hawkes(2), events).model
    for start in (None, 0.0):
        trainer = Lightning(NLL(), steps_per_epoch=50, enable_progress_bar=False)
        model = th.fit(th.Hawkes(2, baseline=start), events, trainer).model
        assert best(events) - model(events) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    "loss", [NLL(), StratifiedLSE(samples=1000), StratifiedNLL(samples=99)], ids=str
)
def test_logs_and_a_checkpoint_that_resumes_to_the_same_fit(loss, tmp_path):
    events, options = (
        TRUTH.simulate(20, sequences=10),
        {**QUICK, "batch_size": 3, "learning_rate": 0.05},
    )
    whole = th.fit(th.Hawkes(1), events, Lightning(loss, **options))
    with pytest.warns(ConvergenceWarning):
        cut = th.fit(
            th.Hawkes(1),
            events,
            Lightning(loss, max_epochs=5, default_root_dir=tmp_path, **options),
        )
    assert pl.read_csv(tmp_path / "metrics.csv")["loss"].to_list() == pytest.approx(cut.history)
    path = tmp_path / "checkpoints" / "last.ckpt"
    assert_close(estimates(load_checkpoint(path)), estimates(cut.model), rtol=0.2, atol=0)
    resumed = th.fit(th.Hawkes(1), events, Lightning(loss, resume=path, **options))
    assert resumed.history == pytest.approx(whole.history, rel=1e-12)
    assert_close(estimates(resumed.model), estimates(whole.model), rtol=1e-12, atol=0)


@pytest.mark.slow
def test_checkpoint_version_1_opens_and_resumes():
    path = STORED / "checkpoint-v1.ckpt"
    assert estimates(load_checkpoint(path)).tolist() == pytest.approx(
        [2.7339576, 1.275709, 0.3648334], rel=1e-6
    )
    trainer = Lightning(StratifiedLSE(samples=1000), resume=path, **QUICK)
    result = th.fit(th.Hawkes(1), TRUTH.simulate(200), trainer)
    assert result.converged
    assert result.history[0] == pytest.approx(-4.2433443)
    with pytest.raises(ValueError, match="Build the same model"):
        th.fit(th.Hawkes(1, Gaussian()), TRUTH.simulate(200), trainer)


def test_checkpoint_version_2_opens_and_resumes():
    path = STORED / "checkpoint-v2.ckpt"
    assert load_checkpoint(path).impact.reference == left_open.EVENTS.marks["mag"].min()
    options = {"steps_per_epoch": 3, "max_epochs": 2, "enable_progress_bar": False}
    trainer = Lightning(th.losses.NLL(), resume=path, **options)
    assert len(trainer.run(left_open.build("reference"), left_open.EVENTS).history) == 2


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_checkpoint_is_never_run_and_a_newer_one_is_refused(tmp_path):
    path = tmp_path / "last.ckpt"
    path.write_bytes(pickle.dumps(Touch(tmp_path / "ran")))
    with pytest.raises(ValueError, match="no checkpoint"):
        th.fit(th.Hawkes(1), TRUTH.simulate(20), Lightning(resume=path))
    assert not (tmp_path / "ran").exists()
    torch.save({"torchhawkes": {"version": 4}}, path)
    with pytest.raises(ValueError, match="version 4"):
        load_checkpoint(path)


@pytest.mark.slow
def test_the_modules_work_under_a_plain_lightning_trainer(capsys):
    module = HawkesModule(th.Hawkes(1), StratifiedLSE(samples=1000), halvings=1)
    trainer = lightning.Trainer(max_epochs=99, devices=1, logger=False, enable_checkpointing=False)
    trainer.fit(module, HawkesDataModule(TRUTH.simulate(200), steps_per_epoch=10))
    assert module.result().converged
    assert trainer.current_epoch == len(module.history) < 99
    assert "Epoch" in capsys.readouterr().out


@pytest.mark.slow
def test_steps_on_the_triton_path(use_backend):
    events, found = TRUTH.simulate(20), []
    for backend in ("cpu", "triton"):
        device = use_backend(backend)
        model = th.Hawkes(1, Exponential(1.0)).to(device)
        trainer = Lightning(max_steps=3, accelerator=device.type, enable_progress_bar=False)
        with pytest.warns(ConvergenceWarning):
            th.fit(model, events.to(device), trainer)
        assert model.device.type == device.type
        found.append(estimates(model).cpu())
    assert_close(*found)


def test_a_loss_that_is_not_finite_raises_and_leaves_a_usable_model():
    model = th.Hawkes(1)
    with pytest.raises(ValueError, match="Lower learning_rate"):
        th.fit(model, TRUTH.simulate(50), Lightning(learning_rate=1e4, **QUICK))
    assert estimates(model).isfinite().all()


def test_a_checkpoint_from_a_later_release_is_named():
    with pytest.raises(ValueError, match=r"^The checkpoint has format version 99.*Upgrade"):
        HawkesModule(th.Hawkes(1)).on_load_checkpoint({KEY: {"version": 99}})


def test_one_drifting_entry_among_many_holds_the_schedule():
    schedule, moved = Schedule(0.1, halvings=1, tolerance=1), torch.zeros(2500)
    moved[0] = 0.1 * 100
    for means in (torch.zeros(2500), moved):
        schedule.observe([means], 100, 0)
    assert (schedule.learning_rate, math.floor(schedule.drift)) == (0.1, 2)
    schedule.observe([moved], 100, 0)
    assert schedule.learning_rate == 0.05


def test_noise_keeps_the_step_size_falling():
    schedule = Schedule(0.1, halvings=0, tolerance=0.01)
    while not schedule.converged:
        schedule.observe([torch.ones(1)], 100, noise=1.0)
    assert (schedule.learning_rate, schedule.estimate()) == (0.025, [1])


@pytest.mark.parametrize(
    "options", [{"epochs": 3}, {"learning_rate": -1}, {"batch_size": 0}, {"precision": "bf16-true"}]
)
def test_impossible_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        th.fit(th.Hawkes(1), TRUTH.simulate(20), Lightning(**options))
