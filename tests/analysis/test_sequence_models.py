"""The answers for a neural model, which the release met with an AttributeError."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import torchhawkes as th

HEADS = {
    "plain": {},
    "bins": {"bins": 8},
    "factored": {"factored": True},
    "rounded": {"bins": 8, "resolution": 0.25},
}
TRUTH = th.Hawkes(2, th.kernels.Exponential(2.0), [0.5, 0.3], [[0.3, 0.1], [0.4, 0.2]])


def random_model(name="plain", skip_first=False, kind=th.nn.GRU):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        head = th.nn.HawkesHead(8, 2, delays=2, **HEADS[name])
        torch.nn.init.normal_(head.linear.weight, std=0.3)
        return th.nn.SequenceModel(kind(2, 8), head, skip_first).double()


class OneHot(torch.nn.Module):
    def forward(self, times, types, mask):
        return torch.nn.functional.one_hot(types, 2).double()


def twin():
    """A sequence model that equals `TRUTH`, whose own answers are then an oracle."""
    head = th.nn.HawkesHead(2, 2, components=1, delays=0).double()
    rates, children = (
        x.detach().expm1().log() for x in (TRUTH.baseline.rate, TRUTH.branching_matrix())
    )
    with torch.no_grad():
        head.first_rate.copy_(rates)
        head.linear.bias.copy_(torch.cat([rates, rates.new_tensor([0, 0, np.log(2)])]))
        head.linear.weight.zero_()[2:4] = children
    return th.nn.SequenceModel(OneHot(), head)


@pytest.mark.filterwarnings("ignore::torchhawkes.nn.RoundingWarning")
@pytest.mark.parametrize("window", [None, (4.0, 9.0)])
def test_a_twin_of_a_hawkes_model_has_its_answers(window):
    tied, empty = (
        th.Events([1, 2, 2, 4, 4, 6], [0, 1, 0, 0, 1, 1], end=10),
        th.Events([], end=10, num_types=2),
    )
    events, model = th.Events.concat([TRUTH.simulate(10, sequences=5), empty, tied]), twin()
    events = events.window(*window) if window else events
    for name in ("log_likelihood", "compensator", "expected_counts"):
        assert_close(getattr(model, name)(events), getattr(TRUTH, name)(events).detach())
    assert_close(th.residuals(model, events), th.residuals(TRUTH, events))
    at = [4.0, 4.5, 8.0]
    assert_close(model.intensity(events, at, 6), TRUTH.intensity(events, at, 6).detach())


def test_the_twins_forecast_follows_the_history_and_its_silence():
    past = th.Events([1.0, 4.6, 4.7, 4.75, 4.8], [0, 1, 0, 0, 0], end=5.0)
    found, expected = (th.forecast(own, past, 1.0, 20_000) for own in (twin(), TRUTH))
    assert (
        (found.mean - expected.mean).abs() < 4 * (2 * found.counts.double().var(0) / 20_000).sqrt()
    ).all()
    assert (
        stats.ks_2samp(found.next_times.clamp(max=9), expected.next_times.clamp(max=9)).pvalue
        > 0.001
    )
    assert 5 < found.paths.times.min() < found.paths.times.max() <= 6


@pytest.mark.parametrize("skip_first", [False, True])
@pytest.mark.parametrize("name", HEADS)
def test_a_models_own_events_pass_and_anothers_fail(name, skip_first):
    model = random_model(name, skip_first)
    events = model.simulate(20, sequences=150)
    gaps = th.residuals(model, events)
    assert sum(map(len, gaps)) == len(events) - 150 * skip_first
    assert min(stats.kstest(own, "expon").pvalue for own in gaps) > 0.001
    assert th.goodness_of_fit(model, events).pvalue > 0.001
    assert th.verdict(model, TRUTH.simulate(20, sequences=50)).grade == "fails"
    assert model.training


@pytest.mark.slow
@pytest.mark.parametrize("name", HEADS)
def test_the_test_of_fit_keeps_its_size(name):
    model = random_model(name, skip_first=True)
    events = model.simulate(15, sequences=200 * 30)
    parts = (events.select(rows) for rows in torch.arange(6000).split(30))
    rejected = sum(th.goodness_of_fit(model, own).pvalue < 0.05 for own in parts)
    assert stats.binomtest(rejected, 200, 0.05).pvalue > 0.005


@pytest.mark.parametrize("name", ["bins", "rounded"])
def test_a_continuation_fits_the_model_given_its_history(name):
    model = random_model(name)
    past = th.Events([0.25, 1.0, 1.0, 2.5], [0, 1, 0, 1], end=3.0)
    events = model.simulate(4.0, history=past, sequences=3000)
    assert len(events) - events.num_scored == 4 * 3000
    # The window opens just after the tick that the history ended on.
    events = events.replace(starts=events.starts + (model.head.resolution or 0) / 2)
    expected = model.expected_counts(events).sum(0)
    assert ((events.counts - expected).abs() < 4 * expected.sqrt()).all()


def test_a_gru_resumes_and_draws_what_reading_all_again_would():
    class Again(th.nn.GRU):
        def forward(self, *given):
            self.longest = given[0].shape[1]
            return super().forward(*given)

    lengths, (fast, slow) = [], (random_model(kind=kind) for kind in (th.nn.GRU, Again))
    fast.encoder.layers.register_forward_hook(
        lambda _, given, __: lengths.append(given[0].shape[1])
    )
    past = th.Events([0.3, 1.0, 2.4], [0, 1, 0], end=3.0)
    first, second = (own.simulate(12, history=past, sequences=9) for own in (fast, slow))
    assert_close((first.times, first.types), (second.times, second.types))
    assert (set(lengths[2:]), slow.encoder.longest > 10) == ({1}, True)


@pytest.mark.slow
def test_a_back_test_keeps_its_promise():
    model = random_model("bins")
    test = th.backtest(model, model.simulate(130), 2.0, origins=60, level=0.5, samples=200)
    assert test.coverage == pytest.approx(test.promised.mean().item(), abs=0.15)


def test_the_report_and_the_plots(tmp_path):
    model = random_model("bins", skip_first=True)
    model.type_names = ["<b>", "sell"]
    events = model.simulate(20, sequences=40)
    assert th.report(model, events, tmp_path / "page.html").grade == "fits"
    page = (tmp_path / "page.html").read_text()
    assert (page.count("<figure>"), "<b>" in page, "&lt;b&gt;" in page) == (3, False, True)
    assert f"{model.evaluate(events)['log_likelihood_per_event']:.4f}" in page
    assert th.verdict(model, events, fitted=True).grade == "unsure"


def test_what_a_sequence_model_cannot_answer():
    model, events = random_model(skip_first=True), TRUTH.simulate(10)
    needs_parts = [th.standard_errors, th.plots.baseline]
    for function in needs_parts:
        with pytest.raises(ValueError, match="which a SequenceModel lacks"):
            function(model, events)
    for call, message in [
        (lambda: th.information_criteria(model, events), "Hold events out"),
        (lambda: th.held_out_likelihood(model, events), "Use model.evaluate"),
        (lambda: th.backtest(model, events, 1.0, 2, refit=True), "Leave out refit"),
        (lambda: th.forecast(model, th.Events([], end=1, num_types=2), 1.0), "first events"),
        (lambda: th.forecast(model, events, 1e12, 10), "would pass max_length"),
        (lambda: th.forecast(model, events, 10, max_events=50), "pass max_events"),
        (lambda: th.forecast(model, TRUTH.simulate(5, sequences=2), 1.0), "sequence=0"),
        (lambda: th.residuals(model, th.Events([1.0])), "num_types=1"),
        (lambda: model.simulate(3, history=events), "must lie after"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
