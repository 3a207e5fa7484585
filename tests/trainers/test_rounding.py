"""Rounded times are found and allowed for, in the fit and in what follows it."""

import json

import numpy as np
import pytest
import torch

import torchhawkes as th
from torchhawkes.cli import main

K = th.kernels


def rounded(truth, end, tick=1.0, seed=0, **options):
    exact = truth.simulate(end, seed)
    return th.Events((exact.times / tick).floor() * tick, exact.types, **options)


FAST, DATED = th.Hawkes(1, K.Exponential(3.0), 0.2, 0.6), th.Hawkes(1, K.Exponential(0.3), 2.0, 0.6)


@pytest.mark.parametrize(
    ("truth", "end", "tick"),
    [(FAST, 20_000, 1), (FAST, 6000, 0.1), (DATED, 1000, 1), (DATED, 3000, 2)],
)
def test_the_truth_lies_within_honest_intervals(truth, end, tick):
    events = rounded(truth, end, tick)
    result = th.fit(th.Hawkes(1), events)
    assert f"rounded to {tick}" in result.message
    errors = th.standard_errors(result.model, events)
    for name, true in (("adjacency.values", 0.6), ("kernel.decay", truth.kernel.decay.item())):
        low, high = errors.intervals(0.997)[name]
        assert low < true < high < 3 * low
    assert th.verdict(result.model, events).grade != "fails"
    assert th.goodness_of_fit(result.model, events).pvalue > 0.003


@pytest.mark.slow
def test_the_errors_match_the_spread_of_the_estimates():
    """With 60 seeds the ratio is good to 9%. The errors of exact times would be 40% too small."""
    found = []
    for seed in range(60):
        events = rounded(FAST, 4000, seed=seed)
        model = th.fit(th.Hawkes(1), events).model
        found.append(
            (model.kernel.decay.item(), th.standard_errors(model, events)["kernel.decay"].item())
        )
    decays, errors = np.transpose(found)
    assert decays.std() / errors.mean() == pytest.approx(1, abs=0.27)
    assert decays.mean() == pytest.approx(3, abs=3 * decays.std() / 60**0.5)


def test_counts_and_the_bootstrap_give_like_errors():
    events = rounded(FAST, 2000)
    model = th.fit(th.Hawkes(1), events).model
    louis = th.standard_errors(model, events)["kernel.decay"].item()
    counts = th.Counts.from_rounded(events, 1.0)
    assert th.standard_errors(model, counts)["kernel.decay"].item() == pytest.approx(louis)
    drawn = th.standard_errors(model, events, method="bootstrap", samples=12)
    assert drawn["kernel.decay"].item() == pytest.approx(louis, rel=0.6)


def test_a_gamma_kernel_does_not_become_a_spike():
    events = rounded(th.Hawkes(1, K.Gamma(2.0, 1.0), 0.2, 0.6), 5000)
    model = th.fit(th.Hawkes(1, K.Gamma()), events).model
    assert model.kernel.concentration.item() == pytest.approx(2, rel=0.25)
    assert model.spectral_radius() == pytest.approx(0.6, abs=0.06)


def test_a_resolution_of_zero_takes_the_times_as_exact():
    events = rounded(FAST, 5000, resolution=0)
    assert not events.is_coarse
    assert not th.Events.concat([events.window(0, 4000), events]).is_coarse
    plain = th.fit(th.Hawkes(1), events.with_resolution(None), th.trainers.Newton()).model
    assert th.fit(th.Hawkes(1), events).model.spectral_radius() == plain.spectral_radius() < 0.4
    with pytest.raises(ValueError, match="resolution=-1"):
        th.Events([1.0], resolution=-1)


def test_a_fine_tick_changes_nothing():
    events = rounded(FAST, 5000, 1e-4)
    assert events.resolution == pytest.approx(1e-4)
    assert th.fit(th.Hawkes(1), events).passes < 20


def test_a_forecast_begins_after_the_last_tick():
    """A burst in the last tick has had half a tick to fade, and no less."""
    events = th.Events([0, 3, 4, 9, 11, 15, *[20] * 12])
    ahead = th.forecast(FAST, events, horizon=1, samples=4000)
    exact = th.forecast(FAST, events.with_resolution(0), horizon=1, samples=4000)
    assert (ahead.start, exact.start) == (21, 20)
    assert 1 < ahead.mean.item() < 0.6 * exact.mean.item()


def test_selection_and_what_needs_exact_times(tmp_path):
    events = rounded(FAST, 3000)
    chosen = th.select([th.Hawkes(1), th.Hawkes(1, K.Gaussian(2.0, 0.3, learn=False))], events)
    assert chosen.model.kernel.decay.item() == pytest.approx(3, rel=0.25)
    with pytest.raises(ValueError, match="resolution=0"):
        th.posterior(chosen.model, events)
    with pytest.raises(ValueError, match=r"rounded.*store.load"):
        th.fit(th.Hawkes(1), th.Store.write(events, tmp_path / "store"))


def test_a_model_that_cannot_impute_gets_uniform_times():
    events = rounded(DATED, 300)
    result = th.fit(th.Hawkes(1, link="relu"), events)
    assert "spread within its tick" in result.message
    assert result.model.kernel.decay.item() > 0.05


@pytest.mark.parametrize("width", [5, 0.5])
def test_wide_bins_are_refused_by_the_likelihood_of_bins(width):
    events = th.Hawkes(2, K.Exponential(1.0), 0.2, [[0.5, 0], [0.3, 0.5]]).simulate(5000)
    counts = th.Counts.censor(events, np.arange(0, 5000.1, width))
    with pytest.raises(ValueError, match=r"too wide.*MCEM"):
        th.fit(th.Hawkes(2), counts, th.trainers.Newton(th.losses.BinnedNLL()))
    if width < 1:
        found = th.fit(th.Hawkes(2), counts).model.branching_matrix()
        assert torch.allclose(found, torch.tensor([[0.5, 0], [0.3, 0.5]]).double(), atol=0.07)


def test_on_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    th.write_table(th.event_table(rounded(FAST, 3000)), "events.csv")

    def radius(*words):
        assert main(["fit", "data.path=events.csv", "out=run", "overwrite=true", *words]) == 0
        return json.loads((tmp_path / "run/summary.json").read_text())["spectral_radius"]

    assert radius("data.resolution=0", "report=false") < 0.4
    assert radius() == pytest.approx(0.6, abs=0.07)
    assert "95% interval" in (shown := capsys.readouterr().out.split("Saved in")[1])
    assert "does not fit" not in shown
    assert main(["forecast", "run=run", "horizon=5", "out=ahead"]) == 0


def test_bitcoin_trades(real_data):
    events = th.read_events(real_data / "mtgox_trades.csv", "t", "d.type_str", unit="second")
    model = th.fit(th.Hawkes(2), events).model
    assert 1 / model.kernel.decay.item() < 0.5
    assert not any(x.is_as_good for x in th.verdict(model, events).rivals if not x.excites)
