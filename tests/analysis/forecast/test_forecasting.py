import numpy as np
import pytest
import torch
from scipy import linalg, stats
from torch.testing import assert_close

import torchhawkes as th
from torchhawkes import kernels
from torchhawkes.studies import censoring

WEIGHTS, RATES = np.array([[0.3, 0.1], [0.6, 0.2]]), np.array([0.5, 0.3])
TRUTH = th.Hawkes(2, kernels.Exponential(0.5), RATES, WEIGHTS)
BURST = th.Events([1, 9, 9.5, 9.8, 10], [1, 0, 0, 1, 0])


@pytest.mark.parametrize("at_once", [10**6, 5000])
def test_means_and_the_next_time_match_the_closed_forms(at_once, monkeypatch):
    monkeypatch.setattr("torchhawkes.models.base.EVENTS_AT_ONCE", at_once)
    ahead = th.forecast(TRUTH, BURST, 4, 20_000)
    excess = (WEIGHTS[:, BURST.types] * 0.5 * np.exp(-0.5 * (10 - BURST.times.numpy()))).sum(1)
    drift, level = 0.5 * (WEIGHTS - np.eye(2)), np.linalg.solve(np.eye(2) - WEIGHTS, RATES)
    expected = 4 * level + np.linalg.solve(
        drift, (linalg.expm(4 * drift) - np.eye(2)) @ (RATES + excess - level)
    )
    assert (
        np.abs(ahead.mean.numpy() - expected) < 4 * ahead.counts.numpy().std(0) / 20_000**0.5
    ).all()
    assert_close(th.stationary_rates(TRUTH), torch.from_numpy(level))

    def waited(lag):
        return 1 - np.exp(-RATES.sum() * lag - 2 * excess.sum() * (1 - np.exp(-0.5 * lag)))

    lags = ahead.next_times[ahead.next_types >= 0] - 10
    assert stats.kstest(lags, lambda lag: waited(lag) / waited(4)).pvalue > 0.01
    assert (ahead.paths.times > 10).all()
    assert (ahead.quantile(0.5).shape, ahead.quantile([0, 1]).shape) == ((2,), (2, 2))


@pytest.mark.slow
def test_intervals_cover_and_a_wrong_models_do_not():
    truth = th.Hawkes(2, kernels.Gaussian(2.0, 1.0), 5 * RATES, WEIGHTS)
    events = truth.simulate(2100)
    test = th.backtest(truth, events, 10, 200, samples=200, refit=False)
    assert test.coverage == pytest.approx(0.9, abs=0.05)
    poisson = th.Hawkes(2, baseline=events.counts / 2100, adjacency=0.0)
    assert th.backtest(poisson, events, 10, 60, samples=200, refit=False).coverage < 0.8


@pytest.mark.parametrize(
    ("unit", "horizon", "span"),
    [(None, 7, "7 units of time"), ("day", 7, "7 days"), ("day", 1, "1 day")],
)
def test_a_printed_forecast_names_the_unit(unit, horizon, span):
    model = th.Hawkes(1, baseline=0.5, adjacency=0.3)
    ahead = th.forecast(model, model.simulate(20).replace(unit=unit), horizon)
    assert f"in the next {span}," in str(ahead)


def test_a_refit_sees_no_future():
    events, model = TRUTH.simulate(300), th.Hawkes(2)
    changed = events.keep((events.times < 280) | (events.types == 0))
    first, second = (th.backtest(model, own, 20, 2, samples=50) for own in (events, changed))
    assert torch.equal(first.means, second.means)
    assert not torch.equal(first.observed, second.observed)
    assert not model.baseline.quantity.is_set


@pytest.mark.parametrize(
    "parts",
    [
        {"kernel": kernels.PowerLaw(0.1, 1.5), "impact": th.marks.Exponential("mag", 0, 0.5)},
        {"link": "relu", "adjacency": [[0.2, -0.3], [0.3, 0]]},
        {"space": th.space.Gaussian(region=(0, 5, 0, 5))},
        {"baseline": th.baselines.Periodic(7, 2, rate=[0.1, 1.0])},
        {"adjacency": th.adjacency.LowRank(1, [[0.5], [0.5]], [[0.4], [0.6]])},
    ],
)
def test_every_part_forecasts_as_it_simulates(parts):
    model = th.Hawkes(2, **{"baseline": 0.5, "adjacency": 0.2, **parts})
    events = model.simulate(30)
    ahead = th.forecast(model, events, 3, 500)
    paths = model.simulate(33, 1, history=events, sequences=500)
    assert_close(ahead.mean, paths.counts.double() / 500, rtol=0, atol=0.5)


def test_counts_sequences_and_limits():
    events = TRUTH.simulate(100)
    exact, binned = (
        th.forecast(TRUTH, own, 5).mean for own in (events, censoring.censor(events, 1))
    )
    assert_close(binned, exact, rtol=0.15, atol=0)
    with pytest.raises(ValueError, match="sequence=0"):
        th.forecast(TRUTH, th.Events.concat([events, BURST]), 1)
    assert th.forecast(TRUTH, th.Events.concat([events, BURST]), 1, sequence=1).start == 10
    with pytest.raises(ValueError, match="max_events"):
        th.forecast(TRUTH, events, 1e9)
    with pytest.raises(ValueError, match="grow without end"):
        th.stationary_rates(th.Hawkes(1, adjacency=1.2))


def test_futures_that_share_their_history_are_independent():
    """The second type is triggered by the past alone, so its count is Poisson's."""
    model = th.Hawkes(2, th.kernels.Exponential(0.5), [0.0, 0.2], [[0, 0], [0.8, 0]])
    times = np.linspace(0, 10, 21)
    ahead = th.forecast(model, th.Events(times, num_types=2, end=10.5), 3, 20_000)
    mean = 0.6 + 0.8 * (np.exp((times - 10.5) / 2) * -np.expm1(-1.5)).sum()
    counts = ahead.counts[:, 1].double()
    assert (counts.mean().item(), counts.var().item()) == pytest.approx((mean, mean), rel=0.03)
    assert 10.5 < ahead.paths.times.min() < ahead.paths.times.max() <= 13.5


def test_a_past_with_endless_children_is_refused_before_they_are_drawn():
    with pytest.raises(ValueError, match="max_events"):
        th.forecast(th.Hawkes(1, baseline=1.0, adjacency=1e13), th.Events([1.0, 2.0]), 1)
