"""What whole jobs ask of the stand-in device. test_counted.py runs this file."""

import lightning
import pytest
import torch
from torch.testing import assert_close

import torchhawkes as th
from benchmarks import gpu
from tests.devices import standin
from tests.devices.standin import DEVICE, counting
from tests.devices.whole_jobs import EVENTS, FITS, LOSSES, MODELS, SIMULATED, placed
from tests.examples import TWO_TYPES, awkward_events, estimates, random_model, value_and_gradient
from torchhawkes import kernels
from torchhawkes.cli import main
from torchhawkes.ops import backends
from torchhawkes.trainers.lightning.data import HawkesDataModule
from torchhawkes.trainers.lightning.module import HawkesModule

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


def test_the_chains_stay_on_the_device():
    events = TWO_TYPES.simulate(60)
    model = th.fit(th.Hawkes(2), events).model.to(DEVICE)
    events = events.to(DEVICE)
    with counting() as counts:
        assert th.posterior(model, events, 200).diagnostics.method == "hmc"
    assert counts["reads"] <= 300


@pytest.mark.parametrize("kernel", SIMULATED)
def test_a_simulation_stays_on_the_device(kernel):
    model = random_model(kernel, 2, baseline="periodic")
    history, model = model.simulate(30, sequences=2), model.to(DEVICE)
    with counting() as counts:
        events = model.simulate(4000, history=history, sequences=3, return_parents=True)[0]
    assert counts["bytes read"] + counts["bytes uploaded"] < len(events)


def test_the_stand_in_refuses_and_counts_as_a_gpu_would():
    here, there = torch.ones(3), torch.ones(3, device=DEVICE)
    for mixed in (lambda: here + there, lambda: here[there.long()], lambda: here.add_(there[0])):
        with pytest.raises(RuntimeError, match="device"):
            mixed()
    with pytest.raises(TypeError):
        there.numpy()
    with counting() as counts:
        assert (
            there.view(1, 3) * torch.tensor(2.0) + there.new_tensor([1, 2, 3])
        ).sum().item() == 12
    assert (counts["reads"], counts["uploads"]) == (1, 1)
    with counting() as counts:
        there[there > 0].exp()[:2]
    assert counts == {"launches": 3, "reads": 1}


@pytest.mark.parametrize("loss", LOSSES)
def test_within_an_epoch_adam_never_waits_for_the_device(loss):
    class Watch(lightning.Callback):
        def on_train_batch_end(self, trainer, *others):
            waits.append(standin.COUNTS["reads"] + standin.COUNTS["uploads"])

    waits, quiet = (
        [],
        {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False},
    )
    trainer = lightning.Trainer(max_steps=6, callbacks=Watch(), **quiet, **placed(DEVICE))
    module = HawkesModule(th.Hawkes(2), LOSSES[loss](), learning_rate=0.05)
    data = HawkesDataModule(EVENTS, test=0.1)
    trainer.fit(module, data)
    assert waits == waits[:1] * 6
    assert trainer.test(module, data, verbose=False)[0]["test_nll"] < 2
    assert len(trainer.predict(module, data)[0]["intensity"]) == data.test.num_scored


STATIC = [
    *(f"{name}{pairs}" for name in ("exponential", "gaussian") for pairs in ("", "-pairs")),
    *("delayed", "rayleigh", "triangular", "histogram", "exponential+gaussian"),
]


@pytest.mark.parametrize(
    ("loss", "kernel", "parts"),
    [
        *((loss, kernel, {}) for loss in ("stratified-lse", "stratified-nll") for kernel in STATIC),
        *((loss, kernel, {}) for loss in ("lse", "nll") for kernel in STATIC[:4]),
        ("stratified-lse", "exponential", {"impact": "exponential"}),
        ("stratified-nll", "power", {"impact": "power", "baseline": "periodic"}),
        ("nll", "exponential", {"num_types": 64}),
    ],
)
def test_a_step_of_the_triton_code_mixes_no_devices_and_never_waits(
    loss, kernel, parts, monkeypatch
):
    pytest.importorskip("triton")
    model = random_model(kernel, **{"num_types": 2, "components": 1, **parts})
    events, loss, twin = awkward_events(model.num_types), LOSSES[loss](), LOSSES[loss]()
    expected = [value_and_gradient(lambda: twin(model, events), model) for _ in range(2)][1]
    model, events = model.to(DEVICE), events.to(DEVICE)
    loss(model, events)
    standin.run_triton(monkeypatch)
    with counting() as counts:
        value = loss(model, events)
        slopes = torch.autograd.grad(value, list(model.parameters()))
    assert counts["programs"] > 0
    assert not backends.FAULTS
    assert (counts["reads"], counts["uploads"]) == (0, 0)
    assert_close(torch.cat([own.flatten() for own in (value, *slopes)]).cpu(), expected)


@pytest.mark.parametrize("name", ["default plain", "default gaussian", "lightning stratified-lse"])
def test_where_triton_cannot_compile_a_fit_goes_on_after_one_warning(name, monkeypatch):
    def fail(*arguments, **constants):
        raise RuntimeError("PassManager::run failed")

    pytest.importorskip("triton")
    (parts, trainer), cpu = FITS[name], torch.device("cpu")
    expected = estimates(th.fit(MODELS[parts](), EVENTS, trainer(cpu)).model)
    standin.run_triton(monkeypatch)
    monkeypatch.setattr("triton.runtime.interpreter.InterpretedFunction.run", fail)
    with pytest.warns(UserWarning, match="PassManager.*uses the CPU.*doctor") as caught:
        model = th.fit(MODELS[parts]().to(DEVICE), EVENTS.to(DEVICE), trainer(DEVICE)).model
    assert sum("Triton" in str(own.message) for own in caught) == 1
    assert len(backends.FAULTS) > 1
    assert_close(estimates(model).cpu(), expected, rtol=1e-3, atol=0)
    monkeypatch.setenv(backends.VARIABLE, "triton")
    with pytest.raises(backends.LaunchFailed, match="PassManager"):
        model(EVENTS.to(DEVICE))


def test_the_doctor_checks_the_triton_code_on_the_device(monkeypatch, capsys):
    pytest.importorskip("triton")
    standin.run_triton(monkeypatch)
    with counting() as counts:
        assert main(["doctor", f"device={DEVICE}"]) == 0, capsys.readouterr().out
    assert counts["programs"] > 100
    assert "device standin:0" in capsys.readouterr().out
