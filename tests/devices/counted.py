"""What whole jobs ask of the stand-in device. test_counted.py runs this file."""

import copy

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import torchhawkes as th
from benchmarks import gpu
from tests.devices import standin
from tests.devices.on_standin import LOSSES, placed
from tests.devices.standin import DEVICE, counting
from tests.examples import TWO_TYPES, awkward_events, estimates, random_model, value_and_gradient
from torchhawkes import kernels, trainers
from torchhawkes.ops import backends
from torchhawkes.trainers.lightning import graphs
from torchhawkes.trainers.online import on_device

pytestmark = pytest.mark.filterwarnings("ignore:The fit did not converge")

PASSES = {
    "exponential": (lambda: kernels.Exponential(1.5), 30),
    "three exponentials": (lambda: kernels.Exponential([0.3, 1.5, 8]), 30),
    "exponentials per pair": (lambda: kernels.Exponential(1.5, per_pair=True), 30),
    "gaussian": (lambda: kernels.Gaussian(1.0, 0.3), 60),
    "gamma": (lambda: kernels.Gamma(2.0, 2.0), 60),
    "power law": (lambda: kernels.PowerLaw(0.1, 1.5), 60),
    "rayleigh": (lambda: kernels.Rayleigh(1.0, 0.15), 60),
    "triangular": (lambda: kernels.Triangular(0.13, 0.41, 0.83), 60),
    "delayed": (lambda: kernels.DelayedExponential(1.0, 0.5), 60),
    "histogram": (lambda: kernels.Histogram([0, 1, 2]), 60),
}


@pytest.mark.parametrize(
    ("name", "num_types"),
    [*((name, 3) for name in PASSES), ("exponential", 1), ("exponential", 100), ("gaussian", 100)],
)
def test_a_pass_takes_few_launches(name, num_types, monkeypatch):
    build, most = PASSES[name]
    model, events = th.Hawkes(num_types, build(), 0.3, 0.5 / num_types), awkward_events(num_types)
    expected = value_and_gradient(lambda: th.losses.NLL()(model, events), model)
    model, events = model.to(DEVICE), events.to(DEVICE)
    standin.run_triton(monkeypatch)
    assert_close(value_and_gradient(lambda: th.losses.NLL()(model, events), model), expected)
    model.zero_grad()
    with counting() as counts:
        th.losses.NLL()(model, events).backward()
    assert 0 < counts["programs"] < counts["launches"] <= most
    assert not backends.FAULTS


def test_shrinking_many_weights_reads_only_small_vectors():
    events = gpu.truth(100).simulate(2000)
    expected, model, events = th.fit(th.Hawkes(100), events), th.Hawkes(100), events.to(DEVICE)
    model.to(DEVICE)
    with counting() as counts:
        found = th.fit(model, events)
    assert counts["reads"] <= 60 + 6 * found.passes
    assert counts["bytes read"] <= 1e6 + 1e4 * found.passes
    assert model.spectral_radius() == pytest.approx(expected.model.spectral_radius(), abs=0.01)


def test_a_fit_of_many_types_stays_on_the_device():
    events, trainer = gpu.truth(100).simulate(2000), th.trainers.Newton()
    expected, model = th.fit(th.Hawkes(100), events, trainer), th.Hawkes(100).to(DEVICE)
    events = events.to(DEVICE)
    with counting() as counts:
        found = th.fit(model, events, trainer)
    assert counts["reads"] <= 60
    assert counts["bytes read"] <= 1e6
    assert (found.converged, found.device) == (True, DEVICE)
    assert found.history[-1] == pytest.approx(expected.history[-1], abs=1e-10)


@pytest.mark.parametrize("first", ["cpu", DEVICE])
def test_a_fit_resumes_on_another_device(first, tmp_path):
    events, kept = TWO_TYPES.simulate(400), th.Checkpoint(tmp_path / "state", every=0)
    expected = estimates(th.fit(th.Hawkes(2), events).model)
    for device, limit in ((first, 2), ("cpu" if first == DEVICE else DEVICE, 50)):
        model, trainer = th.Hawkes(2).to(device), trainers.Newton(max_iterations=limit)
        result = th.fit(model, events.to(device), trainer, checkpoint=kept)
    assert result.converged
    assert_close(estimates(model).cpu(), expected, rtol=1e-4, atol=0)


def test_the_chains_stay_on_the_device():
    events = TWO_TYPES.simulate(60)
    model = th.fit(th.Hawkes(2), events).model
    expected, events = th.posterior(model, events, 200), events.to(DEVICE)
    model.to(DEVICE)
    with counting() as counts:
        found = th.posterior(model, events, 200)
    assert found.diagnostics.method == "hmc"
    assert counts["reads"] <= 300
    for name, draws in expected.samples.items():
        error = draws.std(0) * (2 / expected.diagnostics.effective_size) ** 0.5
        assert ((found.samples[name].mean(0) - draws.mean(0)).abs() <= 4 * error).all(), name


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
        trainer = trainers.Lightning(LOSSES[loss](), **options, **placed(device))
        return th.fit(th.Hawkes(2, kernel()), TWO_TYPES.simulate(400), trainer)

    expected = fit("cpu")
    standin.record_graphs(monkeypatch)
    with counting() as counts:
        found = fit(DEVICE)
    assert (counts["graphs"], counts["replays"]) == ((1, 11) if is_replayed else (0, 0))
    assert (found.device, found.model.device.type) == (DEVICE, "cpu")
    assert_close(estimates(found.model), estimates(expected.model))
    assert found.history == pytest.approx(expected.history)


@pytest.mark.parametrize("wrong", [2, torch.nan, torch.inf])
def test_a_graph_that_replays_wrongly_is_dropped(wrong, monkeypatch):
    standin.record_graphs(monkeypatch)
    monkeypatch.setattr(graphs, "record", lambda step, device: lambda: [wrong * x for x in step()])
    model, events = copy.deepcopy(TWO_TYPES).to(DEVICE), TWO_TYPES.simulate(400).to(DEVICE)
    samplers = [LOSSES["stratified-lse"]().sampler(events) for _ in range(2)]
    with pytest.warns(UserWarning, match="replay differs"):
        found = graphs.Replayed(samplers[0]).total(model)
    assert found.item() == samplers[1].total(model).item()


@pytest.mark.parametrize(
    "kernel",
    ["exponential-pairs", "gaussian", "gamma", "cutoff", "histogram", "exponential+gaussian"],
)
def test_events_that_are_simulated_on_the_device_have_the_models_law(kernel):
    """By time rescaling, which shares nothing with the simulation."""
    model = random_model(kernel, 2, baseline="periodic")
    history, there = model.simulate(30, sequences=2), copy.deepcopy(model).to(DEVICE)
    with counting() as counts:
        events, parents = there.simulate(4000, history=history, sequences=3, return_parents=True)
    assert counts["bytes read"] + counts["bytes uploaded"] < len(events)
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
    for device in ("cpu", DEVICE):
        impact = th.marks.RKHS("size", points=3) if is_marked else None
        model = th.Hawkes(2, kernels.RKHS(2.005, points=9), impact=impact).to(device)
        with counting() as counts:
            result = th.fit(model, events.to(device), trainers.RKHS(epochs=2))
        found.append((model.adjacency.values.cpu(), torch.tensor(result.history)))
    assert counts["launches"] > 1000
    assert_close(*found, rtol=1e-6, atol=1e-8)
