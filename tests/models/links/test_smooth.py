import numpy as np
import pytest
from scipy import stats

import torchhawkes as th
from benchmarks.truths import CASES
from tests import intensities
from torchhawkes import kernels

WEIGHTS = np.array([[-0.8, 0.1], [0.15, -0.3]])
FUNCTIONS = {"exp": np.exp, "softplus": lambda x: np.log2(1 + 4.0**x)}
KERNELS = {
    "exponential": (lambda: kernels.Exponential(3.0), intensities.exponential(3.0), []),
    "quick": (lambda: kernels.Exponential(300.0), intensities.exponential(300.0), [0.003, 0.03]),
    "peak": (lambda: kernels.Gaussian(0.8, 0.01), stats.norm(0.8, 0.01).pdf, [0.75, 0.8, 0.85]),
    "bins": (lambda: kernels.Histogram([0, 0.5]), lambda lags: 2.0 * (lags <= 0.5), [0.5]),
    "power law": (lambda: kernels.PowerLaw(0.1, 2.0), lambda lags: 0.1 / (lags + 0.1) ** 2, []),
}


@pytest.mark.parametrize("link", FUNCTIONS)
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_likelihood_agrees_with_quadrature(link, kernel):
    def intensity(time, i, s):
        response = intensities.triggered(events, weights, density, time, i, s)
        return (1.0 + 2 * (time % 2 >= 1)) * FUNCTIONS[link](response / 2)

    build, density, lags = KERNELS[kernel]
    weights = WEIGHTS / (10 if kernel in ("quick", "peak") else 1)
    model = th.Hawkes(2, build(), th.baselines.Periodic(2, 2, rate=[1.0, 3.0]), weights, link=link)
    events = model.simulate(3, sequences=2).window(0.4, 3)
    breaks = [1, 2, *(events.times.numpy()[:, None] + lags).ravel()]
    expected = intensities.log_likelihood(events, intensity, breaks)
    assert model(events).item() == pytest.approx(expected, abs=1e-6)
    assert model(events, reduction="none").sum().item() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("link", FUNCTIONS)
def test_a_weak_response_adds_as_in_the_linear_model(link):
    events = th.Events([1.0], end=3)
    own, linear = (
        th.Hawkes(1, baseline=7.0, adjacency=0.01, link=x).intensity(events, [1.5]) - 7
        for x in (link, None)
    )
    assert own.item() == pytest.approx(linear.item(), rel=1e-3)


@pytest.mark.parametrize(("link", "weight"), [("exp", 0.6), ("softplus", 3.0)])
def test_a_simulation_that_runs_away_raises(link, weight):
    with pytest.raises(ValueError, match="runs away"):
        th.Hawkes(1, th.kernels.Exponential(2.0), 1.0, weight, link=link).simulate(1e4)


@pytest.mark.parametrize("link", [*FUNCTIONS, "relu"])
@pytest.mark.parametrize("seed", [10_012, 10_013, 10_014])
def test_a_signed_kernel_does_not_start_as_a_chance_trend(link, seed):
    start = th.Hawkes(2, link=link).initialize(CASES["exp"].events(5000, seed))
    assert 1 < start.kernel.decay.item() < 20
