from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchhawkes as th
from tests import oracles
from torchhawkes.kernels import Exponential
from torchhawkes.models.baselines import Covariates, Periodic, Piecewise

RATES = [[0.2, 1.0], [1.5, 0.3], [0.6, 0.6]]
TABLE = (np.arange(0, 9000, 10.0), np.random.default_rng(0).normal([290, 0], [8, 1], (900, 2)))
BASELINES = {
    "piecewise": (lambda: Piecewise([3000, 6000], rate=RATES), lambda: Piecewise(pieces=3)),
    "periodic": (lambda: Periodic(7.0, 3, rate=RATES), lambda: Periodic(7.0, 3)),
    "covariates": (
        lambda: Covariates(*TABLE, [0.5, 0.8], [[0.05, 0], [-0.03, 0.4]]),
        lambda: Covariates(*TABLE),
    ),
}


@pytest.mark.parametrize("loss", [th.losses.NLL(), th.losses.LSE()], ids=["nll", "lse"])
@pytest.mark.parametrize("name", BASELINES)
def test_a_simulation_is_recovered(name, loss):
    truth = th.Hawkes(2, Exponential(3.0), BASELINES[name][0](), [[0.3, 0.1], [0.2, 0.3]])
    events, model = truth.simulate(9000), th.Hawkes(2, baseline=BASELINES[name][1]())
    assert th.goodness_of_fit(truth, events).pvalue > 0.001
    assert th.fit(model, events, th.trainers.LBFGS(loss)).converged
    at = np.linspace(1, 8999, 50)
    assert_close(model.baseline.at(at), truth.baseline.at(at), rtol=0.15, atol=0.03)
    assert_close(model.branching_matrix(), truth.branching_matrix(), rtol=0, atol=0.04)


@pytest.mark.parametrize("name", BASELINES)
def test_the_intensity_and_a_continued_simulation_follow_the_clock(name):
    model = th.Hawkes(2, Exponential(3.0), BASELINES[name][0](), 0.0)
    past, at = th.Events([], end=2995, num_types=2), 2995.005 + np.arange(0, 10, 0.01)
    np.testing.assert_allclose(model.intensity(past, at).detach(), oracles.baseline(model, at))
    expected = oracles.baseline(model, at).sum(0) * 0.01 * 500
    counts = model.simulate(3005, history=past, sequences=500).counts.numpy()
    assert (np.abs(counts - expected) < 4 * expected**0.5).all()


def test_changes_keep_their_precision_in_float32():
    model = th.Hawkes(1, baseline=Piecewise([1.7e9 + 1], rate=[1.0, 3.0]), adjacency=0).float()
    events = th.Events([1.7e9 + 0.5, 1.7e9 + 1], start=1.7e9, end=1.7e9 + 2)
    assert model(events).item() == pytest.approx(np.log(3) - 4)


def test_a_level_that_is_never_seen_keeps_a_sensible_rate():
    events = th.Hawkes(1, baseline=2.0, adjacency=0).simulate(500)
    model = th.fit(th.Hawkes(1, Exponential(1.0, learn=False), Piecewise([900.0])), events).model
    assert 0.5 < model.baseline.rate[1] < 3


def test_covariates_from_a_file_of_dates_line_up_with_the_events(tmp_path):
    Path(tmp_path / "events.csv").write_text("time\n2024-03-02 12:00\n2024-03-04 00:00\n")
    Path(tmp_path / "weather.csv").write_text("day;rain\n2024-03-03;2\n2024-03-01;0\n")
    events = th.read_events(tmp_path / "events.csv", unit="hour")
    baseline = Covariates.read(tmp_path / "weather.csv", ["rain"], events, "day", coefficients=1.0)
    model = th.Hawkes(1, baseline=baseline, adjacency=0).initialize(events)
    assert baseline.times.tolist() == [-36, 12]
    assert (baseline.at([12.0]) / baseline.at([11.0])).item() == pytest.approx(np.exp(2))
    before = model(events)
    baseline.update([-36, 6], [0, 2])
    assert model(events) != before
    with pytest.raises(ValueError, match=r"start=model.origin"):
        model(th.read_events(tmp_path / "events.csv", unit="hour", start="2024-03-02"))
    assert model(th.read_events(tmp_path / "events.csv", unit="hour", start=model.origin)) == model(
        events
    )
    with pytest.raises(ValueError, match="both have dates"):
        Covariates.read(tmp_path / "weather.csv", ["rain"], th.Events([1.0]), "day")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Piecewise(), "either changes"),
        (lambda: Piecewise([2, 1]), "changes has the value 1.0 in row 1"),
        (lambda: Piecewise([1], rate=[1, 2, 3]), "2 levels"),
        (lambda: Piecewise(pieces=2), "initialize"),
        (lambda: Periodic(0), "period=0"),
        (lambda: Periodic(1, 10**9), "limit"),
        (lambda: Periodic(1e-9), "changes .* times.*unit"),
        (lambda: Periodic(1e-300), "changes .* times.*unit"),
        (lambda: Covariates([0, 1], [1, np.nan]), "values has the value nan in row 1"),
        (lambda: Covariates([0, 1], [1, 2, 3]), "a row for each"),
        (lambda: Covariates([0.5, 1], [1, 2]), "begin at 0.5"),
        (lambda: Covariates([0, 1], [1, 2], coefficients=[1, 2]), "coefficients has shape"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        th.Hawkes(1, baseline=build())(th.Events(torch.arange(5)))
