import copy

import numpy as np
import polars as pl
import pytest
import torch
from scipy import stats
from scipy.integrate import quad

import torchhawkes as th
from benchmarks import fields
from torchhawkes import kernels
from torchhawkes.core.parameters import quantities
from torchhawkes.models.renewal import lag_weights

BINNED = th.trainers.Newton(th.losses.BinnedNLL())
LAWS = {
    "exponential": (kernels.Exponential(0.7), stats.expon(0, 1 / 0.7)),
    "gamma": (kernels.Gamma(0.6, 0.4), stats.gamma(0.6, scale=2.5)),
    "power law": (kernels.PowerLaw(0.5, 1.4), stats.lomax(0.4, scale=0.5)),
    "box": (kernels.Histogram([0.7, 3.2]), stats.uniform(0.7, 2.5)),
    "weibull": (
        kernels.Distribution("Weibull", scale=3.0, concentration=2.0),
        stats.weibull_min(2, scale=3),
    ),
}


def share(law, edges, later, earlier):
    """Of the children of an event anywhere in one bin, those in another."""
    low, high = edges[earlier : earlier + 2]
    found = quad(
        lambda s: law.cdf(edges[later + 1] - s) - law.cdf(edges[later] - s), low, high, epsabs=1e-11
    )
    return found[0] / (high - low)


@pytest.mark.parametrize(
    "edges", [np.arange(7.0), np.array([0, 0.5, 2, 3, 5.5, 6, 8])], ids=["even", "uneven"]
)
@pytest.mark.parametrize("name", LAWS)
def test_the_likelihood_matches_a_double_loop(name, edges):
    kernel, law = LAWS[name]
    rng, weights, rates = (
        np.random.default_rng(0),
        np.array([[0.5, 0.2], [0.3, 0.1]]),
        np.array([1, 2]),
    )
    table, imported = rng.poisson(4, (2, 2, 6, 2))
    shares = np.array(
        [[share(law, edges, b, a) if a <= b else 0 for a in range(6)] for b in range(6)]
    )
    sources, own, means = table + imported, weights.diagonal(), np.empty(table.shape)
    for b in range(6):
        first = rates * (edges[b + 1] - edges[b]) + shares[b, :b] @ sources[:, :b] @ weights.T
        first += own * shares[b, b] * imported[:, b]
        first += shares[b - 1, b - 1] * sources[:, b - 1] @ (weights - np.diag(own)).T if b else 0
        means[:, b] = first / (1 - own * shares[b, b])
    model, counts = (
        th.Hawkes(2, copy.deepcopy(kernel), rates, weights),
        th.Counts(edges, table, imported=imported),
    )
    np.testing.assert_allclose(model.bin_means(counts).detach(), means, rtol=1e-6)
    wanted = -stats.poisson.logpmf(table, means).mean()
    assert th.losses.BinnedNLL()(model, counts).item() == pytest.approx(wanted, rel=1e-6)


def test_a_serial_interval_gives_its_own_weights_and_sums_up_for_wider_bins():
    kernel = kernels.SerialInterval([0.2, 0.5, 0.3])
    daily, weekly = (
        lag_weights(kernel, n * torch.arange(9.0).double()).flatten().flip(0) for n in (1, 7)
    )
    np.testing.assert_allclose(daily[:5], [0, 0.2, 0.5, 0.3, 0], atol=1e-15)
    np.testing.assert_allclose(weekly[:2], [1 - 2.1 / 7, 2.1 / 7])
    table = kernels.SerialInterval(mean=4.7, std=2.9).probabilities.numpy()
    lags = np.arange(1, len(table) + 1)
    assert table @ lags == pytest.approx(4.7)
    assert table @ (lags - 4.7) ** 2 == pytest.approx(2.9**2 + 1 / 6, rel=0.01)


def test_shapes_per_pair_agree_with_shared_ones():
    counts = th.Counts(range(9), np.random.default_rng(0).poisson(5, (8, 2)))
    shared, apart = (
        th.Hawkes(2, kernels.Gamma(2.0, 1.0, per_pair=x), 1.0, [[0.2, 0.3], [0.1, 0.4]])
        for x in (False, True)
    )
    torch.testing.assert_close(shared.bin_means(counts), apart.bin_means(counts))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [kernels.Gamma, kernels.Gaussian])
def test_a_kernel_is_learned_from_binned_exact_times(kind):
    truth = th.Hawkes(1, kind(6.0, 1.5), 3.0, 0.7)
    events, model = truth.simulate(6000), th.Hawkes(1, kind())
    counts = th.Counts.censor(events, range(6001))
    assert th.fit(model, counts, BINNED).converged
    errors = th.standard_errors(model, counts)
    for name, part in quantities(truth).items():
        assert (errors.estimates[name] - part()).abs() < 3.5 * errors[name] < 0.5 * part(), name
    assert th.verdict(model, counts).grade == "fits"


@pytest.mark.parametrize(
    "build",
    [
        kernels.Exponential,
        kernels.PowerLaw,
        kernels.Rayleigh,
        kernels.Histogram,
        lambda: kernels.Distribution("LogNormal"),
        lambda: kernels.Exponential() + kernels.SerialInterval([0, 0, 1]),
    ],
)
@pytest.mark.filterwarnings("ignore::torchhawkes.trainers.ConvergenceWarning")
def test_any_kernel_starts_by_itself(build):
    counts = th.Hawkes(1, kernels.Gamma(1.5, 0.3), 10.0, 0.7).simulate_counts(800)
    model = th.fit(
        th.Hawkes(1, build()), counts, th.trainers.Newton(th.losses.BinnedNLL(), 40)
    ).model
    assert 0.5 < (model.triggering(np.arange(0.05, 40, 0.1)).sum() / 10).item() < 0.9


def test_a_hundred_million_cases_take_no_more_passes_than_a_thousand():
    results = [th.fit(*fields.long_epidemic(size), BINNED) for size in (1e3, 1e8)]
    assert all(result.converged for result in results)
    assert results[1].passes < 1.5 * results[0].passes


def test_too_many_events_for_times_are_fitted_by_bins():
    counts = th.Hawkes(1, kernels.SerialInterval([0.5, 0.5]), 1e6, 0.5).simulate_counts(300)
    model = th.fit(th.Hawkes(1, kernels.SerialInterval([0.5, 0.5])), counts).model
    assert model.spectral_radius() == pytest.approx(0.5, abs=0.005)
    with pytest.raises(ValueError, match=r"past the limit.*BinnedNLL"):
        th.impute(model, counts)


def test_imported_cases_trigger_and_are_not_scored():
    imported = np.random.default_rng(0).poisson(40 * (np.arange(400) % 50 < 10))
    local = np.zeros(400)
    for day in range(1, 400):
        local[day] = np.random.default_rng(day).poisson(0.6 * (local + imported)[day - 1])

    def fitted(counts):
        model = th.Hawkes(1, kernels.SerialInterval([1.0]), th.baselines.Zero())
        return th.fit(model, counts).model.spectral_radius()

    assert fitted(th.Counts(range(401), local, imported=imported)) == pytest.approx(0.6, abs=0.02)


@pytest.mark.parametrize(
    "factors", [[1.3, 1.2, 1.1, 1.1, 1.0, 0.7, 0.6], [3, 1, 1, 1, 1, 1e-9, 1e-9]]
)
@pytest.mark.filterwarnings("ignore::torchhawkes.trainers.ExplosionWarning")
def test_an_effect_of_the_weekday_leaves_the_number_unbiased(factors):
    def build(law):
        return th.Hawkes(
            1, kernels.SerialInterval(fields.SERIAL), th.baselines.Zero(), counting=law
        )

    days = np.datetime64("2024-01-03") + np.arange(140)  # from a Wednesday
    cases = np.random.default_rng(0).poisson(5000 * np.tile(np.roll(factors, -2), 20))
    counts = th.read_counts(pl.DataFrame({"time": days, "count": cases})).window(14, 140)
    model = th.fit(build(th.counting.Poisson(weekday=True)), counts).model
    np.testing.assert_allclose(
        model.counting.weekday.detach(), factors / np.mean(factors), atol=0.02
    )
    assert model.spectral_radius() == pytest.approx(1, abs=0.01)
    ahead = th.forecast(model, counts, 7).by_bin.double().mean(0).flatten()
    np.testing.assert_allclose(ahead, 5000 * np.roll(factors, -2), rtol=0.03, atol=1)


@pytest.fixture(scope="module")
def noisy():
    law = th.counting.NegativeBinomial(0.05)
    truth = th.Hawkes(1, kernels.SerialInterval(fields.SERIAL), 40.0, 0.7, counting=law)
    return truth, truth.simulate_counts(600, seed=1)


def like(truth, law):
    return th.Hawkes(1, copy.deepcopy(truth.kernel), counting=law)


@pytest.mark.slow
def test_selection_and_the_verdict_find_overdispersion(noisy):
    truth, counts = noisy
    models = [
        like(truth, law)
        for law in (
            th.counting.Poisson(),
            th.counting.NegativeBinomial(),
            th.counting.NegativeBinomial(weekday=True),
        )
    ]
    for criterion in ("bic", "held_out"):
        assert th.select(models, counts, criterion=criterion).best.model == 1
    judged = th.verdict(th.fit(models[0], counts).model, counts)
    assert judged.grade == "fails"
    assert "counting=negative_binomial" in judged.advice[0]
    assert th.verdict(th.fit(judged.advised, counts).model, counts).grade == "fits"


@pytest.mark.slow
def test_errors_the_posterior_and_forecasts_agree(noisy):
    truth, counts = noisy
    model = th.fit(like(truth, th.counting.NegativeBinomial()), counts).model
    errors, draws = th.standard_errors(model, counts), th.posterior(model, counts, 300)
    resampled = th.standard_errors(model, counts, method="bootstrap", samples=30)
    for name, value in (
        ("counting.dispersion", 0.05),
        ("adjacency.values", 0.7),
        ("baseline.rate", 40),
    ):
        assert abs(errors.estimates[name].item() - value) < 3 * errors[name].item()
        assert draws.samples[name].std().item() == pytest.approx(errors[name].item(), rel=0.25)
        assert resampled[name].item() == pytest.approx(errors[name].item(), rel=0.4)
    ahead = th.forecast(draws, counts, 60, 300)
    assert (ahead.allows_for_error, ahead.by_bin.shape) == (True, (300, 60, 1))
    assert ahead.mean.item() == pytest.approx(60 * 40 / 0.3, rel=0.1)
    assert th.backtest(model, counts, 5, 80, samples=200, refit=False).coverage == pytest.approx(
        0.9, abs=0.09
    )


def test_a_trend_is_not_taken_for_excitation():
    counts = th.Counts(
        range(501), np.random.default_rng(0).poisson(50 + 30 * np.sin(np.arange(500) / 40))
    )
    model = th.fit(th.Hawkes(1, kernels.SerialInterval(fields.SERIAL)), counts, BINNED).model
    judged = th.verdict(model, counts)
    assert (judged.grade, model.spectral_radius() > 0.8) == ("fails", True)
    assert "no excitation" in judged.summary


def test_wide_bins_are_refused():
    events = th.Hawkes(1, kernels.Exponential(2.0), 5.0, 0.6).simulate(2000)
    model = th.Hawkes(1, kernels.Exponential(2.0, learn=False))
    with pytest.raises(ValueError, match=r"too wide.*MCEM"):
        th.fit(model, th.Counts.censor(events, range(2001)), BINNED)


def test_a_fit_resumes_from_its_checkpoint(noisy, tmp_path):
    truth, counts = noisy
    first, second = (
        th.fit(
            like(truth, th.counting.NegativeBinomial()),
            counts,
            BINNED,
            checkpoint=tmp_path / "state",
        )
        for _ in range(2)
    )
    assert (second.history, second.passes) == (first.history, 0)
    with pytest.raises(ValueError, match="another fit"):
        th.fit(
            like(truth, th.counting.NegativeBinomial()),
            counts.window(0, 500),
            checkpoint=tmp_path / "state",
        )


FEW = th.Counts([0, 1, 2], [3, 4])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: th.fit(th.Hawkes(1), th.Events([1.0, 2.0]), BINNED), "scores counts"),
        (
            lambda: th.fit(th.Hawkes(1), th.Counts([0, 1], [1], th.Events([0.5])), BINNED),
            "exact times.*MCEM",
        ),
        (lambda: th.fit(th.Hawkes(1), th.Counts([0, 1, 2], [0, 0]), BINNED), "at least one event"),
        (lambda: th.fit(th.Hawkes(1), FEW, th.trainers.Lightning(th.losses.BinnedNLL())), "Newton"),
        (
            lambda: th.fit(
                th.Hawkes(1, counting=th.counting.Poisson()),
                FEW,
                th.trainers.Newton(th.losses.LSE()),
            ),
            "BinnedNLL",
        ),
        (lambda: th.losses.BinnedNLL()(th.Hawkes(1, link="relu"), FEW), "no link"),
        (
            lambda: th.losses.BinnedNLL()(th.Hawkes(1, kernels.Exponential(50.0), 1, 2), FEW),
            "own bin",
        ),
        (
            lambda: th.Hawkes(1, counting=th.counting.Poisson(True))(th.Counts([0, 7], [1])),
            "one day",
        ),
        (
            lambda: th.forecast(th.Hawkes(1, counting=th.counting.Poisson()), FEW, 1.5),
            "whole number of bins",
        ),
        (lambda: th.Hawkes(1, kernels.SerialInterval([1]), 1, 3).simulate_counts(100), "explodes"),
        (lambda: kernels.SerialInterval([0.5, 0.2]), "add up to 0.7"),
        (lambda: kernels.SerialInterval(), "mean and std"),
    ],
)
def test_mistakes(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.slow
@pytest.mark.parametrize("dispersion", [None, 0.05])
def test_the_verdict_tells_excitation_from_a_trend(dispersion):
    def grades(baseline, weight):
        law = th.counting.NegativeBinomial(dispersion) if dispersion else th.counting.Poisson()
        truth = th.Hawkes(1, kernels.SerialInterval(fields.SERIAL), baseline, weight, counting=law)
        records = [truth.simulate_counts(300, seed) for seed in range(5)]
        return [th.verdict(th.fit(like(truth, type(law)()), x).model, x).grade for x in records]

    waves = 100 + 50 * np.sin(np.arange(30) / 4)
    assert grades(40.0, 0.7).count("fits") >= 4
    assert "fits" not in grades(th.baselines.Piecewise(range(10, 300, 10), rate=waves[:, None]), 0)
