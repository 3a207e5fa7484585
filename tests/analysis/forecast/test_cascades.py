import numpy as np
import pytest
import torch
from scipy import stats
from scipy.optimize import brentq

import torchhawkes as th
from benchmarks import fields
from torchhawkes.trainers import ExplosionWarning

Zero, Subcritical = th.baselines.Zero, th.adjacency.Subcritical
ROOT = th.Events([0.0])


def test_the_root_is_given_and_a_lone_one_counts(device):
    model = th.Hawkes(1, th.kernels.Exponential(2.0), Zero(root=3.0), 0.5).to(device)
    events = th.Events([5, 5, 6, 1], start=None, end=[8, 2], sequences=[0, 0, 0, 1]).to(device)
    logs = np.log((3 + 1) * 0.5 * 2 * np.exp(-2))
    masses = 0.5 * (4 * (1 - np.exp(-6)) + (1 - np.exp(-4)) + 3 * (1 - np.exp(-2)))
    assert model(events).item() == pytest.approx(logs - masses)
    assert th.losses.NLL()(model, events).item() == pytest.approx(masses - logs)


@pytest.mark.parametrize("kernel", ["exponential", "power law"])
def test_short_censored_cascades_give_the_weight_and_the_sizes(kernel):
    found = fields.cascades(kernel, seed=0)
    assert abs(found["weight"]) < 0.04
    assert abs(found["mean"]) < 0.1
    assert 0.75 < found["smoothed coverage"] < 0.85
    assert found["coverage"] >= 0.8


@pytest.mark.slow
def test_a_root_has_a_weight_of_its_own():
    truth = th.Hawkes(1, th.kernels.Exponential(1.0), Zero(root=8.0), 0.4)
    events, model = truth.simulate(6, sequences=2000), th.Hawkes(1, baseline=Zero(learn=True))
    assert th.fit(model, events).passes < 25
    errors = th.standard_errors(model, events)
    assert abs(model.baseline.root - 8) < 3 * errors["baseline.root"] < 1.5
    assert th.verdict(model, events).grade == "fits"
    assert th.final_size(truth, ROOT).mean.item() == pytest.approx(1 + 3.2 / 0.6)
    assert th.forecast(truth, ROOT, 100, 4000).mean.item() == pytest.approx(3.2 / 0.6, rel=0.05)


def test_sizes_follow_borels_law():
    sizes = th.final_size(th.Hawkes(1, None, Zero(), 0.6), ROOT, 20_000).sizes.flatten()
    n = np.arange(1, 15)
    masses = stats.poisson.pmf(n - 1, 0.6 * n) / n
    seen = np.bincount(sizes.clamp(max=15).long())[1:]
    assert stats.chisquare(seen, 20_000 * np.append(masses, 1 - masses.sum())).pvalue > 0.01


def test_the_closed_form_agrees_with_timed_futures_for_marks_and_types():
    kernel = th.kernels.Exponential([[0.5, 2.0], [1.0, 0.2]])
    model = th.Hawkes(
        2, kernel, Zero(2.0), [[0.2, 0.1], [0.3, 0.15]], th.marks.Exponential("m", 0, 0.8)
    )
    events = th.Events([0, 1, 1.5], [0, 1, 0], end=2, marks={"m": [3, 1, 2]})
    found, ahead = th.final_size(model, events, 20_000), th.forecast(model, events, 400, 20_000)
    assert found.mean.item() == pytest.approx(3 + ahead.mean.sum().item(), rel=0.02)
    assert stats.ks_2samp(found.sizes.flatten(), 3 + ahead.counts.sum(1)).pvalue > 0.01


@pytest.mark.parametrize("ratio", [1.0, 1.5])
def test_at_or_above_the_critical_point_it_gives_the_chance_of_dying_out(ratio):
    with pytest.warns(ExplosionWarning, match="infinite"):
        found = th.final_size(th.Hawkes(1, None, Zero(), ratio), ROOT, 2000)
    wanted = brentq(lambda q: q - np.exp(ratio * (q - 1)), 0, 0.99) if ratio > 1 else 1
    assert (found.is_subcritical, found.mean.item()) == (False, np.inf)
    assert found.extinction.item() == pytest.approx(wanted)
    assert found.sizes.isfinite().double().mean().item() == pytest.approx(wanted, abs=0.03)
    assert found.quantile(0.1).item() == 1


@pytest.mark.parametrize("types", [1, 2])
def test_the_bound_holds_and_is_idle_below_it(types):
    for ratio in (0.6, 1.4):
        truth = th.Hawkes(
            types,
            th.kernels.Exponential(1.0),
            Zero(),
            ratio / types,
            th.marks.Exponential("m", 0, 0.2),
        )
        events = truth.simulate(3, sequences=600)
        bound, free = (
            th.Hawkes(types, None, Zero(), x, th.marks.Exponential("m"))
            for x in (Subcritical(0.95), None)
        )
        assert th.fit(bound, events).converged
        th.trainers.Newton().run(free, events)
        wanted = min(0.95, free.spectral_radius(whole=True))
        assert bound.spectral_radius(whole=True) == pytest.approx(wanted, abs=1e-4)
        assert (free.spectral_radius() > 1) == (ratio > 1)


def test_a_bound_model_is_stored_whole(tmp_path):
    model = th.Hawkes(2, None, Zero(2.0, True), Subcritical(0.9, 0.5), th.marks.Power("m", 1, 0.7))
    model.save(tmp_path / "model")
    again, events = th.load(tmp_path / "model"), model.simulate(5, sequences=20)
    torch.testing.assert_close(again(events), model(events))
    assert (again.adjacency.limit, again.baseline.learn) == (0.9, True)


@pytest.mark.filterwarnings("ignore::torchhawkes.analysis.inference.uncertainty.UncertaintyWarning")
@pytest.mark.long
def test_the_retweets_first_ten_minutes_give_an_interval_that_holds_the_rest(real_data):
    whole = th.read_events(real_data / "retweets.csv", marks=["magnitude"])
    early, impact = whole.window(0, 600), th.marks.Power("magnitude")
    model = th.Hawkes(1, th.kernels.PowerLaw(), Zero(), Subcritical(), impact)
    assert th.fit(model, early).converged
    low, high = th.final_size(th.posterior(model, early, 200), early).interval(0.95)
    assert (len(early), len(whole)) == (43, 219)
    assert low < 219 < high < 2000


@pytest.mark.parametrize(
    "name", ["Exponential", "Gamma", "Gaussian", "Rayleigh", "Triangular", "Histogram"]
)
def test_a_light_tail_starts_wide_enough_for_one_very_late_reply(name):
    events = th.Events(np.append(np.random.default_rng(0).random(60).cumsum(), 1e5))
    model = th.Hawkes(1, getattr(th.kernels, name)(), Zero())
    assert model.initialize(events).log_likelihood(events).isfinite()


def test_a_model_with_a_background_has_no_final_size():
    with pytest.raises(ValueError, match="Zero"):
        th.final_size(th.Hawkes(1), ROOT)
    with pytest.raises(ValueError, match="at least one event"):
        th.fit(th.Hawkes(1, baseline=Zero()), th.Events([0.0], end=3))
