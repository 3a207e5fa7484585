import re
import shlex
from datetime import UTC, datetime

import numpy as np
import pytest
from scipy.special import logsumexp

import torchhawkes as th
from benchmarks import drifts, seeds, stories
from torchhawkes import kernels
from torchhawkes.analysis.diagnostics.verdict import drift, folds, rivals
from torchhawkes.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::torchhawkes.trainers.ExplosionWarning")


def judge(events, *parts, **more):
    return th.verdict(th.fit(th.Hawkes(events.num_types, *parts, **more), events).model, events)


@pytest.mark.parametrize("seed", range(3))
def test_a_trend_does_not_pass_for_excitation(seed):
    judged = judge(drifts.simulate("sine", seed))
    assert judged.grade in ("fails", "unsure")
    assert "a changing baseline with no excitation" in judged.summary
    assert judged.branching["fitted"] > 0.7 > 0.1 > judged.branching["with drift"]


@pytest.mark.slow
@pytest.mark.parametrize("shape", drifts.SHAPES | drifts.SET_ASIDE)
def test_no_shape_of_drift_fits(shape):
    assert judge(drifts.simulate(shape, 0)).grade in ("fails", "unsure")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["short", "strong", "power law", "five types"])
def test_true_models_fit(name):
    judged = [th.verdict(*seeds.simulated(name, seed)) for seed in range(4)]
    assert sum(own.grade == "fits" and not own.advice for own in judged) >= 3


def daily(weight):
    rates = 0.5 + 0.4 * np.sin(np.arange(24) / 24 * 2 * np.pi)
    return th.Hawkes(1, None, th.baselines.Periodic(24, rate=rates), weight).simulate(3000)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("events", "keys"),
    [
        (lambda: drifts.simulate("steps", 0, 0.5, 3000), "baseline=smooth"),
        (lambda: daily(0.5), "baseline=periodic baseline.period=24 baseline.bins=12"),
        (lambda: seeds.TRUTHS["power law"].model().simulate(5000), "kernel=power_law"),
        (lambda: seeds.TRUTHS["gamma"].model().simulate(3000), "kernel=gamma"),
    ],
)
def test_the_advice_runs_and_leads_to_the_true_branching(events, keys, tmp_path):
    events = events()
    judged = judge(events)
    given, _, call = re.findall("`(.*?)`", judged.advice[0])
    assert (judged.grade, given) == ("fails", keys)
    model = eval(call, {"th": th, "events": events}).model
    low, high = th.standard_errors(model, events).intervals(0.99)["spectral_radius"]
    assert low < 0.5 < high
    assert th.fit(judged.advised, events).model(events).item() == pytest.approx(
        model(events).item()
    )
    th.write_table(th.event_table(events).select("time"), tmp_path / "events.csv")
    options = [f"data.path={tmp_path}/events.csv", f"out={tmp_path}/run", "report=false"]
    assert main(["fit", *options, *shlex.split(given)]) == 0
    saved = th.load(tmp_path / "run" / "model.safetensors")
    assert saved.spectral_radius() == pytest.approx(model.spectral_radius(), abs=0.02)


@pytest.mark.slow
def test_advice_keeps_the_models_other_parts():
    impact, rising = (
        th.marks.Exponential("m", 0, 0.5, rate=2),
        th.baselines.Piecewise([1000], rate=[0.3, 1]),
    )
    events = th.Hawkes(1, kernels.Exponential(5.0), rising, 0.3, impact).simulate(2000)
    model = th.fit(th.Hawkes(1, impact=th.marks.Exponential("m")), events).model
    call = re.findall("`(.*?)`", th.verdict(model, events).advice[0])[-1]
    found = eval(call, {"th": th, "events": events, "model": model}).model
    assert found.baseline.family == "smooth"
    assert found.impact.slope.item() == pytest.approx(0.5, abs=0.25)


@pytest.mark.slow
def test_a_component_that_outlasts_the_window_is_named():
    events = th.Hawkes(1, kernels.Exponential([0.0703, 0.484]), 0.159, [[[0.125, 0.716]]]).simulate(
        711, 2
    )
    model = th.Hawkes(1, kernels.Exponential([1e-7, 0.45]), 0.15, [[[500.0, 0.8]]])
    judged, slow = th.verdict(model, events), int(model.kernel.decay.argmin())
    within = (model.adjacency.values * -(-711 * model.kernel.decay).expm1()).sum().item()
    assert judged.grade == "unsure"
    assert f"Component {slow} of the kernel decays more slowly than" in judged.summary
    assert f"within the window is {within:.2f}" in judged.summary


def test_a_parameter_that_the_events_leave_open_is_named():
    events = seeds.TRUTHS["exponential"].model().simulate(1500)
    judged = judge(events, kernels.PowerLaw())
    assert "kernel.exponent" in judged.findings["estimates"]


def test_few_events_and_unfinished_fits_are_unsure():
    model, events = seeds.simulated("exponential", 0)
    assert th.verdict(model, events.window(0, 50)).grade == "unsure"
    assert th.verdict(model, events, converged=False).grade == "unsure"
    with pytest.raises(ValueError, match=r"result\.model"):
        th.verdict(th.fit(model, events), events)


def test_the_budget_is_kept_and_stated(monkeypatch):
    monkeypatch.setattr(rivals, "MAX_EVENTS", 1500)
    monkeypatch.setattr(rivals, "MAX_PARAMETERS", 2)
    monkeypatch.setattr(folds, "refitted", None)
    text = judge(drifts.simulate("ramp", 0)).findings["rivals"]
    assert "the last 1,500 events" in text
    assert "were not tried" in text


@pytest.mark.slow
def test_a_drift_that_sequences_share_is_seen():
    rising = th.baselines.Piecewise([10, 20], rate=[0.3, 0.6, 1.2])
    judged = judge(th.Hawkes(2, None, rising, 0.0).simulate(30, sequences=40))
    assert judged.grade == "fails"
    assert "no excitation" in judged.summary


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_rate_that_switches_on_and_off_does_not_pass_for_excitation(seed):
    judged = judge(drifts.simulate("on and off", seed))
    assert "between regimes with no excitation explains the events better" in judged.summary


def test_the_filter_sums_over_every_path_of_the_factor():
    rng, exposures = np.random.default_rng(0), np.array([2.0, 4.0])
    shares, (anywhere, moves) = rng.random(8), drift._transitions()
    first, second = (
        np.log(1 - own[:, None] + own[:, None] * drift.FACTORS).sum(0) + mass * (1 - drift.FACTORS)
        for own, mass in zip(np.split(shares, [5]), exposures, strict=True)
    )
    paths = (np.log(anywhere) + first)[:, None] + np.log(moves) + second
    assert drift.gain_from_drift(shares, exposures) == pytest.approx(
        logsumexp(paths) - np.log(len(moves))
    )


def test_the_rival_with_no_excitation_scores_as_a_poisson_model():
    model, events = seeds.simulated("an absent edge", 0)
    for half in folds.halves(events):
        poisson = th.Hawkes(2, None, (half.other.counts + 0.5) / half.other.duration, 0.0)
        assert half.scores_with_no_excitation(model)[0] == pytest.approx(
            poisson(half.scored).item()
        )


def test_a_steady_model_is_judged_on_events_with_another_origin():
    events = th.Hawkes(1, None, 0.5, 0.5).simulate(500)
    first, second = (
        events.replace(origin=datetime(year, 1, 1, tzinfo=UTC)) for year in (2020, 2021)
    )
    model = th.fit(th.Hawkes(1), first).model
    assert th.verdict(model, second).findings == th.verdict(model, first).findings
    assert model.origin == first.origin


@pytest.mark.parametrize(("shape", "types"), [(2.0, 1), (5.0, 2)])
def test_sequences_that_differ_are_named(shape, types, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    ids = np.arange(300).repeat(rng.poisson(10 * types * rng.gamma(shape, 1 / shape, 300)))
    columns = (rng.uniform(0, 10, len(ids)), rng.integers(types, size=len(ids)))
    events = th.Events(*columns, end=10, sequences=ids, num_sequences=300)
    judged = judge(events)
    assert judged.grade == "fails"
    assert "differs between sequences" in judged.summary
    (line,) = judged.advice
    assert int(re.search(r"(\d+)%", line)[1]) == pytest.approx(100 * shape**-0.5, abs=8)
    keys, call = re.findall("`(.*?)`", line)[::2]
    assert eval(call).model.spectral_radius() < 0.05
    monkeypatch.chdir(tmp_path)
    th.write_table(th.event_table(events), "events.csv")
    data = ["data.path=events.csv", "data.sequence=sequence", "data.start=0", "data.end=10"]
    assert main(["fit", *data, keys, "out=run", "report=false"]) == 0
    assert th.load("run/model.safetensors").spectral_radius() < 0.05


def test_true_excitation_is_not_taken_for_differing_sequences():
    judged = judge(th.Hawkes(1, kernels.Exponential(2.0), 0.5, 0.5).simulate(10, sequences=300))
    assert judged.grade == "fits"
    assert next(x for x in judged.rivals if x.name == rivals.DIFFERING).gain < -50


@pytest.mark.parametrize(
    ("story", "words", "advice"),
    [
        ("quick regimes", "switches between regimes", "baseline=latent"),
        ("common cause", "a hidden common cause", "Something unseen"),
        ("renewal", "a renewal process", "recovery=spline"),
    ],
)
def test_a_story_that_looks_like_excitation_is_named(story, words, advice):
    judged = judge(events := stories.simulate(story, 0))
    assert judged.grade == "fails"
    assert words in judged.summary
    assert advice in " ".join(judged.advice)
    if story != "common cause":
        assert th.fit(judged.advised, events).model.spectral_radius() < 0.1


def test_it_says_where_the_events_cannot_tell():
    truth = th.Hawkes(2, None, 0.5, 0.3)
    found = [judge(truth.simulate(300, seed)) for seed in range(6)]
    assert not any(x.is_lookalike and x.casts_doubt for own in found for x in own.rivals)
    assert any("cannot tell its excitation from" in own.summary for own in found)
