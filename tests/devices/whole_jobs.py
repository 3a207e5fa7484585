"""Whole fits and their answers on a GPU, or else on the stand-in. test_whole_jobs.py runs this."""

import copy
import functools
from unittest import mock

import numpy as np
import pytest
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from scipy import stats
from torch.testing import assert_close

import torchhawkes as th
from benchmarks.truths import CASES
from tests.examples import (
    COSTLY,
    EVERY_KERNEL,
    TWO_TYPES,
    awkward_events,
    estimates,
    random_model,
    value_and_gradient,
)
from torchhawkes import kernels, trainers
from torchhawkes.losses import LSE, NLL, StratifiedLSE, StratifiedNLL
from torchhawkes.trainers.lightning import graphs
from torchhawkes.trainers.online import on_device

if HAS_GPU := torch.cuda.is_available():
    DEVICE = torch.device("cuda", 0)
else:  # importing it changes torch
    from tests.devices.standin import DEVICE, record_graphs

pytestmark = pytest.mark.filterwarnings("ignore:The fit did not converge", "ignore:.*may never end")
EVENTS = TWO_TYPES.simulate(400)
MARKED = th.Hawkes(
    2,
    kernels.Exponential(2.0),
    [0.5, 0.3],
    [[0.3, 0.1], [0.4, 0.2]],
    th.marks.Exponential("mag", 3.0, 0.5, rate=3.0),
    space=th.space.Gaussian("x", "y", 0.3, region=(0, 9, 0, 9)),
).simulate(250)
LOSSES = {
    "nll": NLL,
    "lse": LSE,
    "stratified-nll": functools.partial(StratifiedNLL, samples=32, tail=8),
    "stratified-lse": functools.partial(StratifiedLSE, samples=256, tail=8),
}


class Accelerator(CPUAccelerator):
    def setup_device(self, device):
        assert device == DEVICE


def placed(device):
    """Lightning's options for training there."""
    if device != DEVICE:
        return {"accelerator": "cpu"}
    if HAS_GPU:
        return {"accelerator": "gpu", "devices": 1}
    return {"accelerator": Accelerator(), "strategy": SingleDeviceStrategy(DEVICE)}


def by_lightning(loss):
    options = {"max_epochs": 2, "steps_per_epoch": 4, "enable_progress_bar": False}
    return lambda device: trainers.Lightning(loss(), validation=0.2, **options, **placed(device))


def fixed(**parts):
    return th.Hawkes(2, kernels.Exponential([1.0, 4.0], learn=False), **parts)


def few(kind, *arguments, **options):
    return lambda device: kind(*arguments, **options)


MODELS = {
    "plain": lambda: th.Hawkes(2),
    "pairs": lambda: th.Hawkes(2, kernels.Exponential(per_pair=True)),
    "gaussian": lambda: th.Hawkes(2, kernels.Gaussian()),
    "delayed": lambda: th.Hawkes(2, kernels.DelayedExponential()),
    "weibull": lambda: th.Hawkes(
        2, kernels.Distribution("Weibull", scale=None, concentration=None)
    ),
    "etas": lambda: th.Hawkes(2, kernels.PowerLaw(cutoff=5), impact=th.marks.Exponential("mag")),
    "periodic": lambda: th.Hawkes(2, baseline=th.baselines.Periodic(50, 2)),
    "piecewise": lambda: th.Hawkes(2, baseline=th.baselines.Piecewise([100.0])),
    "smooth": lambda: th.Hawkes(2, baseline=th.baselines.Smooth()),
    "link": lambda: th.Hawkes(2, link="relu"),
    "space": lambda: th.Hawkes(2, space=th.space.Gaussian("x", "y")),
    "sparse": lambda: fixed(adjacency=th.adjacency.Sparse([(0, 0), (1, 0)])),
    "low rank": lambda: fixed(adjacency=th.adjacency.LowRank(1)),
    "groups": lambda: fixed(adjacency=th.adjacency.Community(2)),
    "fixed": fixed,
    "bins": lambda: th.Hawkes(2, kernels.Histogram([0, 0.5, 1, 2])),
    "hats": lambda: th.Hawkes(2, kernels.RKHS(window=2.0)),
    "root": lambda: th.Hawkes(
        2, kernels.PowerLaw(5, 2, learn=False), th.baselines.Zero(learn=True)
    ),
    "bounded": lambda: th.Hawkes(2, adjacency=th.adjacency.Subcritical()),
    "reproduction": lambda: th.Hawkes(2, adjacency=th.adjacency.Reproduction(80, smooth=True)),
    "states": lambda: th.Hawkes(2, adjacency=th.adjacency.ByState("mag", [3, 3.3])),
    "basis": lambda: fixed(adjacency=th.adjacency.Basis(1)),
}
SHORT = {"max_iterations": 4}
FITS = {
    **{f"default {name}": (name, lambda device: None) for name in MODELS},
    **{f"lightning {name}": ("plain", by_lightning(loss)) for name, loss in LOSSES.items()},
    "lightning etas": ("etas", by_lightning(LOSSES["stratified-nll"])),
    "lightning periodic": ("periodic", by_lightning(LOSSES["stratified-lse"])),
    "newton lse": ("gaussian", few(trainers.Newton, LSE())),
    "lbfgs": ("plain", few(trainers.LBFGS)),
    "lbfgs lse": ("weibull", few(trainers.LBFGS, LSE(), **SHORT)),
    "proximal": ("plain", few(trainers.Proximal, penalty=th.penalties.Nuclear(0.01), **SHORT)),
    "mm": ("plain", few(trainers.MM)),
    "mm periodic": ("periodic", few(trainers.MM, **SHORT)),
    "cumulants": ("plain", few(trainers.Cumulants, 2.0)),
    "qp": ("fixed", few(trainers.QP)),
    "wiener-hopf": ("bins", few(trainers.WienerHopf)),
    "admm": ("fixed", few(trainers.ADMM, workers=2, **SHORT)),
    "ogd": ("fixed", few(trainers.OGD)),
    "dmd": ("fixed", few(trainers.DMD)),
}


@pytest.mark.parametrize("name", FITS)
def test_a_fit_ends_where_it_does_on_the_cpu(name, tmp_path):
    (parts, trainer), found = FITS[name], []
    for device in (torch.device("cpu"), DEVICE):
        model, events = MODELS[parts]().to(device), MARKED.to(device)
        th.fit(model, events, trainer(device), checkpoint=tmp_path / device.type)
        assert {x.device for x in (*model.parameters(), *model.buffers())} == {device}
        model.save(tmp_path / "model.safetensors")
        found.append(th.load(tmp_path / "model.safetensors")(MARKED))
        assert_close(model(events).cpu(), found[-1])
    assert_close(*found, rtol=1e-5, atol=0)


def test_a_store_and_counts(tmp_path):
    store, model = th.Store.write(EVENTS, tmp_path / "store").with_pieces(200), th.Hawkes(2)
    expected = estimates(th.fit(th.Hawkes(2), store).model)
    th.fit(model.to(DEVICE), store.to(DEVICE))
    assert_close(estimates(model).cpu(), expected, rtol=1e-4, atol=0)
    th.fit(model, store.to(DEVICE), by_lightning(LOSSES["stratified-nll"])(DEVICE))
    counts, trainer = th.Counts.censor(EVENTS, torch.arange(401.0)), trainers.MCEM(max_iterations=2)
    found = [th.fit(th.Hawkes(2).to(own), counts, trainer).model for own in ("cpu", DEVICE)]
    assert_close(*(estimates(own).cpu() for own in found), rtol=0.2, atol=0)


@pytest.mark.filterwarnings("ignore:An event has about")
def test_counts_by_bins_and_the_answers_of_three_fields():
    counts, found = th.Counts.censor(EVENTS, torch.arange(401.0)), []
    for device in ("cpu", DEVICE):
        weights, law = th.adjacency.Reproduction(200), th.counting.NegativeBinomial(weekday=True)
        model = th.Hawkes(2, kernels.Exponential(0.5, learn=False), None, weights, counting=law)
        th.fit(model.to(device), counts)
        cascades = th.Hawkes(1, None, th.baselines.Zero(), 0.6).to(device)
        book = th.Hawkes(1, None, 1.0, th.adjacency.ByState(weights=[[[0.1, 0.6]]])).to(device)
        answers = (
            th.reproduction_number(model, counts)["high"].to_torch(),
            th.forecast(model, counts, 3, 20).by_bin,
            th.final_size(cascades, cascades.simulate(2, sequences=5), 20).sizes,
            book.simulate(20).times,
        )
        found.append(torch.cat([own.cpu().flatten().double() for own in answers]))
        assert th.verdict(model, counts).grade
    assert_close(*found, rtol=1e-3, atol=0)


def test_lightning_moves_a_model_there_and_back_and_resumes(tmp_path):
    options = {"steps_per_epoch": 4, "enable_progress_bar": False, "default_root_dir": tmp_path}

    def fit(device, **more):
        trainer = trainers.Lightning(
            LOSSES["stratified-lse"](), **options, **placed(device), **more
        )
        return estimates(th.fit(th.Hawkes(2), EVENTS, trainer).model)

    expected = fit("cpu", max_epochs=2)
    fit(DEVICE, max_epochs=1)
    assert_close(fit(DEVICE, max_epochs=2, resume=tmp_path / "checkpoints/last.ckpt"), expected)


def numbers(answer):
    """Every number in an answer, wherever it lies."""
    if isinstance(answer, torch.nn.Module):
        return numbers(list(answer.parameters()))
    if torch.is_tensor(answer):
        return answer.detach().cpu().double().flatten().tolist()
    if isinstance(answer, dict):
        return numbers(list(answer.values()))
    if isinstance(answer, list | tuple):
        return [number for own in answer for number in numbers(own)]
    return [answer] if isinstance(answer, int | float) else numbers(torch.as_tensor(answer))


ANSWERS = {
    "intensity": lambda model, events: model.intensity(events, [1.0, 30.0]),
    "triggering": lambda model, events: (model.triggering([0.5]), model.spectral_radius()),
    "simulate": lambda model, events: model.simulate(410, history=events).times,
    "residuals": th.residuals,
    "test of fit": lambda *given: th.goodness_of_fit(*given).pvalue,
    "errors": lambda *given: dict(th.standard_errors(*given)),
    "forecast": lambda *given: th.forecast(*given, 5.0, samples=50).mean,
    "posterior": lambda *given: th.posterior(*given, samples=100, approximate=True).samples,
    "verdict": lambda *given: list(th.verdict(*given).grade.encode()),
    "edges": lambda *given: th.edge_tests(*given).pvalues,
    "edge list": lambda model, events: th.edge_list(model)["weight"].to_list(),
    "criteria": lambda *given: th.information_criteria(*given).bic,
    "held out": th.held_out_likelihood,
    "back-test": lambda *given: th.backtest(*given, 20.0, 2, samples=20).means,
    "select": lambda model, events: th.select([model], events).result.model,
    "ancestry": lambda *given: (th.background_probabilities(*given), th.parents(*given)),
    "distances": lambda model, events: [
        measure(model, TWO_TYPES)  # which is on the CPU
        for measure in (th.metrics.relative_l2, th.metrics.wasserstein, th.metrics.relative_error)
        if model.baseline.num_levels == 1
    ],
}


@functools.cache
def fitted(parts):
    return th.fit(MODELS[parts](), MARKED).model


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("parts", ["etas", "periodic"])
@pytest.mark.parametrize("name", ANSWERS)
def test_an_answer_is_the_same_as_on_the_cpu(name, parts):
    expected, found = (
        numbers(ANSWERS[name](copy.deepcopy(fitted(parts)).to(device), MARKED.to(device)))
        for device in ("cpu", DEVICE)
    )
    assert found == pytest.approx(expected, rel=1e-3, abs=1e-6, nan_ok=True)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("parts", ["smooth", "space", "link", "groups"])
def test_the_report(parts, tmp_path):
    for device in (torch.device("cpu"), DEVICE):
        model = copy.deepcopy(fitted(parts)).to(device)
        th.report(model, MARKED.to(device), tmp_path / f"{device.type}.html")
    here, there = ((tmp_path / f"{name}.html").read_text() for name in ("cpu", DEVICE.type))
    assert len(there) == pytest.approx(len(here), rel=0.02)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", CASES)
def test_a_part_for_real_records(name):
    events, found = CASES[name].events(250), []
    for device in (torch.device("cpu"), DEVICE):
        model, own = CASES[name].blank().to(device), events.to(device)
        th.fit(model, own)
        assert {x.device for x in (*model.parameters(), *model.buffers())} == {device}
        answers = [model(own), model.spectral_radius(), model.intensity(own, [1.0, 9.0], 0)]
        answers += [th.goodness_of_fit(model, own).pvalue, dict(th.standard_errors(model, own))]
        truth = CASES[name].truth().to(device)
        answers += [truth.simulate(20).times, th.forecast(truth, own.select([0]), 2.0, 20).mean]
        found.append(numbers(answers))
    assert found[1] == pytest.approx(found[0], rel=2e-2, abs=1e-4, nan_ok=True)
    assert "nan" not in " ".join(model.findings())


def test_the_neural_layer():
    batch = th.nn.collate(events := TWO_TYPES.simulate(10, sequences=3))
    model = th.nn.SequenceModel(th.nn.Transformer(2, 8), th.nn.HawkesHead(8, 2)).eval()
    expected = model(batch)
    scores = model.evaluate(events)
    (found := model.to(DEVICE)(batch._make(x.to(DEVICE) for x in batch))).backward()
    assert_close(found.cpu(), expected)
    assert model.evaluate(events) == pytest.approx(scores, rel=1e-4)


@pytest.mark.parametrize(
    "options", [{"bins": 8}, {"factored": True, "resolution": 0.1, "marks": 1}]
)
def test_a_sequence_models_answers(options, tmp_path):
    events = TWO_TYPES.simulate(10, sequences=8)
    events = events.replace(marks={"size": events.times.cos()})
    parts = th.nn.Transformer(2, 8, inputs=1), th.nn.HawkesHead(8, 2, **{"marks": 1} | options)
    model = th.nn.SequenceModel(*parts, marks=["size"]).initialize(events)
    expected = th.residuals(model, events.window(3, 10))
    model.to(DEVICE)
    assert_close(th.residuals(model, events.window(3, 10)), expected, rtol=1e-4, atol=1e-4)
    assert model.initialize(events.to(DEVICE)).log_likelihood(events).isfinite()
    assert th.forecast(model, events, 3.0, 20, seed=0, sequence=0).mean.sum() > 0
    th.report(model, events, tmp_path / "report.html")


def test_conversions():
    from torchhawkes.studies import scenarios

    clicks = scenarios.campaign(rate=30).simulate(14, features=scenarios.CAMPAIGN_FEATURES)
    here, there = (th.fit(th.Conversions().to(own), clicks).model for own in ("cpu", DEVICE))
    assert_close(there.log_likelihood(clicks).cpu(), here.log_likelihood(clicks))


@pytest.mark.parametrize("kernel", [own for own in EVERY_KERNEL if own not in COSTLY])
@pytest.mark.parametrize("loss", LOSSES)
def test_every_kernel_and_loss(kernel, loss):
    model, events = random_model(kernel, 2, 1, impact="power"), awkward_events(2)
    expected = value_and_gradient(lambda: LOSSES[loss]()(model, events), model)
    model, events = model.to(DEVICE), events.to(DEVICE)
    assert_close(value_and_gradient(lambda: LOSSES[loss]()(model, events), model), expected)


def test_the_chains_agree_with_the_cpus():
    events = TWO_TYPES.simulate(60)
    model = th.fit(th.Hawkes(2), events).model
    expected, events = th.posterior(model, events, 200), events.to(DEVICE)
    model.to(DEVICE)
    found = th.posterior(model, events, 200)
    for name, draws in expected.samples.items():
        error = draws.std(0) * (2 / expected.diagnostics.effective_size) ** 0.5
        assert ((found.samples[name].mean(0) - draws.mean(0)).abs() <= 4 * error).all(), name


@pytest.mark.parametrize("first", ["cpu", DEVICE])
def test_a_fit_resumes_on_another_device(first, tmp_path):
    events, kept = TWO_TYPES.simulate(400), th.Checkpoint(tmp_path / "state", every=0)
    expected = estimates(th.fit(th.Hawkes(2), events).model)
    for device, limit in ((first, 2), ("cpu" if first == DEVICE else DEVICE, 50)):
        model, trainer = th.Hawkes(2).to(device), trainers.Newton(max_iterations=limit)
        result = th.fit(model, events.to(device), trainer, checkpoint=kept)
    assert result.converged
    assert_close(estimates(model).cpu(), expected, rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    ("loss", "kernel", "is_replayed"),
    [
        ("stratified-lse", kernels.Exponential, True),
        ("stratified-nll", kernels.Gaussian, True),
        ("stratified-nll", kernels.Gamma, False),  # whose table needs the host
    ],
)
def test_a_replayed_step_draws_fresh_samples_and_trains_alike(
    loss, kernel, is_replayed, monkeypatch
):
    def fit(device):
        options = {"max_epochs": 2, "steps_per_epoch": 5, "enable_progress_bar": False}
        trainer = trainers.Lightning(LOSSES[loss](), 0.05, **options, **placed(device))
        return th.fit(th.Hawkes(2, kernel()), TWO_TYPES.simulate(400), trainer)

    expected = fit("cpu")
    if not HAS_GPU:
        record_graphs(monkeypatch)
    replays, record = [], graphs.record

    def watched(step, device):
        replays.append(mock.Mock(wraps=record(step, device)))
        return replays[-1]

    monkeypatch.setattr(graphs, "record", watched)
    found = fit(DEVICE)
    assert [own.call_count for own in replays] == [11] * is_replayed
    assert (found.device, found.model.device.type) == (DEVICE, "cpu")
    assert_close(estimates(found.model), estimates(expected.model))
    assert found.history == pytest.approx(expected.history)


@pytest.mark.parametrize("wrong", [2, torch.nan, torch.inf])
def test_a_graph_that_replays_wrongly_is_dropped(wrong, monkeypatch):
    if not HAS_GPU:
        record_graphs(monkeypatch)
    monkeypatch.setattr(graphs, "record", lambda step, device: lambda: [wrong * x for x in step()])
    model, events = copy.deepcopy(TWO_TYPES).to(DEVICE), TWO_TYPES.simulate(400).to(DEVICE)
    samplers = [LOSSES["stratified-lse"]().sampler(events) for _ in range(2)]
    with pytest.warns(UserWarning, match="replay differs"):
        found = graphs.Replayed(samplers[0]).total(model)
    assert found.item() == samplers[1].total(model).item()


SIMULATED = [
    "exponential-pairs",
    "gaussian",
    "gamma",
    "cutoff",
    "histogram",
    "exponential+gaussian",
]


@pytest.mark.parametrize("kernel", SIMULATED)
def test_events_that_are_simulated_on_the_device_have_the_models_law(kernel):
    """By time rescaling, which shares nothing with the simulation."""
    model = random_model(kernel, 2, baseline="periodic")
    history, there = model.simulate(30, sequences=2), copy.deepcopy(model).to(DEVICE)
    events, parents = there.simulate(4000, history=history, sequences=3, return_parents=True)
    events, parents = events.to("cpu"), parents.cpu()
    assert (events.num_sequences, len(events) - events.num_scored) == (6, 3 * len(history))
    assert stats.kstest(torch.cat(th.residuals(model, events)).numpy(), "expon").pvalue > 1e-3
    (children,) = (parents >= 0).nonzero(as_tuple=True)
    assert (events.times[parents[children]] < events.times[children]).all()
    assert events.sequence_ids[parents[children]].equal(events.sequence_ids[children])
    expected = th.background_probabilities(model, events)[events.scored].sum().item()
    assert events.num_scored - len(children) == pytest.approx(expected, abs=4 * expected**0.5)


def test_a_forecast_on_the_device_has_the_cpus_law():
    events, found = TWO_TYPES.simulate(50), []
    for device in ("cpu", DEVICE):
        model = copy.deepcopy(TWO_TYPES).to(device)
        found.append(th.forecast(model, events.to(device), 2.0, 20_000).counts.sum(1).numpy())
    assert not np.array_equal(*found)
    assert stats.ks_2samp(*found).pvalue > 1e-3


def test_an_explosion_on_the_device_is_refused():
    with pytest.raises(ValueError, match="explodes"):
        th.Hawkes(1, None, 10.0, 1.5).to(DEVICE).simulate(1000, max_events=200_000)


@pytest.mark.parametrize("is_marked", [False, True])
def test_the_rkhs_trainer_gathers_on_the_device(is_marked, monkeypatch):
    events = TWO_TYPES.simulate(400, sequences=2).window(5, 400)
    events, found = events.replace(times=events.times.round(decimals=2)), []
    events = events.replace(marks={"size": events.times.cos()})
    monkeypatch.setattr(on_device, "LEAST_BATCH", 17)  # so that the two ways take turns
    monkeypatch.setattr(on_device, "gather", gather := mock.Mock(wraps=on_device.gather))
    for device in ("cpu", DEVICE):
        impact = th.marks.RKHS("size", points=3) if is_marked else None
        model = th.Hawkes(2, kernels.RKHS(2.005, points=9), impact=impact).to(device)
        result = th.fit(model, events.to(device), trainers.RKHS(epochs=2))
        found.append((model.adjacency.values.cpu(), torch.tensor(result.history)))
    assert gather.call_count > 10
    assert_close(*found, rtol=1e-6, atol=1e-8)
