from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchhawkes as th
from torchhawkes.studies import scenarios
from torchhawkes.trainers import ConversionMM, DelayedFeedback, Logistic


def small(linked=1.0, background=0.0):
    truth = th.Conversions(th.Hawkes(1, th.kernels.Exponential(5.0), 20.0, 0.5), 0.3, 2.0, bits=8)
    truth.set_effects("ad", ["a", "b"], [[-0.8, 1.0], [0.8, -1.0]])
    truth.set_effects("price", None, [0.05, -0.02])
    truth.linked.fill_(linked), truth.background.fill_(background)
    return truth


def in_turns(times, rng):
    """Which ad runs changes with time. Nothing else could show its effect without links."""
    ads = np.where(np.sin(times / 5) > 0, "a", "b")
    return {"ad": ads, "price": 10 * np.cos(times / 3) + rng.normal(size=len(times))}


def test_the_likelihood_against_all_pairs():
    model = small(0.4, 2.0)
    clicks = model.simulate(10, features=in_turns)
    model.scale.fill_(0.9)
    scores, times = model.scores(clicks), torch.tensor(clicks.times)
    chances, rates = 0.9 * scores[:, 0].sigmoid(), scores[:, 1].exp()
    lags = torch.tensor(clicks.unmatched)[:, None] - times
    pooled = (chances * rates * (-rates * lags.clamp(min=0)).exp() * (lags >= 0)).sum(1)
    own = (0.4 * chances * rates).log() - rates * torch.tensor(
        np.nan_to_num(clicks.conversions) - clicks.times
    )
    expected = (2 + 0.6 * pooled).log().sum() + own[clicks.converted].sum() - 2 * 10
    expected = expected - (chances * (1 - (-rates * (10 - times)).exp())).sum()
    found = model.conversion_log_likelihood(clicks)
    parts = (model.weights, model.slopes, model.intercept)
    assert_close(found, expected, rtol=1e-6, atol=0)
    assert_close(*(torch.autograd.grad(x, parts) for x in (found, expected)), rtol=1e-5, atol=1e-5)
    assert_close(model(clicks), found + model.clicks(clicks.events))


@pytest.mark.slow
def test_it_is_calibrated_where_logistic_regression_is_biased():
    truth = scenarios.campaign()
    whole = truth.simulate(14, features=scenarios.CAMPAIGN_FEATURES, wait=1000)
    clicks = whole.until(14)
    assert 0.45 < clicks.num_conversions / whole.num_conversions < 0.55
    ads, true = range(20), truth.probability(clicks).detach().numpy()
    for trainer in (ConversionMM(), DelayedFeedback()):
        model = th.fit(th.Conversions(), clicks, trainer).model
        errors = model.effects("ad", ads) - truth.effects("ad", ads)
        assert errors.std(0).max() < 0.25 < truth.effects("ad", ads).std(0).min()
        chances = model.probability(clicks).detach().numpy()
        for part in np.array_split(chances.argsort(), 4):
            assert chances[part].mean() == pytest.approx(whole.converted[part].mean(), rel=0.12)
        late = whole.num_conversions - clicks.num_conversions
        assert model.pending(clicks).sum().item() == pytest.approx(late, rel=0.15)
    naive = th.fit(th.Conversions(), clicks, Logistic()).model
    assert naive.probability(clicks).mean() < 0.6 * true.mean()


@pytest.mark.slow
@pytest.mark.parametrize(("linked", "background"), [(1, 0), (0.5, 3), (0, 3)])
def test_it_recovers_the_weights_with_and_without_links(linked, background):
    truth = small(linked, background)
    clicks = truth.simulate(2000, features=in_turns)
    result = th.fit(th.Conversions(bits=8), clicks)
    model, slack = result.model, 0.06 if linked else 0.3
    assert result.converged
    assert (np.diff(result.history) <= 1e-12).all()
    assert model.conversion_log_likelihood(clicks) >= truth.conversion_log_likelihood(clicks) - 1
    assert (model.scores(clicks) - truth.scores(clicks)).square().mean().sqrt() < slack
    assert model.linked.item() == pytest.approx(linked, abs=0.03)
    assert model.background.item() == pytest.approx(background, abs=1.5)


@pytest.mark.filterwarnings("ignore::torchhawkes.trainers.ConvergenceWarning")
@pytest.mark.parametrize("scale", [1.0, None])
def test_plain_steps_ascend_to_the_same_maximum(scale):
    clicks = small(0.6, 1.0).simulate(40, features=in_turns)
    plain, fast = (
        th.fit(
            th.Conversions(scale=scale, bits=8), clicks, ConversionMM(1, 150, 3e-5, accelerate=own)
        )
        for own in (False, True)
    )
    assert (np.diff(plain.history) <= 1e-9).all()
    assert -1e-3 < (plain.history[-1] - fast.history[-1]) * len(clicks) < 0.1


def test_the_unit_of_time_does_not_matter():
    days = small().simulate(50, features=in_turns)
    seconds = days.replace(
        events=th.Events(days.times * 86400, end=50 * 86400), conversions=days.conversions * 86400
    )
    first, second = (th.fit(th.Conversions(bits=8), own).model for own in (days, seconds))
    assert_close(first.probability(days), second.probability(seconds), rtol=1e-6, atol=0)


@pytest.mark.parametrize("linked", [1.0, 0.0])
@pytest.mark.slow
def test_volume_intervals_cover(linked):
    truth, covered = small(linked, 1 - linked), []
    features = lambda times, rng: {"ad": rng.choice(["a", "b"], len(times)), "price": 0 * times}  # noqa: E731
    for horizon in (0.3, 3.0):
        clicks = truth.simulate(30 + 150 * horizon, features=features)
        test = th.backtest(truth, clicks, horizon, 150, samples=200, refit=False)
        covered.append(test.covered.double() - test.promised)
        assert_close(test.means.mean(0), test.observed.double().mean(0), rtol=0.12, atol=0)
    assert torch.cat(covered).mean(0).abs().max() < 0.05


def test_saving_and_format_version_1(tmp_path):
    truth = small(0.5, 1.0)
    clicks = truth.simulate(5, features=in_turns)
    truth.save(tmp_path / "model")
    for path in (
        tmp_path / "model",
        Path(__file__).parents[1] / "stored/conversion-v1.safetensors",
    ):
        assert_close(th.load(path)(clicks), truth(clicks))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: th.fit(th.Conversions(bits=8), c, Logistic()), "Use th.trainers.ConversionMM"),
        (lambda c: th.fit(th.Conversions(bits=8), c, th.trainers.MM()), "cannot fit a Conversions"),
        (lambda c: th.fit(th.Hawkes(1), c, ConversionMM()), "Give it a Conversions"),
        (lambda c: th.fit(th.Conversions(), c), "bits=8"),
        (lambda c: th.fit(th.Conversions(bits=8), th.Clicks([1, 2], bits=8)), "nothing to learn"),
        (lambda c: small().probability(th.Clicks([1], bits=8)), "the model's"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        call(small(0.5).simulate(3, features=in_turns))
