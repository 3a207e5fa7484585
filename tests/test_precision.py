"""With float32 parameters, lags and long sums still have the precision of float64."""

import copy
import functools

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchhawkes as th
from tests.examples import awkward_events, random_model, value_and_gradient
from torchhawkes import ops
from torchhawkes.kernels import Exponential, Gaussian
from torchhawkes.losses import LSE, NLL, StratifiedLSE, StratifiedNLL

LOSSES = [NLL, LSE, StratifiedNLL, StratifiedLSE]
MODELS = {
    "marks": lambda: random_model("exponential", 2, 1, impact="exponential"),
    "marks and a window": lambda: random_model("gaussian", 2, 1, impact="power"),
    "a cycle": lambda: random_model("exponential", 2, 1, baseline="periodic"),
    "sparse": lambda: th.Hawkes(2, Gaussian(1.0, 0.3), 0.3, th.adjacency.Sparse([(0, 1), (1, 1)])),
    "low rank": lambda: th.Hawkes(2, Gaussian(1.0, 0.3), 0.3, th.adjacency.LowRank(1)),
}


@functools.lru_cache(1)
def timestamps(size):
    rng = np.random.default_rng(0)
    times, marks = 1.7e9 + rng.exponential(1, size).cumsum(), 1.5 + rng.exponential(0.3, size)
    return th.Events(times, rng.integers(2, size=size), start=1.7e9, marks={"size": marks})


def both_types(model):
    """With the same values, so that only the arithmetic differs."""
    return model.float(), copy.deepcopy(model).double()


def assert_as_precise(loss, model, events):
    single, double = (
        value_and_gradient(functools.partial(loss(), own, events), own).double()
        for own in both_types(model)
    )
    assert single[0].item() == pytest.approx(double[0].item(), rel=1e-6)
    assert_close(single[1:], double[1:], rtol=0, atol=2e-6 * max(0.1, double[1:].abs().max()))


@pytest.mark.parametrize("parts", MODELS)
@pytest.mark.parametrize("loss", LOSSES)
def test_long_sums(parts, loss):
    assert_as_precise(loss, MODELS[parts](), timestamps(500_000))


def test_long_sums_with_a_link():
    model = th.Hawkes(2, Exponential(1.0), 2.0, [[0.2, -0.05], [0.1, 0.2]], link="relu")
    assert_as_precise(NLL, model, timestamps(500_000))


@pytest.mark.parametrize("parts", MODELS)
def test_residuals_are_differences_of_long_sums(parts):
    single, double = (th.residuals(own, timestamps(500_000)) for own in both_types(MODELS[parts]()))
    assert_close(single, double, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_ten_million_marked_events_and_their_fit():
    """The release was 3% off in the likelihood, and a tenth in a weight."""
    truth = th.Hawkes(1, Exponential(2.0), 1.0, 0.4, th.marks.Exponential("mag", 3, 0.5, rate=3.0))
    events = truth.simulate(5.3e6)
    assert len(events) > 1e7
    assert_as_precise(NLL, truth, events)
    model = th.Hawkes(1, impact=th.marks.Exponential("mag", 3)).float()
    result = th.fit(model, events)
    assert result.model.adjacency.values.item() == pytest.approx(0.4, abs=0.002)
    assert result.passes < 15


@pytest.mark.parametrize("seed", range(5))
def test_a_fit_in_float32_takes_no_more_passes_and_loses_no_likelihood(seed):
    """Its last gains are smaller than the rounding of the loss."""
    marks = th.marks.Exponential("mag", 3, 0.5, rate=3.0)
    events = th.Hawkes(1, Exponential(2.0), 1.0, 0.4, marks).simulate(5e4, seed=seed)
    single, double = (
        th.fit(th.Hawkes(1, impact=th.marks.Exponential("mag", 3)).to(dtype), events)
        for dtype in (torch.float32, torch.float64)
    )
    assert single.converged
    assert single.passes <= double.passes + 2
    lost = double.model.log_likelihood(events) - single.model.double().log_likelihood(events)
    assert lost < 0.01


def test_a_long_memory_does_not_drift_in_the_gpus_scan(use_backend, monkeypatch):
    """On a grid, every factor between two events is rounded in the same direction."""
    device = use_backend("triton")
    monkeypatch.setattr("torchhawkes.ops.gpu.lane_scan.LEAST_STEPS", 400)
    events, one = th.Events(torch.arange(1000.0)).to(device), torch.ones(1, 1, 1, device=device)
    decay = 2.5e-8
    expected = (-decay * events.times[1:]).exp().cumsum(0)
    assert_close(ops.exp_scan(events, one, decay * one)[1:].double(), expected, rtol=1e-6, atol=0)


@pytest.mark.parametrize("loss", LOSSES)
def test_autocast_changes_nothing(loss):
    model, events = random_model("exponential").float(), awkward_events(size=4000)
    expected = loss()(model, events), model.intensity(events, [3.0], 0)
    with torch.autocast("cpu", torch.bfloat16):
        found = loss()(model, events), model.intensity(events, [3.0], 0)
    assert_close(found, expected, rtol=0, atol=0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_refused(dtype):
    with pytest.raises(ValueError, match=rf"{dtype}.*model.float\(\)"):
        th.Hawkes(3).to(dtype)(awkward_events())
