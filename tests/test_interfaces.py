"""Each answer is written once, for any kind of model and any kind of data."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import torchhawkes as th
from tests.examples import TWO_TYPES
from tests.own_data import Inspections
from tests.own_model import Renewal
from torchhawkes.studies import scenarios

REGULAR = Renewal(2.0, 3.0).simulate(2000)
TRUTH = th.Hawkes(1, th.kernels.Exponential(1.0), 0.5, 0.5)


class TestAModelOfOnesOwn:
    @pytest.fixture(scope="class")
    @staticmethod
    def result():
        return th.fit(Renewal(), REGULAR)

    def test_the_fit_is_scipys(self, result):
        gaps = np.diff(REGULAR.times, prepend=0)
        data = stats.CensoredData(gaps, right=[REGULAR.end - REGULAR.times[-1].item()])
        shape, _, scale = stats.weibull_min.fit(data, floc=0)
        assert result.converged
        assert result.model.shape().item() == pytest.approx(shape, rel=1e-3)
        assert result.model.scale().item() == pytest.approx(scale, rel=1e-3)

    def test_it_is_scored_and_chosen_beside_a_hawkes_model(self):
        entropy = stats.weibull_min(3.0, scale=2.0).entropy()
        assert th.held_out_likelihood(Renewal(), REGULAR) == pytest.approx(-entropy, abs=0.15)
        for criterion in ("bic", "held_out"):
            assert (
                th.select([th.Hawkes(1), Renewal()], REGULAR, criterion=criterion).best.model == 1
            )

    def test_the_verdict_tells_right_from_wrong(self, result):
        assert th.verdict(result.model, REGULAR).grade == "fits"
        assert (
            th.verdict(th.fit(Renewal(learn_shape=False), REGULAR).model, REGULAR).grade == "fails"
        )

    def test_a_forecast_and_a_back_test(self, result):
        ahead = th.forecast(result.model, REGULAR, 100, 500)
        assert ahead.mean.item() == pytest.approx(100 / (2 * math.gamma(4 / 3)), abs=1.5)
        assert ahead.counts.double().var() < ahead.mean / 4
        assert th.backtest(result.model, REGULAR, 20, 10, samples=200).coverage >= 0.7

    def test_the_report(self, result, tmp_path):
        assert th.report(result, REGULAR, tmp_path / "page.html").grade == "fits"
        page = (tmp_path / "page.html").read_text()
        assert f"{result.model.shape().item():.5g}" in page
        assert page.count("<img") == 3

    def test_it_takes_counts(self):
        counts = th.Counts.censor(REGULAR, torch.linspace(0, 2000, 10_001))
        model = th.fit(Renewal(), counts).model
        assert [model.scale().item(), model.shape().item()] == pytest.approx([2, 3], rel=0.06)
        assert th.verdict(model, counts).grade == "fits"

    def test_what_it_cannot_do_is_refused(self):
        with pytest.raises(ValueError, match=r"Newton cannot fit a Renewal.*MaximumLikelihood"):
            th.fit(Renewal(), REGULAR, th.trainers.Newton())
        with pytest.raises(ValueError, match="which a Renewal lacks"):
            th.standard_errors(Renewal(), REGULAR)


class TestDataOfOnesOwn:
    @pytest.fixture(scope="class")
    @staticmethod
    def data():
        rounds = np.append(0, np.random.default_rng(0).uniform(0.1, 0.6, 6000).cumsum())
        return Inspections(rounds, np.histogram(TRUTH.simulate(rounds[-1]).times, rounds)[0])

    @pytest.fixture(scope="class")
    @staticmethod
    def result(data):
        return th.fit(th.Hawkes(1), data)

    def test_the_fit_and_the_held_out_score(self, data, result):
        assert result.model.spectral_radius() == pytest.approx(0.5, abs=0.1)
        exact = th.held_out_likelihood(th.Hawkes(1), TRUTH.simulate(data.end))
        assert th.held_out_likelihood(th.Hawkes(1), data) == pytest.approx(exact, abs=0.03)

    def test_the_verdict_the_forecast_and_the_report(self, data, result, tmp_path):
        assert th.verdict(result.model, data).grade == "fits"
        assert th.verdict(th.Hawkes(1, None, 1.0, 0.0), data).grade == "fails"
        ahead = th.forecast(result.model, data, 200, 200)
        assert ahead.mean.item() == pytest.approx(200, rel=0.15)
        th.report(result, data, tmp_path / "page.html")
        assert f"{data.faults.sum():,} events" in (tmp_path / "page.html").read_text()


def test_a_posterior_scores_by_its_mean_likelihood_and_is_judged_at_its_mode(tmp_path):
    past, later = (events := TWO_TYPES.simulate(300)).split(0.2)
    draws = th.posterior(th.fit(th.Hawkes(2), past).model, past, 40, approximate=True)
    each = draws.apply(lambda model: model.log_likelihood(later))
    assert_close(draws.log_likelihood(later), each.exp().mean().log())
    assert_close(th.residuals(draws, events), th.residuals(draws.model, events))
    th.report(draws, events, tmp_path / "page.html")
    assert "allow for the estimates" in (tmp_path / "page.html").read_text()


def test_conversions_get_a_held_out_score_a_verdict_and_a_report(tmp_path):
    truth = scenarios.campaign(rate=100)
    clicks = truth.simulate(14, features=scenarios.CAMPAIGN_FEATURES)
    past, later = clicks.split(0.3)
    with torch.no_grad():
        assert_close(truth(past) + truth(later), truth(clicks))
        score = truth(later).item() / later.num_scored
    assert th.held_out_likelihood(th.Conversions(), clicks, 0.3) == pytest.approx(score, abs=0.1)
    assert th.report(truth, clicks, tmp_path / "page.html").grade == "fits"
    truth.intercept.data[1] += 1.5  # delays that are far too short
    assert th.verdict(truth, clicks).grade == "fails"


@pytest.mark.parametrize("kind", ["events", "store", "counts", "bins"])
@pytest.mark.parametrize("sequences", [1, 6])
def test_a_split_scores_everything_once(kind, sequences):
    events = TWO_TYPES.simulate(100, sequences=sequences)
    counts = th.Counts.censor(events, np.arange(101))
    data = {"events": events, "store": th.Store.of(events), "counts": counts, "bins": counts.bins}
    first, second = data[kind].split(0.3)
    assert (first.counts + second.counts).equal(events.counts)
    assert first.duration + second.duration == pytest.approx(events.duration)
    assert second.num_scored / data[kind].num_scored == pytest.approx(0.3, abs=0.12)
