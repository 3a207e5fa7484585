import warnings

import numpy as np
import pytest
import torch

import torchhawkes as th
from torchhawkes.models.marks import GutenbergRichter

LN10 = np.log(10)


def drawn(rng, size, b=1.0, step=0.1):
    values = 2 - step / 2 + rng.exponential(1 / (b * LN10), size)
    return (values / step).round() * step if step else values


@pytest.mark.parametrize(("step", "maximum"), [(0.1, None), (0.0, None), (0.5, None), (0.1, 3.0)])
def test_b_is_unbiased_and_its_error_covers(step, maximum):
    rng, scores = np.random.default_rng(0), []
    for _ in range(300):
        values = drawn(rng, 500, 1.2, step)
        law = GutenbergRichter(maximum=maximum, completeness=2).fit(
            values[values < (maximum or 99) + 1e-9]
        )
        assert law.step == step
        scores.append((law.b - 1.2) / law.b_error)
    assert (np.mean(scores), np.std(scores)) == pytest.approx((0, 1), abs=0.15)


def test_the_completeness_is_where_the_losses_end():
    rng, laws = np.random.default_rng(0), []
    for _ in range(40):
        values = drawn(rng, 20_000)
        laws.append(
            GutenbergRichter().fit(values[rng.random(len(values)) < 10 ** (2 * (values - 2.8))])
        )
    assert np.mean([abs(law.completeness - 2.8) < 0.11 for law in laws]) > 0.9
    assert np.mean([law.b for law in laws]) == pytest.approx(1, abs=0.02)


def test_simulations_and_the_branching_ratio_use_the_law(tmp_path):
    rng = np.random.default_rng(0)
    events = th.Events(rng.uniform(0, 900, 900), marks={"M": [6.5, *drawn(rng, 899)]})
    impact = th.marks.Exponential("M", slope=1.5, magnitudes=GutenbergRichter(b=1.0, maximum=7))
    model = th.Hawkes(1, None, 1.0, 0.1, impact).initialize(events)
    model.save(tmp_path / "model")
    shares = 10 ** -np.arange(0, 5.05, 0.1)
    mean = shares @ np.exp(1.5 * np.arange(0, 5.05, 0.1)) / shares.sum()
    for own in (model, th.load(tmp_path / "model").initialize(events)):
        assert own.spectral_radius(whole=True) == pytest.approx(0.1 * mean)
    marks = model.simulate(50_000).marks["M"]
    assert (marks >= 3).double().mean() == pytest.approx(0.1, abs=0.005)
    assert torch.allclose(marks, marks.round(decimals=1))
    for impact, is_fitted in [
        (th.marks.Exponential("M"), True),
        (th.marks.Exponential("M", magnitudes="observed"), False),
        (th.marks.Power("M"), False),
    ]:
        largest = th.Hawkes(1, impact=impact).initialize(events).impact.law[0].max()
        assert (largest > 6.5) == is_fitted


def test_marks_that_are_no_magnitudes_stay_as_observed():
    volumes = np.random.default_rng(0).pareto(0.7, 200) * 100
    model = th.Hawkes(1, impact=th.marks.Exponential("volume", law=GutenbergRichter()))
    with pytest.warns(UserWarning, match="draw the observed marks"):
        model.initialize(th.Events(np.arange(200), marks={"volume": volumes}))
    assert model.impact.law[0].max() == volumes.max()


def test_a_law_that_is_given_needs_no_fit():
    impact = th.marks.Exponential("mag", 3.0, magnitudes=GutenbergRichter(b=2.0, maximum=3.5))
    marks = th.Hawkes(1, impact=impact).simulate(5000).marks["mag"]
    assert marks.max() <= 3.5
    assert GutenbergRichter(maximum=3.5).fit(marks).b == pytest.approx(2, abs=0.15)


def test_events_missed_after_a_large_one_are_warned_of():
    truth = th.Hawkes(
        1, th.kernels.PowerLaw(0.001, 1.1), 1.0, 0.05, th.marks.Exponential("mag", 2, 2.0)
    )
    alarms = np.zeros(2)
    for seed in range(20):
        whole = truth.simulate(100, seed, history=th.Events([0.0], marks={"mag": [6.5]}))
        kept = whole.keep(
            whole.marks["mag"] > 2 - 0.75 * whole.times.clamp(min=1e-5).log10().clamp(max=0)
        )
        for n, events in enumerate((whole, kept)):
            with warnings.catch_warnings(record=True, action="always") as caught:
                th.Hawkes(1, impact=th.marks.Exponential("mag")).initialize(events).impact.conclude(
                    events
                )
            alarms[n] += any(own.category is th.marks.IncompletenessWarning for own in caught)
    assert alarms[0] == 0
    assert alarms[1] >= 18


def test_mistakes_are_named():
    for law, values, message in [
        (GutenbergRichter(), [3.0] * 50, "not all equal"),
        (GutenbergRichter(), [3.0, 4.0], "needs 30"),
        (GutenbergRichter(maximum=3.5), [3.0, 4.0], "below the magnitude 4"),
        (GutenbergRichter(b=-1), [3.0], "b"),
        (GutenbergRichter(step=1e-9), [3.0], "step"),
    ]:
        with pytest.raises(ValueError, match=message):
            law.fit(values)
