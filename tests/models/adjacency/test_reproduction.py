import itertools

import numpy as np
import polars as pl
import pytest
import torch
from scipy.integrate import quad

import torchhawkes as th
from benchmarks import fields
from torchhawkes.models.adjacency import Reproduction

SERIAL = fields.SERIAL


def epidemic(*arguments, counting=None, **options):
    weights = Reproduction(*arguments, **options)
    return th.Hawkes(
        1, th.kernels.SerialInterval(SERIAL), th.baselines.Zero(), weights, counting=counting
    )


def closed_form(cases, first, length):
    expected = np.convolve(cases, [0, *SERIAL])[: len(cases)]
    return [cases[n : n + length].sum() / expected[n : n + length].sum() for n in first]


def test_weekly_numbers_of_the_1918_flu_equal_the_closed_form(real_data):
    counts = th.read_counts(real_data / "flu_1918.csv", "day", "cases")
    cases = pl.read_csv(real_data / "flu_1918.csv")["cases"].to_numpy()
    model = epidemic(7)
    assert th.fit(model, counts, th.trainers.Newton(th.losses.BinnedNLL())).converged
    table = th.reproduction_number(model, counts)
    assert table["time"].to_list() == list(range(2, 92, 7))
    np.testing.assert_allclose(table["estimate"], closed_form(cases, range(1, 92, 7), 7), rtol=1e-5)


@pytest.mark.slow
def test_steps_and_their_errors_equal_the_closed_form():
    cases = np.random.default_rng(0).poisson(30 + 20 * np.sin(np.arange(31) / 4))
    counts, model = th.Counts(range(32), cases), epidemic(10)
    th.fit(model, counts)
    wanted, totals = closed_form(cases, [1, 11, 21], 10), cases[1:].reshape(3, 10).sum(1)
    table = th.reproduction_number(model, counts)
    np.testing.assert_allclose(table["estimate"], wanted, rtol=1e-5)
    np.testing.assert_allclose(table["high"], wanted * np.exp(1.959964 / totals**0.5), rtol=1e-4)
    errors = th.standard_errors(model, counts)["adjacency.numbers"]
    np.testing.assert_allclose(errors.flatten(), wanted / totals**0.5, rtol=1e-3)
    drawn = th.reproduction_number(th.posterior(model, counts, 400), counts)
    np.testing.assert_allclose(drawn["high"], table["high"], rtol=0.04)


def test_a_week_with_no_cases_has_an_upper_bound_and_one_with_no_sources_has_none():
    cases = np.array([9, 8, 7, 9, 8, 7, 9, 8] + [0] * 21)
    model, counts = epidemic(7), th.Counts(range(30), cases)
    th.fit(model, counts)
    table = th.reproduction_number(model, counts)
    expected = np.convolve(cases, [0, *SERIAL])[8:15].sum()
    assert table.row(1)[2:] == pytest.approx((0, 0, -np.log(0.025) / expected), abs=1e-4)
    assert table.row(3)[3:] == (0, np.inf)


@pytest.mark.parametrize("smooth", [False, True])
def test_the_likelihood_of_exact_times_matches_quadrature(smooth, device):
    numbers, mixing = [[0.9, 0.2], [0.3, 1.2], [0.6, 0.0]], np.array([[0.7, 0.2], [0.3, 0.8]])
    weights = Reproduction(smooth=smooth, numbers=numbers, mixing=mixing, span=(0, 9))
    model = th.Hawkes(2, th.kernels.Exponential(1.5), 0.4, weights)
    events = model.simulate(10, seed=2).window(1.0, 10)
    times, types = events.times.numpy(), events.types.numpy()

    def rate(t):
        seen = times < t
        triggered = mixing[:, types[seen]] @ (1.5 * np.exp(-1.5 * (t - times[seen])))
        return 0.4 + weights.at([t])[0].detach().cpu().numpy() * triggered

    cuts = np.unique([*np.linspace(0, 9, 49), *times, 1, 10]).clip(1)
    integral = sum(quad(lambda t: rate(t).sum(), a, b)[0] for a, b in itertools.pairwise(cuts))
    wanted = sum(np.log(rate(t)[i]) for t, i in zip(times, types, strict=True) if t >= 1) - integral
    model, events = model.to(device), events.to(device)
    assert model(events).item() == pytest.approx(wanted, rel=1e-9)
    assert model.expected_counts(events).sum().item() == pytest.approx(integral, rel=1e-9)
    np.testing.assert_allclose(model.intensity(events, [4.4]).detach().cpu()[0], rate(4.4))


def test_exact_times_recover_the_steps_and_the_kernel():
    numbers = [0.3, 0.9, 0.5, 0.1]
    truth = th.Hawkes(
        1, th.kernels.Exponential(2.0), 2.0, Reproduction(numbers=numbers, span=(0, 2000))
    )
    events, model = truth.simulate(2000), th.Hawkes(1, adjacency=Reproduction(500))
    assert th.fit(model, events).passes < 30
    table = th.reproduction_number(model, events, level=0.999)
    assert (table["low"] < pl.Series(numbers)).all()
    assert (table["high"] > pl.Series(numbers)).all()
    assert (table["high"] - table["low"]).max() < 0.25
    assert model.kernel.decay.item() == pytest.approx(2, rel=0.1)
    assert th.verdict(model, events).grade == "fits"
    assert th.forecast(model, events, 100).mean.item() == pytest.approx(200 / 0.9, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("smooth", [False, True])
def test_bands_cover_under_overdispersion(smooth):
    assert 0.90 <= fields.coverage(smooth, power=2, seeds=25) <= 0.98


def test_a_fit_to_a_shorter_window_forgets_the_later_numbers():
    counts = th.Counts(range(30), [10] * 15 + list(range(12, 150, 10)))
    model = th.fit(epidemic(7), counts).model
    assert model.spectral_radius() > 1.1
    th.fit(model, counts.window(0, 15))
    assert (model.adjacency.pieces, model.spectral_radius()) == (2, pytest.approx(1, abs=0.01))


@pytest.mark.parametrize("options", [{}, {"smooth": True, "every": 9}, {"changes": [12, 20]}])
def test_a_fit_is_stored_whole(options, tmp_path):
    def build():
        return epidemic(counting=th.counting.NegativeBinomial(weekday=True), **options)

    counts = th.Counts(range(41), np.random.default_rng(0).poisson(50, 40))
    model, again = th.fit(build(), counts).model, build()
    model.save(tmp_path / "model")
    again.load_state_dict(model.state_dict())
    for other in (th.load(tmp_path / "model"), again):
        torch.testing.assert_close(other(counts), model(counts))
        assert th.fit(other, counts).history[0] == pytest.approx(-model(counts).item() / 39)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Reproduction(7, changes=[3]), "Leave out every"),
        (lambda: Reproduction(numbers=[1, 2]), "Give changes"),
        (lambda: th.Hawkes(2, adjacency=Reproduction(mixing=np.eye(3))), "mixing has shape"),
        (lambda: th.fit(epidemic(1e-4), th.Counts(range(5), [1] * 4)), "events' unit"),
        (
            lambda: th.fit(epidemic(), th.Counts(range(16), [1] + [0] * 13 + [1])),
            "bin from 14.*baseline",
        ),
        (lambda: th.reproduction_number(th.Hawkes(1), th.Events([1])), "Reproduction"),
        (lambda: th.fit(epidemic(), th.Counts(range(5), [1] * 4), th.trainers.MCEM()), "BinnedNLL"),
    ],
)
def test_mistakes(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("is_binned", [True, False])
def test_a_region_with_no_cases_has_no_estimate(is_binned):
    counts = th.Counts(
        range(31), np.stack([np.random.default_rng(0).poisson(30, 30), np.zeros(30)], 1)
    )
    data = (
        counts
        if is_binned
        else counts.placed(counts.at_shares(np.random.default_rng(0).random(len(counts))))
    )
    parts = (th.kernels.SerialInterval([0.5, 0.5]), th.baselines.Zero() if is_binned else None)
    model = th.fit(th.Hawkes(2, *parts, th.adjacency.Reproduction(every=10)), data).model
    estimates = th.reproduction_number(model, data)["estimate"].to_numpy().reshape(-1, 2)
    assert np.isfinite(estimates[:, 0]).all()
    assert np.isnan(estimates[:, 1]).all()
    assert not model.adjacency.numbers[:, 1].any()
