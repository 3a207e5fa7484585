import functools

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import torchhawkes as th
from benchmarks import parts
from tests import intensities
from torchhawkes import marks

TIMES, MAGNITUDES = [0.5, 0.52, 0.6, 0.63, 1.0, 2.5], [5.5, 4.4, 4.7, 3.6, 2.9, 2.1]
EDGES, RATE = 0.01 * 10 ** (np.arange(25) / 8), 1.1 * np.log(10)


def threshold(time):
    """Each large event's, in the middle of the step after the latest one."""
    large = [(t, m) for t, m in zip(TIMES, MAGNITUDES, strict=True) if t < time and m >= 4.5]
    if not large:
        return -20.0
    middle = large[-1][0] + EDGES[np.searchsorted(EDGES, time - large[-1][0])] / 10 ** (1 / 16)
    return max(2 + m - 4.5 - 0.8 * np.log10((middle - t) / 0.3) for t, m in large)


@functools.cache
def over_magnitudes(half):
    """The share that is seen, and the missed events' κ for each that is seen."""

    def density(m):
        return RATE * np.exp(-RATE * (m - 2))

    seen = quad(lambda m: density(m) * stats.norm.cdf(m, half, 0.25), 2, 15, points=[max(2, half)])[
        0
    ]
    missed = quad(
        lambda m: density(m) * stats.norm.sf(m, half, 0.25) * np.exp(1.5 * (m - 2)), 2, 9
    )[0]
    return seen, missed / seen


def test_the_likelihood_agrees_with_quadrature():
    def intensity(time, i, s):
        lags = time - np.array(TIMES)
        whole = 0.5 + 0.02 * strengths[lags > 0] @ intensities.exponential(2.0)(lags[lags > 0])
        return whole * over_magnitudes(threshold(time))[0]

    halves, sizes = np.array([threshold(time) for time in TIMES]), np.array(MAGNITUDES)
    seen, missed = np.transpose([over_magnitudes(half) for half in halves])
    strengths = np.exp(1.5 * (sizes - 2)) + missed
    events = th.Events(TIMES, end=3, marks={"mag": MAGNITUDES})
    expected = intensities.log_likelihood(events, intensity, [*(0.5 + EDGES), *(0.6 + EDGES)])
    expected += np.log(
        stats.expon.pdf(sizes, 2, 1 / RATE) * stats.norm.cdf(sizes, halves, 0.25) / seen
    ).sum()
    hiding = marks.Detection(0.3, 0.8, 0.25, 1.1, large=4.5, first=0.01)
    model = th.Hawkes(
        1,
        th.kernels.Exponential(2.0),
        0.5,
        0.02,
        marks.Exponential("mag", 2.0, 1.5),
        detection=hiding,
    )
    assert model(events).item() == pytest.approx(expected, abs=1e-6)
    assert model(events, reduction="none").item() == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_it_recovers_what_plain_etas_gets_wrong():
    plain, own = np.median([parts.missed_errors(seed) for seed in range(8)], 0)
    assert plain[0] > np.log(2)
    assert plain[1] < -0.2
    assert abs(own[0]) < np.log(1.3)
    assert abs(own[1]) < 0.08


@pytest.mark.parametrize(
    ("impact", "words"),
    [
        (None, "needs magnitudes"),
        (marks.Power("mag"), "needs magnitudes"),
        (marks.Exponential("mag"), "none was hidden"),
    ],
)
def test_what_cannot_serve_says_why(impact, words):
    small = th.Events([1.0, 2.5, 4.0], marks={"mag": [2.0, 2.4, 3.1]})
    with pytest.raises(ValueError, match=words):
        th.fit(th.Hawkes(1, impact=impact, detection=marks.Detection()), small)
