"""Forecasts of earthquakes: their memory, their grids, and the files that pyCSEP reads."""

from datetime import UTC, datetime

import numpy as np
import pytest
import torch
from scipy import integrate

import torchhawkes as th
from tests.examples import etas
from torchhawkes import kernels

TRIANGLE = [(-118, 35), (-117, 35), (-117.5, 36)]


@pytest.fixture(scope="module")
def ahead():
    model = etas(region=TRIANGLE, geographic=True, scale=3.0, background=[[1, 2], [4, 1]])
    model.unit, model.origin = "day", datetime(2020, 1, 1, tzinfo=UTC)
    events = th.Events(
        [1.0, 9.99], end=10, marks={"mag": [3, 6], "x": [-117.5] * 2, "y": [35.5, 35.1]}
    )
    return th.forecast(model, events.replace(unit="day", origin=model.origin), 2, 20_000)


@pytest.mark.parametrize("exponent", [0.7, 1.0, 1.6])
@pytest.mark.parametrize("is_sum", [False, True])
def test_a_span_does_not_end_the_memory(exponent, is_sum):
    """Type 0 triggers type 1, which triggers nothing, so the mean is a plain integral."""
    kernel = kernels.PowerLaw(0.05, [exponent, 2.0], cutoff="span")
    kernel = kernel + kernels.Exponential(1.0) if is_sum else kernel
    weights = np.zeros((2, 2, kernel.components))
    weights[1, 0] = 50
    events = th.Events([0.0], end=1, num_types=2)
    model = th.Hawkes(2, kernel, 0.0, weights).initialize(events)
    expected = 50 * is_sum * (np.exp(-1) - np.exp(-8))
    for power in (exponent, 2.0):
        later, within = (
            integrate.quad(lambda t, p=power: (t + 0.05) ** -p, *ends)[0]
            for ends in [(1, 8), (0, 1)]
        )
        expected += 50 * later / within
    assert th.forecast(model, events, 7, 4000).mean[1].item() == pytest.approx(expected, rel=0.02)
    assert model.expected_counts(th.Events([0.0], start=1, end=8, num_types=2))[
        0, 1
    ].item() == pytest.approx(expected)


@pytest.mark.parametrize("loss", [th.losses.NLL(), th.losses.LSE()])
def test_within_the_span_an_endless_law_is_the_cut_one(loss):
    events = th.Hawkes(1, kernels.PowerLaw(0.05, 1.3), 1.0, 0.5).simulate(100)
    cut, endless = (
        loss(th.Hawkes(1, kernels.PowerLaw(0.05, 0.4, 100, endless=own), 1.0, 0.2), events).item()
        for own in (False, True)
    )
    assert endless == pytest.approx(cut, rel=1e-9)


def test_a_subclass_with_its_own_density_still_ends_at_the_span():
    class Own(kernels.PowerLaw):
        def density(self, lags):
            return super().density(lags)

    model = th.fit(th.Hawkes(1, Own(cutoff="span")), th.Hawkes(1).simulate(100)).model
    assert model.kernel.cdf([1000.0]).item() == pytest.approx(1)


def test_a_cutoff_at_the_span_is_warned_of():
    model = th.Hawkes(1, kernels.PowerLaw(0.05, 0.9, cutoff=2.0), 1.0, 0.1)
    with pytest.warns(UserWarning, match="endless = True"):
        th.forecast(model, th.Events([0.0, 2.0]), 1, 10)
    model.kernel.endless = True
    assert model.kernel.density([3.0]) > 0


def test_the_probability_of_a_large_event():
    model = th.Hawkes(1, None, 2.0, 0.0, th.marks.Exponential("mag", 3.0))
    ahead = th.forecast(model, th.Events([1.0], marks={"mag": [3.0]}), 5, 4000)
    for above in (3.5, 4.5, 5.0, 8.0):  # no future holds the last
        expected = -np.expm1(-10 * 10 ** (3 - above))
        assert ahead.probability(above) == pytest.approx(expected, rel=0.07)
    with pytest.warns(UserWarning, match="zero by assumption"):
        assert ahead.probability(13) == 0


@pytest.mark.slow
def test_the_grid_is_the_mean_of_the_futures(ahead):
    rates, marks = ahead.on_grid(0.1, [3, 3.5, 4]), ahead.paths.marks
    edges = (rates.x, rates.y, np.array([3, 3.5, 4, np.inf]))
    counts = np.histogramdd(torch.stack([marks[n] for n in ("x", "y", "mag")], 1).numpy(), edges)[0]
    expected = rates.values.numpy() * 20_000
    assert expected.sum() == pytest.approx(counts.sum(), rel=0.01)
    is_large = expected > 50
    assert np.mean((counts - expected)[is_large] ** 2 / expected[is_large]) < 1.5
    assert ((expected.sum(2) > 0) == (rates.cells.shares() > 0)).all()
    assert ahead.on_grid().values.sum().item() == pytest.approx(expected.sum() / 20_000, rel=0.002)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_pycsep_loads_both_kinds_and_runs_its_number_tests(ahead, tmp_path):
    import csep
    from csep.core import catalog_evaluations, poisson_evaluations

    rates, short = ahead.on_grid(0.1), th.forecast(ahead.model, ahead.past, 0.002, 300)
    rates.write(tmp_path / "rates.dat")
    short.write_catalogues(tmp_path / "futures.csv")
    gridded = csep.load_gridded_forecast(str(tmp_path / "rates.dat"))
    assert gridded.event_count == pytest.approx(rates.values.sum().item())
    assert gridded.get_rates([-117.45], [35.15], [3.25])[0] == pytest.approx(
        rates.values[5, 1, 2].item()
    )
    seen = csep.catalogs.CSEPCatalog(data=[("a", 0, 35.2, -117.5, 5, 3.1)], region=gridded.region)
    test = poisson_evaluations.number_test(gridded, seen)
    assert test.quantile[0] == pytest.approx(1 - np.exp(-gridded.event_count))
    futures = csep.load_catalog_forecast(str(tmp_path / "futures.csv"), region=gridded.region)
    test = catalog_evaluations.number_test(futures, seen)
    assert list(test.test_distribution) == short.counts[:, 0].tolist()
    assert 0 < (short.counts == 0).sum() < 300
    first = next(own for own in futures if own.event_count)
    days = (first.get_datetimes()[0] - ahead.model.origin).total_seconds() / 86400
    assert days == pytest.approx(short.paths.times[0].item(), abs=1e-7)


def test_the_residual_map_shows_a_wrong_background():
    truth = etas(background=[[1], [3]])
    events = truth.simulate(4000)
    right, wrong = (
        th.plots.residual_map(model, events, th.plots.new_axes(), cell=10)
        .collections[0]
        .get_array()
        for model in (truth, etas())
    )
    assert (right.mean(), right.std()) == pytest.approx((0, 1), abs=0.3)
    assert wrong[:, :5].mean() < -1.5 < 1.5 < wrong[:, 5:].mean()


@pytest.mark.slow
def test_mistakes_are_named(ahead, tmp_path):
    events, path = th.Events([1.0], marks={"mag": [3.0]}), tmp_path / "file"
    plain = th.forecast(th.Hawkes(1), events, 1, 5)
    marked = th.forecast(th.Hawkes(1, impact=th.marks.Exponential("mag", 3.0)), events, 1, 5)
    for run, message in [
        (lambda: plain.probability(5), "has an impact"),
        (plain.on_grid, "with space"),
        (lambda: marked.write_catalogues(path), "place="),
        (lambda: marked.write_catalogues(path, (1, 2)), "origin="),
        (lambda: ahead.on_grid(1e-6), "limit"),
        (lambda: ahead.on_grid(magnitudes=[4, 3]), "must rise"),
    ]:
        with pytest.raises(ValueError, match=message):
            run()
    marked.write_catalogues(path, (1, 2), datetime(2020, 1, 1))
    assert ",2020-01-02T" in path.read_text()
