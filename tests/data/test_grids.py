"""Times on a grid: its tick is found, and no result depends on the unit."""

import numpy as np
import pytest

import torchhawkes as th
from torchhawkes import kernels

EXACT = th.Hawkes(1, kernels.Exponential(0.5), 0.3, 0.5).simulate(3000)
DAYS = EXACT.times.floor()
AXES = [(1 / 7, 0), (1 / 365.25, 2000), (0.1, 1.7e9)]  # a day's length, and the origin


def on_axis(day=1, origin=0):
    return th.Events(origin + DAYS * day, start=origin, end=origin + 3000 * day)


@pytest.mark.parametrize(("day", "origin"), [(1, 0), *AXES])
def test_the_tick_is_found(day, origin):
    assert on_axis(day, origin).resolution == pytest.approx(day, rel=1e-6)


def test_a_tick_below_the_shortest_gap_and_no_tick():
    assert th.Events(np.cumsum([0.4, 0.6, 1.0, 0.4, 2.2, 0.6])).resolution == pytest.approx(0.2)
    assert EXACT.resolution is None
    assert th.Events([*DAYS, 3000 + np.pi]).resolution is None
    assert th.Events([], end=1).resolution is None


MODELS = {
    "histogram": lambda day, _: th.Hawkes(1, kernels.Histogram(day * np.arange(7))),
    "even bins": lambda day, _: th.Hawkes(1, kernels.Histogram(window=6 * day, bins=3)),
    "weekdays": lambda day, origin: th.Hawkes(1, None, th.baselines.Periodic(7 * day, 7, origin)),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    "loss", [th.losses.NLL(), th.losses.LSE(method="lags")], ids=["nll", "lse"]
)
def test_a_fit_is_the_same_in_any_unit(name, loss):
    def radius(day=1, origin=0):
        model = MODELS[name](day, origin)
        return th.fit(model, on_axis(day, origin), th.trainers.Newton(loss)).model.spectral_radius()

    assert [radius(*axis) for axis in AXES] == pytest.approx([radius()] * 3, abs=1e-4)


@pytest.mark.parametrize(
    "kernel",
    [
        lambda d: kernels.Histogram([0, d, 3 * d]),
        lambda d: kernels.DelayedExponential(1 / d, 2 * d),
    ],
    ids=["histogram", "delay"],
)
def test_a_score_is_the_same_in_any_unit(kernel):
    def score(day=1, origin=0):
        model = th.Hawkes(1, kernel(day), 0.3 / day, 0.5)
        return model.log_likelihood(on_axis(day, origin)).item() + len(DAYS) * np.log(day)

    assert [score(*axis) for axis in AXES] == pytest.approx([score()] * 3, rel=1e-5)


@pytest.mark.parametrize("day", [1, 1 / 7])
def test_wiener_hopf_refuses_coarse_times(day):
    model = th.Hawkes(1, kernels.Histogram(window=10 * day, bins=10))
    with pytest.raises(ValueError, match=r"rounded to.*from_rounded"):
        th.fit(model, on_axis(day), th.trainers.WienerHopf())
    fine = th.Events(EXACT.times.round(decimals=2) * day)
    assert th.fit(model, fine, th.trainers.WienerHopf()).model.spectral_radius() == pytest.approx(
        0.5, abs=0.12
    )
