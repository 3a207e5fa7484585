import warnings

import numpy as np
import pytest
import torch
from scipy import signal, stats
from torch import distributions

import torchhawkes as th
from benchmarks import intervals
from torchhawkes import kernels
from torchhawkes.analysis.inference.posterior.density import Density
from torchhawkes.analysis.inference.posterior.diagnostics import mixing
from torchhawkes.analysis.inference.uncertainty import UncertaintyWarning
from torchhawkes.studies import scenarios
from torchhawkes.trainers import ExplosionWarning

TRUTH = th.Hawkes(1, None, 0.5, 0.5)


def fitted(events, *parts, **more):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ExplosionWarning)
        return th.fit(th.Hawkes(events.num_types, *parts, **more), events).model


@pytest.mark.slow
def test_a_poisson_rate_has_its_conjugate_posterior():
    model = th.Hawkes(
        1, kernels.Exponential(1.0, learn=False), None, th.adjacency.Dense(mask=[[0]])
    )
    priors = {"baseline.rate": distributions.Gamma(2.0, 3.0)}
    draws = th.posterior(model, th.Events([1.0, 2.5], end=10), 2000, priors=priors)
    rates = draws.samples["baseline.rate"][:, 0]
    assert stats.kstest(rates, stats.gamma(4, scale=1 / 13).cdf).statistic < 0.05
    assert not draws.samples["adjacency.values"].any()


@pytest.mark.slow
@pytest.mark.parametrize("weight", [0.0, 0.6])
def test_the_draws_match_a_posterior_on_a_grid(weight):
    events = th.Hawkes(1, None, 0.5, weight).simulate(40, seed=1)
    times = events.times.numpy()
    lags = times[:, None] - times
    heard, mass = np.exp(-np.where(lags > 0, lags, np.inf)).sum(1), (1 - np.exp(times - 40)).sum()
    rates, weights = (np.arange(300) + 0.5)[:, None] / 150, (np.arange(300) + 0.5) / 150
    logs = np.log(rates[..., None] + weights[:, None] * heard).sum(-1) - 40 * rates - mass * weights
    density = np.exp(logs - logs.max()) * stats.lognorm(2, scale=len(times) / 80).pdf(rates)
    density *= stats.expon(scale=2).pdf(weights) / np.hypot(1 - weights, 0.5 / len(times) ** 0.5)
    draws = th.posterior(
        fitted(events, kernels.Exponential(1.0, learn=False)), events, 3000
    ).samples
    for name, axis in (("baseline.rate", 1), ("adjacency.values", 0)):
        cdf = np.append(0, density.sum(axis).cumsum() / density.sum())
        uniform = np.interp(draws[name].flatten(), np.arange(301) / 150, cdf)
        assert stats.kstest(uniform, "uniform").statistic < 0.045


@pytest.mark.slow
def test_ranks_among_the_draws_are_uniform():
    ranks = np.array([intervals.ranks(seed, draws=19) for seed in range(24)])
    assert stats.chisquare(np.bincount(ranks.ravel() // 5, minlength=4)).pvalue > 0.005


@pytest.mark.parametrize(
    "parts",
    [
        {"kernel": kernels.PowerLaw(0.5, 2.0), "baseline": th.baselines.Periodic(7, 2, rate=0.5)},
        {"kernel": kernels.Gaussian(1.0, 0.5), "impact": th.marks.Exponential("m", 0, 0.3, rate=2)},
        {"kernel": kernels.Gamma(2.0, 1.0, per_pair=True)},
        {"adjacency": th.adjacency.Sparse([(0, 1), (1, 1)], 0.3)},
        {"adjacency": [[0.2, -0.1], [0.3, 0]], "link": "relu"},
    ],
)
def test_the_density_has_the_gradient_of_its_values(parts):
    model = th.Hawkes(2, **{"baseline": 0.5, "adjacency": 0.2, **parts})
    events = model.simulate(60)
    density = Density(
        model.initialize(events), events, {"baseline.rate": distributions.Uniform(0.1, 2)}
    )
    guess, rng = density.laplace(), np.random.default_rng(0)
    point, move = (
        guess.centre + 0.01 * rng.normal(size=len(guess.centre)),
        1e-6 * rng.normal(size=len(guess.centre)),
    )
    values, gradients = density(np.stack([point + move, point - move, point]))
    assert values[0] - values[1] == pytest.approx(2 * gradients[2] @ move, rel=2e-3)


def test_a_long_record_gives_the_standard_errors_and_leaves_the_model_alone():
    events = TRUTH.simulate(30_000)
    model = fitted(events)
    before, state = model(events).item(), torch.random.get_rng_state()
    draws, errors = th.posterior(model, events), th.standard_errors(model, events)
    assert draws.diagnostics.method == "laplace"
    assert set(draws.samples) == set(errors)
    for name, error in errors.items():
        torch.testing.assert_close(draws.samples[name].std(0), error, rtol=0.1, atol=0)
    assert model(events).item() == before
    assert torch.equal(state, torch.random.get_rng_state())


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [kernels.Exponential, kernels.Rayleigh])
def test_the_default_priors_follow_the_unit_of_time(kernel):
    events = th.Hawkes(1, kernels.Gaussian(1.0, 0.4), 0.5, 0.5).simulate(150)
    scaled = th.Events(events.times * 1e6, end=150e6)
    days, other = (
        th.posterior(fitted(own, kernel()), own, 400).samples for own in (events, scaled)
    )
    for name, own in days.items():
        power = -1 if name in ("baseline.rate", "kernel.decay") else name.startswith("kernel")
        assert abs((other[name] / 1e6**power).median() - own.median()) < 0.3 * own.std()


@pytest.mark.slow
def test_absent_edges_reach_zero_and_do_not_inflate_the_radius():
    truth = th.Hawkes(5, None, 0.3, np.diag([0.5, 0, 0, 0, 0]))
    events = truth.simulate(400)
    ends = th.posterior(fitted(events), events).intervals()
    assert (ends["adjacency.values"][0] == 0).sum() >= 21
    assert ends["adjacency.values"][0, 0, 0] > 0.2
    assert ((ends["baseline.rate"][0] < 0.3) & (ends["baseline.rate"][1] > 0.3)).all()
    assert ends["spectral_radius"][0] < 0.5 < ends["spectral_radius"][1]


@pytest.mark.slow
def test_poor_draws_warn():
    events = th.Hawkes(1, kernels.Exponential(learn=False), 0.5, 0.5).simulate(20)
    apart = distributions.MixtureSameFamily(
        distributions.Categorical(torch.ones(40)),
        distributions.Normal(torch.linspace(0.1, 2, 40), 0.008),
    )
    with pytest.warns(UncertaintyWarning, match="may mislead"):
        th.posterior(fitted(events), events, 200, priors={"baseline.rate": apart})


def test_the_diagnostics_of_known_chains():
    noise = np.random.default_rng(0).normal(size=(4, 5000, 1))
    r_hat, size = mixing(signal.lfilter([1], [1, -0.8], noise, axis=1))
    assert r_hat < 1.01
    assert size == pytest.approx(20_000 * 0.2 / 1.8, rel=0.15)
    assert mixing(noise + np.arange(4)[:, None, None])[0] > 1.3


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_gets_the_chains(monkeypatch):
    import arviz

    events = TRUTH.simulate(100)
    draws = th.posterior(fitted(events), events, 400)
    data = draws.to_arviz()
    assert data.posterior["kernel.decay"].shape == (4, 100, 1)
    assert data.posterior["spectral_radius"][1, 2] == draws.samples["spectral_radius"][9].item()
    assert arviz.rhat(data)["spectral_radius"] < 1.05
    # ArviZ 1, which needs a later Python, takes all the groups as its first argument.
    first_api = arviz.from_dict
    monkeypatch.setattr(arviz, "__version__", "1.3.0")
    monkeypatch.setattr(arviz, "from_dict", lambda data: first_api(**data))
    assert draws.to_arviz().posterior.equals(data.posterior)
    assert "400 draws by hmc" in str(draws)
    assert torch.equal(
        draws.samples["kernel.decay"],
        th.posterior(fitted(events), events, 400).samples["kernel.decay"],
    )


@pytest.mark.slow
def test_curves_get_bands():
    events = TRUTH.simulate(500)
    draws = th.posterior(fitted(events, None, th.baselines.Piecewise(pieces=2)), events, 200)
    decays, weights = draws.samples["kernel.decay"][:, 0], draws.samples["spectral_radius"]
    curves = draws.apply(lambda model: model.triggering([2.0]))
    torch.testing.assert_close(curves.flatten(), weights * decays * (-2 * decays).exp())
    (band,) = th.plots.baseline(draws, events, th.plots.new_axes()).collections
    ends = np.quantile(draws.samples["baseline.rate"], [0.025, 0.975], 0)
    np.testing.assert_allclose(np.unique(band.get_paths()[0].vertices[:, 1]), np.sort(ends, None))
    assert len(th.plots.kernels(draws, th.plots.new_axes()).collections) == 1
    assert not th.plots.kernels(draws.model, th.plots.new_axes()).collections


@pytest.mark.slow
def test_a_forecast_has_the_negative_binomial_of_an_unknown_rate():
    model = th.Hawkes(1, kernels.Exponential(1.0, learn=False), 0.5, th.adjacency.Dense(mask=[[0]]))
    events = th.Events([1.0, 2, 4, 7, 9], end=10)
    draws = th.posterior(model, events, priors={"baseline.rate": distributions.Gamma(1.0, 2.0)})
    ahead, known = th.forecast(draws, events, 100), th.forecast(model, events, 100)
    expected = stats.nbinom(6, 12 / 112).ppf([0.1, 0.9])
    np.testing.assert_allclose(ahead.interval(0.8)[:, 0], expected, rtol=0.12)
    assert "allow for the estimates' error" in str(ahead)
    assert "as known" in str(known)
    assert (ahead.allows_for_error, known.allows_for_error) == (True, False)


@pytest.mark.slow
def test_forecasts_from_short_records_cover_more_than_with_known_estimates():
    row = intervals.forecasts("critical", 57, seeds=40, futures=100)
    known, drawn = (float(row[name][:-1]) for name in ("Estimates as known", "With the posterior"))
    assert known < drawn
    assert 67 < drawn < 93


@pytest.mark.slow
def test_futures_that_explode_are_counted():
    events = th.Hawkes(1, None, 0.1, 0.95).simulate(170, seed=1)
    draws = th.posterior(fitted(events), events, 100)
    with pytest.warns(ExplosionWarning, match="futures explode"):
        ahead = th.forecast(draws, events, 200, 100, max_events=10**6)
    assert 0 < ahead.cut_short <= (draws.samples["spectral_radius"] > 1).sum()
    assert (len(ahead.counts), ahead.paths.end) == (100, 370)
    with pytest.raises(ValueError, match="max_events=100"):
        th.forecast(draws, events, 200, 100, max_events=100)


@pytest.mark.parametrize("radius", [0.8, 3.0])
def test_a_full_gpu_is_not_taken_for_an_explosion(radius, monkeypatch):
    def fail(*arguments):
        raise torch.OutOfMemoryError("CUDA out of memory.")

    events = th.Hawkes(1, None, 1.0, 0.5).simulate(100)
    draws = th.posterior(fitted(events), events, 100).head(2)
    raws = draws.raws["adjacency._values.raw"].view(2)
    raws *= radius / draws.samples["spectral_radius"]
    monkeypatch.setattr("torchhawkes.models.simulation.generations.continued", fail)
    with pytest.raises(torch.OutOfMemoryError, match="GPU's memory"):
        th.forecast(draws, events, 5, 2)


def test_a_future_that_explodes_takes_only_the_room_that_is_left():
    events = th.Hawkes(1, None, 1.0, 0.5).simulate(100)
    draws = th.posterior(fitted(events), events, 100).head(2)
    raws = draws.raws["adjacency._values.raw"].view(2)
    raws *= torch.tensor([0.8, 3.0]) / draws.samples["spectral_radius"]
    first = int(th.forecast(draws.head(1), events, 500, 1).counts.sum())
    with pytest.warns(ExplosionWarning):
        ahead = th.forecast(draws, events, 500, 2, max_events=first + 100)
    assert first <= ahead.counts.sum() <= first + 100


@pytest.mark.slow
def test_back_tests_and_volumes_allow_for_the_error():
    events = TRUTH.simulate(120)
    test = th.backtest(th.posterior(fitted(events), events, 100), events, 20, 2, samples=100)
    assert test.allows_for_error
    clicks = scenarios.campaign(300).simulate(4, features=scenarios.CAMPAIGN_FEATURES)
    model = th.fit(th.Conversions(), clicks).model
    draws = th.posterior(model, clicks, 100)
    assert {"intercept", "clicks.kernel.decay"} < set(draws.samples)
    wide, narrow = (
        th.forecast(own, clicks, 12, 400).counts.double().std(0) for own in (draws, model)
    )
    assert (wide > 1.3 * narrow).all()


@pytest.mark.parametrize(
    ("parts", "options", "message"),
    [
        ({}, {"priors": {"decay": distributions.Gamma(1.0, 1.0)}}, "learns only"),
        ({}, {"priors": {"kernel.decay": 2.0}}, "torch.distributions"),
        ({}, {"priors": {"kernel.decay": distributions.Gamma(torch.ones(3), 1.0)}}, "shape"),
        ({}, {"priors": {"baseline.rate": distributions.Uniform(-2.0, -1.0)}}, "allows no value"),
        ({}, {"samples": 0}, "samples"),
        ({"adjacency": th.adjacency.LowRank(1)}, {}, "bootstrap"),
    ],
)
def test_mistakes_are_named(parts, options, message):
    with pytest.raises(ValueError, match=message):
        th.posterior(th.Hawkes(1, **parts), TRUTH.simulate(50), **options)


@pytest.mark.slow
def test_many_chains_of_one_cascade_match_a_posterior_on_a_grid():
    """The likelihood alone would give all the children to a root of endless weight."""
    times = np.append(0, np.sort(np.random.default_rng(0).pareto(1.0, 12).clip(max=19)))
    events, kernel = th.Events(times, end=20, resolution=0), kernels.PowerLaw(1.0, 2.0, learn=False)
    model = fitted(events, kernel, th.baselines.Zero(learn=True), th.adjacency.Subcritical())
    priors = {"adjacency.ratio": distributions.Uniform(0.0, 0.99)}
    draws = th.posterior(model, events, 3000, priors=priors)
    assert (draws.chains, draws.diagnostics.faults(3000)) == (16, [])

    lags = times[1:, None] - times
    heard, masses = np.where(lags > 0, (1 + abs(lags)) ** -2.0, 0), 1 - 1 / (21 - times)
    edges = np.linspace(-10, 12, 441), np.linspace(0, 0.99, 301)
    logs, ratios = ((own[1:] + own[:-1]) / 2 for own in edges)
    strengths = np.column_stack([np.exp(logs), np.ones((len(logs), 12))])
    density = np.log(strengths @ heard.T).sum(1, keepdims=True) + 12 * np.log(ratios)
    density -= np.outer(strengths @ masses, ratios) + logs[:, None] ** 2 / 2 / 2.5**2
    found = draws.samples["baseline.root"].log(), draws.samples["adjacency.ratio"]
    for own, grid, axis in zip(found, edges, (1, 0), strict=True):
        cdf = np.append(0, np.exp(density).sum(axis).cumsum())
        assert stats.kstest(np.interp(own, grid, cdf / cdf[-1]), "uniform").statistic < 0.05


def test_the_search_for_the_mode_keeps_to_a_narrow_ridge_on_a_bound():
    """Nearly regular times give a gamma kernel its greatest concentration."""
    events = th.Events([n + n % 5 / 7 for n in range(240)])
    model = fitted(events, kernels.Gamma())
    draws = th.posterior(model, events, 50, approximate=True)
    assert draws.model.kernel.concentration.item() > 900
    assert draws.model(events) > model(events) - 5
