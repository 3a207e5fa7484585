"""Shapes stay within what a record can show, and mass beyond it is no branching."""

import math

import numpy as np
import pytest
import torch
from torch.distributions import LogNormal, Weibull

import torchhawkes as th

K, T = th.kernels, th.trainers
NOISE = th.Events(np.random.default_rng(28).uniform(0, 1000, 1000), end=1000)  # with a chance trend
pytestmark = pytest.mark.filterwarnings("ignore::torchhawkes.trainers.ConvergenceWarning")


def test_only_the_mass_within_the_record_counts(tmp_path):
    model = th.Hawkes(1, K.Exponential(1e-3), 1.0, 5.0)
    assert model.spectral_radius() == pytest.approx(5)
    model.initialize(th.Events([1.0, 2.0], end=60))
    model.save(tmp_path / "model")
    loaded = th.Hawkes(1)
    loaded.load_state_dict(model.state_dict())
    for own in (model, loaded, th.load(tmp_path / "model")):
        assert own.spectral_radius() == pytest.approx(-5 * math.expm1(-0.06))
        assert own.branching_matrix().item() == pytest.approx(own.spectral_radius())
        assert own.spectral_radius(whole=True) == pytest.approx(5)


def test_a_network_too_large_for_a_matrix():
    adjacency = th.adjacency.Sparse([(n, n) for n in range(600)], 0.8)
    model = th.Hawkes(600, K.Exponential(0.1), adjacency=adjacency)
    model.longest_lag = 10
    assert model.spectral_radius() == pytest.approx(-0.8 * math.expm1(-1))


@pytest.mark.parametrize(
    "trainer",
    [
        T.Newton,
        T.LBFGS,
        T.MM,
        T.Proximal,
        lambda: T.Newton(th.losses.LSE()),
        pytest.param(lambda: T.Lightning(th.losses.NLL(), max_epochs=40), marks=pytest.mark.slow),
    ],
)
def test_no_trainer_follows_a_trend_past_the_record(trainer):
    model = th.fit(th.Hawkes(1), NOISE, trainer()).model
    assert model.kernel.decay.item() >= 1e-3 * (1 - 1e-9)
    assert model.spectral_radius(whole=True) < 0.5


def test_nor_does_a_fit_by_bins():
    counts = th.Counts(np.arange(61), np.random.default_rng(17).poisson(5, 60))
    model = th.fit(th.Hawkes(1), counts, T.Newton(th.losses.BinnedNLL())).model
    assert model.kernel.decay.item() == pytest.approx(1 / 60)
    assert model.spectral_radius(whole=True) < 0.5


@pytest.mark.parametrize(
    ("kernel", "lags"),
    [
        (K.Gamma, lambda k: [1 / k.rate]),
        (K.PowerLaw, lambda k: [k.offset]),
        (K.Gaussian, lambda k: [k.mean, k.std]),
        (K.Rayleigh, lambda k: [k.scale, k.delay]),
        (lambda: K.Distribution(Weibull), lambda k: [k.scale]),
        (lambda: K.Distribution(LogNormal), lambda k: [k.loc.exp()]),
    ],
)
def test_every_family_has_its_bounds(kernel, lags):
    model = th.Hawkes(1, kernel()).initialize(NOISE)
    with torch.no_grad():
        for part in model.kernel.parts():
            end = part.lower_bound() if part.time < 0 else part.upper_bound()
            part.raw.copy_(end.where(end.isfinite(), part.raw))
    assert torch.cat(lags(model.kernel)).tolist() == pytest.approx([1000] * len(lags(model.kernel)))


def test_many_sequences_show_a_response_that_is_slower_than_one():
    events = th.Hawkes(1, K.Exponential(0.05), 1.0, 1.5).simulate(10, sequences=20_000)
    model = th.fit(th.Hawkes(1), events).model
    assert model.kernel.decay.item() == pytest.approx(0.05, abs=0.025)
    assert model.spectral_radius() == pytest.approx(-1.5 * math.expm1(-0.5), abs=0.03)


@pytest.mark.parametrize("name", ["quakes_italy.csv", "quakes_iran.csv"])
def test_a_heavy_tail_branches_as_one_that_is_cut_at_the_span(real_data, name, tmp_path):
    events = th.read_events(real_data / name, time=["date", "time"])
    whole, cut = (
        th.fit(th.Hawkes(1, K.PowerLaw(cutoff=own)), events).model for own in (None, "span")
    )
    assert whole.spectral_radius() == pytest.approx(cut.spectral_radius(), abs=0.02)
    assert whole.spectral_radius() < 1 < whole.spectral_radius(whole=True)
    judged = th.report(whole, events, tmp_path / "report.html")
    assert judged.branching["with drift"] < 1
    assert "within lags of" in (tmp_path / "report.html").read_text()
