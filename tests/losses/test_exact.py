import os

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchhawkes as th
from tests import oracles
from tests.examples import (
    COSTLY,
    EVERY_KERNEL,
    KERNELS,
    awkward_events,
    random_model,
    value_and_gradient,
)
from torchhawkes.core.parameters import learned

PARTS = [
    ("exponential", "periodic", "exponential"),
    ("exponential-pairs", "piecewise", "power"),
    ("gaussian", "covariates", "exponential"),
    ("gamma", "periodic", "power"),
    ("power", "covariates", None),
    ("cutoff", "piecewise", "exponential"),
    ("cutoff+rayleigh", "periodic", "exponential"),
    ("custom", None, "exponential"),
]
MODELS = [*((kernel, None, None) for kernel in EVERY_KERNEL), *PARTS]
every_model = pytest.mark.parametrize("parts", MODELS, ids=lambda p: "/".join(filter(None, p)))


def build(parts, num_types, components=2):
    if parts[0] in COSTLY:
        num_types, components = min(num_types, 2), 1
    return random_model(parts[0], num_types, components, baseline=parts[1], impact=parts[2])


@every_model
@pytest.mark.parametrize(("num_types", "components"), [(1, 1), (3, 2)])
def test_against_direct_sums_and_quadrature(parts, num_types, components, use_backend):
    model = build(parts, num_types, components)
    events = awkward_events(model.num_types, 12)
    log_likelihood, squares, compensator = oracles.losses(model, events)
    for backend in ("reference", "cpu"):
        use_backend(backend)
        assert model.log_likelihood(events).item() == pytest.approx(log_likelihood, abs=1e-9)
        assert th.losses.LSE()(model, events).item() == pytest.approx(squares, abs=1e-9)
        np.testing.assert_allclose(oracles.numpy(model.compensator(events)), compensator, atol=1e-9)
    assert th.losses.LSE("lags")(model, events).item() == pytest.approx(squares, abs=1e-9)
    nll = th.losses.NLL()(model, events).item()
    assert nll == pytest.approx(-log_likelihood / int(events.scored.sum()), abs=1e-9)


@every_model
@pytest.mark.parametrize("loss", [th.losses.NLL(), th.losses.LSE()], ids=["nll", "lse"])
def test_gradients_against_finite_differences(parts, loss):
    model, events = build(parts, 2), awkward_events(2, 12)
    generator = torch.Generator().manual_seed(0)
    for name, part in learned(model).items():
        (gradient,) = torch.autograd.grad(loss(model, events), part.raw)
        step, values = 1e-5 * torch.randn(gradient.shape, generator=generator), []
        with torch.no_grad():
            for sign in (1, -2, 1):
                part.raw.add_(sign * step)
                values.append(loss(model, events).item())
        expected = (gradient * step).sum().item()
        assert (values[0] - values[1]) / 2 == pytest.approx(expected, rel=1e-5, abs=1e-11), name


LOSSES = {
    "nll": th.losses.NLL,
    "lse": th.losses.LSE,
    "stratified": lambda: th.losses.StratifiedLSE(samples=10**6),
    "stratified-nll": lambda: th.losses.StratifiedNLL(samples=6, tail=4),
}


@every_model
@pytest.mark.parametrize("name", LOSSES)
def test_values_and_gradients_match_the_reference(parts, name, device, use_backend, monkeypatch):
    loss, types = LOSSES[name], 2
    if os.environ.get("TORCHHAWKES_BACKEND") == "triton":
        # The interpreter pays for each program, so it gets fewer: wide tiles and short expansions.
        monkeypatch.setattr("torchhawkes.ops.gpu.pairs.TILE", 2**14 if name == "lse" else 256)
        types = 1 if name == "lse" and parts[0] in COSTLY else 2
        expansion = th.kernels.PowerLaw.expansion
        monkeypatch.setattr(
            th.kernels.PowerLaw, "expansion", lambda *a: tuple(x[..., 12:15] for x in expansion(*a))
        )

    def evaluate(device):
        return value_and_gradient(lambda: loss()(model.to(device), events.to(device)), model)

    model, events = build(parts, types, 2 if parts[0] in KERNELS else 1), awkward_events(types, 6)
    fused = evaluate(device)
    assert_close(fused, evaluate(use_backend("reference")), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("kernel", KERNELS)
def test_adjoining_windows_add_up(kernel):
    model = random_model(kernel)
    events = model.simulate(2000)
    for loss in (th.losses.NLL(), th.losses.LSE()):
        parts = [loss.total(model, events.window(*span)) for span in [(0, 700), (700, 2000)]]
        assert_close(sum(parts), loss.total(model, events), rtol=1e-12, atol=0)


def test_a_window_of_no_length_has_no_lse():
    with pytest.raises(ValueError, match="length 0"):
        th.losses.LSE()(th.Hawkes(1), th.Events([0.0]))


@pytest.mark.parametrize("kernel", ["exponential", "exponential-pairs", "cutoff"])
def test_a_fit_with_fixed_decays_scans_once(kernel, monkeypatch):
    model, events = random_model(kernel), awkward_events()
    model.kernel.requires_grad_(False)
    repeated = th.losses.LSE().for_training(True)
    free = [model.adjacency.quantity.raw, model.baseline.quantity.raw]
    for change in (model.adjacency.quantity, model.kernel.parts()[0]):
        repeated(model, events)
        change.assign(change() * 0.7)
        found, wanted = (loss(model, events) for loss in (repeated, th.losses.LSE()))
        assert_close(*((x, *torch.autograd.grad(x, free)) for x in (found, wanted)))
    monkeypatch.setattr(th.ops, "exp_scan", None)
    assert_close(repeated(model, events), wanted)
