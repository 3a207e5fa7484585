"""Lightning's default steps use the curvature, and end within a standard error of the exact fit."""

import copy

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping
from torch.testing import assert_close

import torchhawkes as th
from tests.examples import estimates
from tests.trainers.test_lightning import EXP2D, TRUTH
from torchhawkes.kernels import Exponential, Gamma, Gaussian
from torchhawkes.losses import StratifiedLSE, StratifiedNLL
from torchhawkes.trainers import ConvergenceWarning, Lightning, Newton
from torchhawkes.trainers.lightning import newton
from torchhawkes.trainers.lightning.data import HawkesDataModule
from torchhawkes.trainers.lightning.module import HawkesModule

QUIET = {"enable_progress_bar": False}
CASES = {
    "pairs": (EXP2D, lambda: th.Hawkes(2, Exponential(per_pair=True))),
    "Gaussian": (th.Hawkes(1, Gaussian(3.0, 0.5), 1.5, 0.5), lambda: th.Hawkes(1, Gaussian())),
    "gamma": (th.Hawkes(1, Gamma(0.7, 1.0), 1.5, 0.5), lambda: th.Hawkes(1, Gamma())),
    "far start": (TRUTH, lambda: th.Hawkes(1, Exponential(40.0), 8.0, 0.01)),
}
both_losses = pytest.mark.parametrize("kind", [StratifiedLSE, StratifiedNLL])


def excess(loss, model, events, **options):
    """In nats, or for the LSE their like, above the exact minimum."""
    exact = loss.exact()
    best = th.fit(copy.deepcopy(model), events, Newton(exact, **options)).model
    return ((exact(model, events) - exact(best, events)) / exact.scale(events)).item() * len(events)


@both_losses
@pytest.mark.parametrize("name", CASES)
def test_it_ends_at_the_exact_minimum_in_a_few_minibatches(name, kind):
    truth, build = CASES[name]
    events, loss = truth.simulate(4000, seed=1), kind(samples=2000)
    result = th.fit(build(), events, Lightning(loss, max_steps=99, **QUIET))
    assert result.converged
    assert result.message.endswith("The last steps were exact.")
    assert excess(loss, result.model, events) < 0.3


@both_losses
@pytest.mark.parametrize("in_pieces", [False, True])
def test_with_no_affordable_pass_the_sample_grows_until_it_is_precise(kind, in_pieces, monkeypatch):
    monkeypatch.setattr(newton, "AFFORDABLE", 0)
    monkeypatch.setattr(newton, "LEAST_LAST", 32)
    monkeypatch.delattr(newton.SampledNewton, "_finish")
    events, loss = TRUTH.simulate(20_000, seed=1), kind(samples=2000)
    data = th.Store.of(events).with_pieces(5000) if in_pieces else events
    result = th.fit(CASES["far start"][1](), data, Lightning(loss, **QUIET))
    assert result.converged
    assert "standard errors of noise" in result.message
    assert excess(loss, result.model, events) < 4 * 5e-4 * len(events)


def test_a_penalty_gives_the_exact_fit_its_zeros():
    events, penalty = (
        th.Hawkes(2, None, 1.0, [[0.5, 0], [0, 0.5]]).simulate(2000),
        th.penalties.L1(0.02),
    )
    found = th.fit(th.Hawkes(2), events, Lightning(StratifiedNLL(), **QUIET), penalty).model
    best = th.fit(th.Hawkes(2), events, Newton(), penalty).model
    assert found.branching_matrix()[0, 1] == 0
    assert_close(estimates(found), estimates(best), atol=0.03, rtol=0)


def test_a_limit_is_reported():
    with pytest.warns(ConvergenceWarning, match="before the parameters had settled"):
        th.fit(th.Hawkes(1), TRUTH.simulate(2000), Lightning(max_steps=3, **QUIET))


class Pulled(HawkesModule):
    def training_step(self, batch):
        return super().training_step(batch) + self.model.kernel.decay.square().sum()


class Freezing(lightning.Callback):
    def on_before_optimizer_step(self, trainer, module, optimizer):
        module.model.kernel.quantities["decay"].raw.grad = None


@pytest.mark.parametrize(
    ("kind", "arguments", "options", "expected"),
    [
        (HawkesModule, {}, {}, newton.SampledNewton),
        (HawkesModule, {"learning_rate": 0.05}, {}, torch.optim.Adam),
        (HawkesModule, {"optimizer": torch.optim.SGD}, {}, torch.optim.SGD),
        (HawkesModule, {"loss": th.losses.NLL()}, {}, torch.optim.Adam),
        (HawkesModule, {"penalty": th.penalties.Nuclear(0.1)}, {}, torch.optim.Adam),
        (Pulled, {}, {}, torch.optim.Adam),
        (HawkesModule, {}, {"callbacks": [Freezing()]}, torch.optim.Adam),
        (HawkesModule, {}, {"callbacks": [EarlyStopping("loss")]}, torch.optim.Adam),
        (HawkesModule, {}, {"gradient_clip_val": 1.0}, torch.optim.Adam),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_exact_steps_never_overrule_what_the_user_has_asked_for(kind, arguments, options, expected):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False}
    trainer = lightning.Trainer(devices=1, max_steps=1, **quiet, **QUIET, **options)
    trainer.fit(kind(th.Hawkes(1), **arguments), HawkesDataModule(TRUTH.simulate(100)))
    assert type(trainer.optimizers[0]) is expected


@pytest.mark.filterwarnings("ignore::torchhawkes.trainers.ConvergenceWarning")
@pytest.mark.parametrize(("first", "then"), [(0.05, None), (None, 0.05), (None, None)])
def test_a_run_resumes_whichever_optimiser_began_it(first, then, tmp_path):
    events, options = TRUTH.simulate(300), {"steps_per_epoch": 3, "halvings": 0, **QUIET}
    begun = Lightning(None, first, max_epochs=1, default_root_dir=tmp_path, **options)
    history = th.fit(th.Hawkes(1), events, begun).history
    resumed = Lightning(None, then, resume=tmp_path / "checkpoints" / "last.ckpt", **options)
    result = th.fit(th.Hawkes(1), events, resumed)
    assert result.history[:1] == history
    assert ("exact" in result.message) == (first is then)
    assert excess(StratifiedLSE(), result.model, events) < 0.5


def test_exact_steps_that_fail_on_a_slope_have_not_converged(monkeypatch):
    monkeypatch.setattr("torchhawkes.optim.newton.descend", lambda *given: (given[2], None))
    events, trainer = TRUTH.simulate(2000), newton._LastSteps(progress=False)
    with pytest.warns(ConvergenceWarning):
        assert not th.fit(th.Hawkes(1, Exponential(40.0), 0.2, 0.1), events, trainer).converged
