import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchhawkes as th
from tests import intensities
from torchhawkes import baselines, trainers

WEIGHTS = [[0.2, 0.1], [0.3, 0.0]]
DAY, WEEK = [[1.0, 0.2], [0.5, 0.9]], [1.0, 0.4, 2.0]
BREAKS = [*np.arange(0, 13, 0.5), *np.arange(0, 13, 7 / 3), 4.2]


def model():
    heat = baselines.Covariates([-1.0, 4.2], [0.0, 1.0], 0.3, coefficients=0.7, center=0.0)
    day, week = baselines.Periodic(1, 2, rate=DAY), baselines.Periodic(7, 3, rate=WEEK)
    return th.Hawkes(2, th.kernels.Exponential(2.0), day * week + heat, WEIGHTS)


def test_the_losses_agree_with_quadrature():
    def intensity(time, i, s):
        rate = DAY[int(time % 1 * 2)][i] * WEEK[int(time % 7 * 3 / 7)] + 0.3 * np.exp(
            0.7 * (time >= 4.2)
        )
        return rate + intensities.triggered(events, WEIGHTS, intensities.exponential(2), time, i, s)

    events = model().simulate(12, sequences=2).window(1.3, 12)
    assert model()(events).item() == pytest.approx(
        intensities.log_likelihood(events, intensity, BREAKS)
    )
    squares = intensities.expected_counts(events, lambda *at: intensity(*at) ** 2, BREAKS).sum()
    scored = zip(
        *(x[events.scored].tolist() for x in (events.times, events.types, events.sequence_ids)),
        strict=True,
    )
    error = (squares - 2 * sum(intensity(*event) for event in scored)) / events.duration
    assert th.losses.LSE()(model(), events).item() == pytest.approx(error)


def cycles(**rates):
    return baselines.Periodic(1, 2, rate=rates.get("day")) * baselines.Periodic(
        7, 3, rate=rates.get("week")
    )


@pytest.mark.parametrize("trainer", [trainers.LBFGS, trainers.MM, trainers.Proximal])
def test_every_trainer_finds_the_same_product(trainer):
    events = th.Hawkes(1, th.kernels.Exponential(5.0), cycles(day=[1, 3], week=WEEK), 0.3).simulate(
        300
    )
    best, own = (
        th.fit(th.Hawkes(1, None, cycles()), events, x()).model for x in (trainers.Newton, trainer)
    )
    assert_close(
        own.baseline.at([0.2, 3.7, 5.1]), best.baseline.at([0.2, 3.7, 5.1]), rtol=0.01, atol=0
    )


def test_only_ratios_count_in_a_factor():
    events = th.Hawkes(1, None, cycles(day=[1, 3], week=WEEK), 0.3).simulate(300)
    fitted = th.fit(th.Hawkes(1, None, cycles()), events).model
    assert fitted.degrees_of_freedom() == 2 + 2 + 2
    errors = th.standard_errors(fitted, events)["baseline.1.rate"].flatten()
    assert (errors > 0).tolist() == [True, True, False]


def test_a_long_product_has_no_table_of_all_levels():
    many = (
        baselines.Periodic(1, 1440) * baselines.Periodic(7, 1000) * baselines.Smooth(200, (0, 20))
    )
    own = th.Hawkes(1, baseline=many, adjacency=0.0)
    assert own.baseline.num_levels > 1e9
    assert own(th.Events([3.0], end=20)).item() == pytest.approx(-20)


def test_counts_take_a_product():
    truth = th.Hawkes(
        1, th.kernels.SerialInterval([1.0]), 50.0, 0.3, counting=th.counting.Poisson()
    )
    truth.baseline = baselines.Periodic(2, 2, rate=[20, 60]) * baselines.Periodic(6, 2, rate=[1, 2])
    blank = th.Hawkes(
        1,
        truth.kernel,
        baselines.Periodic(2, 2) * baselines.Periodic(6, 2),
        counting=truth.counting,
    )
    fitted = th.fit(blank, truth.simulate_counts(600)).model
    assert_close(fitted.baseline.at([0.5, 3.5]), truth.baseline.at([0.5, 3.5]), rtol=0.1, atol=0)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: baselines.Smooth() * 2, "two or more baselines"),
        (lambda: baselines.Zero() + baselines.Smooth(), "no Zero"),
        (lambda: (own := baselines.Smooth()) * own, "same baseline twice"),
        (lambda: baselines.Constant() + baselines.Latent(), "multiplies the whole baseline"),
        (lambda: baselines.Latent() * baselines.BySequence(), "one hidden level"),
    ],
)
def test_mistakes_are_named(build, words):
    with pytest.raises(ValueError, match=words):
        build()


@pytest.mark.parametrize("others", [None, baselines.Smooth])
@pytest.mark.parametrize("period", [365, 101])
def test_a_cycle_longer_than_the_record_is_refused(period, others):
    cycle = baselines.Periodic(period)
    blank = th.Hawkes(1, baseline=others() * cycle if others else cycle)
    with pytest.raises(ValueError, match=f"period={period} .* never reach"):
        th.fit(blank, th.Events(torch.arange(0.5, 80), end=80))
