"""Every family at shapes far faster and far slower than the record, against mpmath."""

import hypothesis
import hypothesis.strategies as st
import mpmath as mp
import pytest
import torch
from torch.distributions import LogNormal, Weibull

import torchhawkes as th

K, END = th.kernels, 10.0
TIMES = [0.3, 0.31, 1.7, 4.0, 4.5, 9.2]


def exponential(scale, _):
    return (
        K.Exponential(1 / scale),
        lambda t: mp.exp(-t / scale) / scale,
        lambda t: -mp.expm1(-t / scale),
    )


def delayed(scale, share):
    _, pdf, cdf = exponential(scale, share)
    delay = 11.3 * share
    return K.DelayedExponential(1 / scale, delay), shifted(pdf, delay), shifted(cdf, delay)


def shifted(function, delay):
    return lambda t: function(t - delay) if t > delay else mp.mpf(0)


def gamma(scale, share):
    a = 0.05 * 20_000**share
    rate = a / scale

    def pdf(t):
        return mp.exp(a * mp.log(rate) + (a - 1) * mp.log(t) - rate * t - mp.loggamma(a))

    return K.Gamma(a, rate), pdf, lambda t: mp.gammainc(a, 0, rate * t, regularized=True)


def gaussian(scale, share):
    mean = scale * (15 * share - 2.9)
    below = mp.ncdf(0, mean, scale)
    return (
        K.Gaussian(mean, scale),
        lambda t: mp.npdf(t, mean, scale) / (1 - below),
        lambda t: (mp.ncdf(t, mean, scale) - below) / (1 - below),
    )


def power_law(scale, share):
    exponent = 1 + 1e-12 * 4e13**share
    p = mp.mpf(exponent)
    return (
        K.PowerLaw(scale, exponent),
        lambda t: (p - 1) / scale * (1 + t / scale) ** -p,
        lambda t: 1 - (1 + t / scale) ** (1 - p),
    )


def tapered(scale, share):
    p, taper = 0.2 + 2.5 * share, 30 * scale

    def tail(t):
        return mp.gammainc(1 - p, (mp.mpf(t) + scale) / taper)

    def pdf(t):
        return ((x := (t + scale) / taper) ** -p) * mp.exp(-x) / taper / tail(0)

    return K.TaperedPowerLaw(scale, p, taper), pdf, lambda t: 1 - tail(t) / tail(0)


def rayleigh(scale, share):
    def cdf(t):
        return -mp.expm1(-((t / scale) ** 2) / 2)

    delay = 11.3 * share
    pdf = shifted(lambda t: t / scale**2 * (1 - cdf(t)), delay)
    return K.Rayleigh(scale, delay), pdf, shifted(cdf, delay)


def triangular(scale, share):
    scale = min(scale, 1e6)  # beyond that, the height of its foot is lost to rounding
    delay, rise, fall = 11.3 * share, mp.mpf(scale), 2 * mp.mpf(scale)

    def pdf(t):
        return 2 / (rise + fall) * max(0, min(t / rise, (rise + fall - t) / fall))

    def cdf(t):
        left = max(0, rise + fall - t)
        return t**2 / rise / (rise + fall) if t < rise else 1 - left**2 / fall / (rise + fall)

    return K.Triangular(delay, scale, 2 * scale), shifted(pdf, delay), shifted(cdf, delay)


def weibull(scale, share):
    k = 0.4 * 20**share
    return (
        K.Distribution(Weibull, scale=scale, concentration=k),
        lambda t: k / t * (t / scale) ** k * mp.exp(-((t / scale) ** k)),
        lambda t: -mp.expm1(-((t / scale) ** k)),
    )


def log_normal(scale, share):
    loc, width = float(mp.log(scale)), 0.1 * 40**share
    return (
        K.Distribution(LogNormal, loc=loc, scale=width),
        lambda t: mp.npdf(mp.log(t), loc, width) / t,
        lambda t: mp.ncdf(mp.log(t), loc, width),
    )


FAMILIES = [
    *(exponential, delayed, gamma, gaussian, power_law),
    *(tapered, rayleigh, triangular, weibull, log_normal),
]


@pytest.mark.parametrize("family", FAMILIES)
@hypothesis.settings(max_examples=12)
@hypothesis.given(power=st.floats(-6, 14), share=st.floats(0, 1))
def test_likelihood_and_expected_counts(family, power, share):
    with mp.workdps(120):
        kernel, pdf, cdf = family(10.0**power, share)
        # As an optimiser would: a weight that makes up for the mass beyond the record.
        weight = float(0.7 / max(cdf(mp.mpf(END)), 1e-40))
        times = list(map(mp.mpf, TIMES))
        expected = 0.5 * END + weight * sum(cdf(END - t) for t in times)
        logs = sum(mp.log(0.5 + weight * sum(pdf(t - s) for s in times if s < t)) for t in times)
    model, events = th.Hawkes(1, kernel, 0.5, weight), th.Events(TIMES, end=END)
    assert model.expected_counts(events).item() == pytest.approx(float(expected), rel=1e-6)
    assert (model.compensator(events).diff() >= 0).all()
    (value := model.log_likelihood(events)).backward()
    assert value.item() == pytest.approx(float(logs - expected), rel=1e-6)
    assert all(own.grad.isfinite().all() for own in model.parameters() if own.grad is not None)


@pytest.mark.parametrize("family", [exponential, gamma, gaussian, power_law, rayleigh, weibull])
@pytest.mark.parametrize("power", [1.5, 4, 12])
def test_least_squares(family, power):
    with mp.workdps(40):
        kernel, pdf, cdf = family(10.0**power, 0.45)
        weight = float(0.7 / cdf(mp.mpf(END)))

        def intensity(t):
            return 0.5 + weight * sum(pdf(t - mp.mpf(s)) for s in TIMES if s < t)

        edges = {0, END, *TIMES, *(t + 11.3 * 0.45 for t in TIMES if t < 4.9)}
        squares = mp.quad(
            lambda t: intensity(t) ** 2, sorted(edges), method="gauss-legendre", maxdegree=4
        )
        wanted = (squares - 2 * sum(map(intensity, TIMES))) / END
    model = th.Hawkes(1, kernel, 0.5, weight)
    assert th.losses.LSE()(model, th.Events(TIMES, end=END)).item() == pytest.approx(
        float(wanted), rel=1e-5
    )


def test_bins_under_a_flat_response():
    """It adds its height for each earlier event, and half of that in an event's own bin."""
    model = th.Hawkes(1, K.Exponential(1e-15), 1.0, 1e13, counting=th.counting.Poisson())
    means = model.bin_means(th.Counts([0, 1, 2, 3], [10, 30, 0])).flatten()
    assert means.tolist() == pytest.approx([x / 0.995 for x in (1, 1.1, 1.4)], rel=1e-9)


def test_one_pair_whose_mass_lies_far_beyond_the_record():
    kernel = K.Gamma([[3.0, 3.0], [1000.0, 5.0]], [[60.0, 60.0], [7.69e-4, 300.0]])
    model = th.Hawkes(2, kernel, 0.5, [[0.3, 0], [6e15, 0.3]])
    events = th.Events(torch.arange(1.0, 49), [0, 1] * 24, end=49.0)
    assert model.log_likelihood(events).item() == pytest.approx(-96.671, abs=1e-3)
    assert model.expected_counts(events).tolist() == [pytest.approx([31.7, 31.7])]
    assert model.initialize(events).branching_matrix()[1, 0] == 0
