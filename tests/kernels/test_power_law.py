import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchhawkes as th
from tests import oracles
from torchhawkes.kernels import PowerLaw
from torchhawkes.ops import cpu


@given(st.floats(-3, math.log10(50)), st.floats(-8, 1), st.floats(-6, 9))
def test_the_expansion_keeps_its_relative_error(log_exponent, log_offset, log_reach):
    reach, exponent = 10**log_reach, min(50, 10**log_exponent)
    offset = reach * 10**log_offset
    kernel = PowerLaw(offset, exponent, cutoff=reach)
    decays, weights = (oracles.numpy(x).ravel() for x in kernel.expansion(reach))
    lags = np.append(0, np.geomspace(offset / 100, reach, 300))
    expected = kernel.density([offset * 1e-300]).item() * (1 + lags / offset) ** -exponent
    np.testing.assert_allclose(np.exp(-lags[:, None] * decays) @ weights, expected, 1e-11, 1e-250)


def test_an_exponent_of_one_is_no_special_case():
    kernel, lags = PowerLaw(0.5, 1.0, cutoff=4.0), np.array([0.1, 2.0, 4.0, 5.0])
    np.testing.assert_allclose(
        oracles.numpy(kernel.cdf(lags))[:, 0], np.log1p(2 * lags.clip(max=4)) / math.log(9)
    )
    assert (kernel.density(lags)[:, 0] * math.log(9)).tolist() == pytest.approx(
        [1 / 0.6, 0.4, 1 / 4.5, 0]
    )
    events = th.Hawkes(1, kernel, 1.0, 0.5).simulate(50)
    slopes = []
    for exponent in (1 - 1e-7, 1.0, 1 + 1e-7):
        model = th.Hawkes(1, PowerLaw(0.5, exponent, cutoff=4.0), 1.0, 0.5)
        slopes += torch.autograd.grad(model(events), model.kernel.quantities["exponent"].raw)
    assert [slope.item() for slope in slopes] == pytest.approx([slopes[1].item()] * 3, rel=1e-5)


@pytest.mark.parametrize("cutoff", [None, 300.0])
@pytest.mark.parametrize("loss", [th.losses.NLL, th.losses.LSE])
def test_no_pairs_are_visited(cutoff, loss, monkeypatch):
    """Pair sums are asked about the windows' edges only, however long the memory."""
    model, queries, real = th.Hawkes(1, PowerLaw(0.1, 1.2, cutoff), 1.0, 0.5), [], cpu.window_sum
    events = model.simulate(2000)
    monkeypatch.setattr(cpu, "window_sum", lambda *x: queries.append(len(x[-3])) or real(*x))
    assert loss()(model, events).isfinite()
    assert set(queries) == {2}


def test_a_long_record_against_a_double_loop():
    model = th.Hawkes(1, PowerLaw(0.01, 0.4, cutoff=50.0), 1.0, 0.5)
    events = model.simulate(1500)
    lags = oracles.numpy(events.times)[:, None] - oracles.numpy(events.times)
    mass = (50.01**0.6 - 0.01**0.6) / 0.6
    intensity = (
        1 + 0.5 * (((lags > 0) & (lags <= 50)) * (np.abs(lags) + 0.01) ** -0.4).sum(1) / mass
    )
    left = (1500 - oracles.numpy(events.times)).clip(max=50)
    expected = (
        np.log(intensity).sum()
        - 1500
        - 0.5 * (((left + 0.01) ** 0.6 - 0.01**0.6) / 0.6).sum() / mass
    )
    assert model(events).item() == pytest.approx(expected, abs=1e-9)
    beyond = model.intensity(events, [1540.0, 1e6])[:, 0]
    assert beyond[0] > 1.01
    assert beyond[1].item() == pytest.approx(1, abs=1e-10)
