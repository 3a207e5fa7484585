"""Kernels that users write."""

import pytest
import torch
from torch import exp, nn

import torchhawkes as th
from tests.examples import awkward_events, network
from torchhawkes.core.parameters import Positive
from torchhawkes.kernels import Custom, Gamma, Parametric, Tabulated
from torchhawkes.kernels.forms import Form
from torchhawkes.ops import formula

LOSSES = (th.losses.NLL(), th.losses.LSE())


class Bump(nn.Module):
    window = 30.0

    def __init__(self, rate):
        super().__init__()
        self.log_rate = nn.Parameter(torch.tensor(rate).log())

    def forward(self, lags):
        return lags * (-self.log_rate.exp() * lags).exp()


@formula
def erlang(lag, low, high, p):
    # p[1] + x, times exp(-x), is the density for p[1] = 0 and the mass beyond for p[1] = 1.
    faded = exp(-p[0] * lag)
    value = (p[1] + p[0] * lag) * faded
    return value, (lag * (faded - value), faded)


class Erlang(Parametric):
    family = "erlang"

    def __init__(self, rate=None, learn=True):
        super().__init__(learn, None, False, rate=(Positive, rate, 1.0))

    def density_form(self, shape):
        return Form(erlang, shape[0], (shape[0], 0 * shape[0]))

    def survival_form(self, shape):
        return Form(erlang, 1 + 0 * shape[0], (shape[0], 1 + 0 * shape[0]))

    def window(self):
        return 45 / self.shape[0].min()

    def component_knots(self, shape):
        return torch.arange(0, 45, 2.5) / shape[0]

    def sample(self, rng, rate):
        return rng.standard_gamma(2, len(rate)) / rate

    def candidates(self, hints):
        return [(1 / lag,) for lag in hints.scales(self.components)[:-4]]


@pytest.mark.parametrize("build", [Bump, Erlang])
def test_it_scores_and_fits_like_the_built_in_kernel_that_it_copies(build):
    own, same = (th.Hawkes(2, kernel, 0.5, 0.3) for kernel in (build(2.0), Gamma(2, 2.0, ["rate"])))
    for loss in LOSSES:
        assert loss(own, awkward_events(2)).item() == pytest.approx(
            loss(same, awkward_events(2)).item(), abs=1e-5
        )
    events = own.simulate(500)
    fitted = [th.fit(model, events).model(events).item() for model in (own, same)]
    assert fitted[0] == pytest.approx(fitted[1], abs=1e-3)


def test_a_family_of_ones_own_checkpoints_and_is_saved(tmp_path):
    events = th.Hawkes(1).simulate(200)
    options = {"steps_per_epoch": 2, "enable_progress_bar": False}
    model, path = th.Hawkes(1, Erlang()), tmp_path / "checkpoints/last.ckpt"
    th.trainers.Lightning(max_epochs=1, default_root_dir=tmp_path, **options).run(model, events)
    resumed = th.trainers.Lightning(max_epochs=2, resume=path, **options).run(
        th.Hawkes(1, Erlang()), events
    )
    assert len(resumed.history) == 2
    model.save(tmp_path / "model")
    assert th.load(tmp_path / "model")(events).item() == pytest.approx(model(events).item())


def test_a_saved_network_loads_as_a_table_or_into_a_module(tmp_path):
    model, events = th.Hawkes(2, Custom(network(2, seed=1), 3.0), 0.5, 0.3), awkward_events(2)
    model.save(tmp_path / "model")
    table, whole = th.load(tmp_path / "model"), th.load(tmp_path / "model", network(2, seed=2))
    assert type(table.kernel) is Tabulated
    assert torch.equal(whole.kernel.module[0].weight, model.kernel.module[0].weight)
    for other in (table, whole):
        assert other(events).item() == pytest.approx(model(events).item(), abs=1e-12)
    with pytest.raises(ValueError, match="built differently"):
        th.load(tmp_path / "model", network(3))


def test_a_network_with_kinks_has_an_exact_lse():
    module = network(seed=3)
    module[1] = nn.ReLU()
    model = th.Hawkes(1, Custom(module, 3.0), 0.5, 0.5)
    events, loss = model.simulate(300), th.losses.LSE()
    grid = torch.linspace(0, 300, 600_001, dtype=torch.float64)
    squares = model.intensity(events, grid[1:] - 0.00025).square().mean()
    expected = squares - 2 * model.intensity(events, events.times).sum() / 300
    assert loss(model, events).item() == pytest.approx(expected.item(), abs=2e-5)
    assert loss.error_bound(model, events) < 1e-4
