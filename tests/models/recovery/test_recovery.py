import numpy as np
import pytest
from scipy import stats

import torchhawkes as th
from benchmarks.truths import CASES
from tests import intensities
from torchhawkes import recovery

WEIGHTS, AGES, FACTORS = [[0.2, 0.1], [0.3, 0.0]], [0.1, 0.45], [[0.3, 0.1], [1.8, 0.6]]
LINKS = {
    None: lambda x: 1.5 + x,
    "relu": lambda x: max(0.0, 1.5 + x),
    "exp": lambda x: 1.5 * np.exp(x / 1.5),
}


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("kernel", ["exponential", "gamma"])
def test_the_likelihood_agrees_with_quadrature(link, kernel):
    def intensity(time, i, s):
        step = np.searchsorted(AGES, intensities.age(events, time, i, s))
        factor = FACTORS[step][i] if step < 2 else 1.0
        return factor * LINKS[link](intensities.triggered(events, weights, density, time, i, s))

    own, density = th.kernels.Exponential(2.0), intensities.exponential(2.0)
    if kernel == "gamma":
        own, density = th.kernels.Gamma(2.0, 3.0), lambda lags: 9 * lags * np.exp(-3 * lags)
    weights = np.array(WEIGHTS) - [[0, 0], [0, 1.5]] * np.array(link is not None)
    model = th.Hawkes(2, own, 1.5, weights, link=link, recovery=recovery.Piecewise(AGES, FACTORS))
    events = model.simulate(4, sequences=2).window(0.7, 4)
    breaks = (events.times.numpy()[:, None] + AGES).ravel()
    expected = intensities.log_likelihood(events, intensity, breaks)
    assert model(events).item() == pytest.approx(expected, abs=1e-6)
    assert model(events, reduction="none").sum().item() == pytest.approx(expected, abs=1e-6)


def test_with_no_excitation_it_is_a_renewal_process():
    """After a dead time, a constant hazard gives shifted exponential gaps."""
    model = th.Hawkes(1, baseline=4.0, adjacency=0.0, recovery=recovery.Piecewise([0.5], 0.0))
    events, law = model.simulate(2000), stats.expon(0.5, 0.25)
    gaps = events.times.diff().numpy()
    assert stats.kstest(gaps, law.cdf).pvalue > 0.01
    edges = np.log(4) - 4 * events.times[0].item() + law.logsf(2000 - events.times[-1].item())
    assert model(events).item() == pytest.approx(law.logpdf(gaps).sum() + edges)


@pytest.mark.parametrize("law", [stats.gamma(5), stats.lognorm(1.0, 0.3), stats.weibull_min(0.6)])
def test_a_spline_comes_near_any_renewal_law(law):
    gaps = law.rvs(6000, np.random.default_rng(0))
    train, test = th.Events(gaps.cumsum()).cut(0.5)
    model = th.fit(th.Hawkes(1, recovery=recovery.Spline()), train).model
    assert model.spectral_radius() < 0.1
    assert model(test).item() / 3000 > law.logpdf(gaps[3000:]).mean() - 0.015


def test_the_branching_ratio_counts_the_children_that_get_through():
    """Most of this response falls in the dead time. The ratio is the share of triggered events."""
    dead = recovery.Piecewise([0.4], 0.0, learn=False)
    truth = th.Hawkes(1, th.kernels.Exponential(4.0), 1.0, 2.0, recovery=dead)
    model = th.fit(truth, events := truth.simulate(4000)).model
    share = 1 - th.background_probabilities(model, events).mean().item()
    assert model.adjacency.values.item() > 1.2
    assert model.spectral_radius() == pytest.approx(share, abs=0.01)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: recovery.Piecewise([2.0, 1.0]), "positive, and rise"),
        (lambda: th.Hawkes(1, recovery="spline"), "recovery.Spline"),
        (lambda: th.Hawkes(2, recovery=recovery.Piecewise([1.0], [1, 2])), "factors has shape"),
        (lambda: th.Hawkes(1, recovery=recovery.Spline()).simulate(9), "set by a fit"),
        (
            lambda: th.fit(th.Hawkes(1, recovery=recovery.Spline()), th.Events([1, 2.5])),
            "'0' has 1 gaps",
        ),
    ],
)
def test_what_cannot_serve_says_why(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize("seed", [20010, 20020])
def test_excitation_that_a_refractory_period_masks_is_found(seed):
    case = CASES["spline recovery"]
    events = case.events(5000, seed)
    assert th.fit(case.blank(), events).model(events) >= case.truth()(events)
