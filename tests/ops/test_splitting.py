"""Results must not depend on how the work is cut into threads, blocks, spans and tiles."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchhawkes as th
from tests.examples import KERNELS, awkward_events, random_model, value_and_gradient
from torchhawkes.ops.cpu import runtime


def results(model, events):
    losses = (th.losses.NLL(), th.losses.LSE())
    return [value_and_gradient(lambda f=f: f(model, events), model) for f in losses]


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(
    ("num_types", "impact"), [(1, None), (9, None), (1, "power"), (2, "power")]
)
def test_cpu_threads_and_blocks(kernel, num_types, impact, use_backend, monkeypatch):
    size = 100 if kernel.endswith("pairs") and num_types > 1 else 700
    model, events = random_model(kernel, num_types, impact=impact), awkward_events(num_types, size)
    use_backend("reference")
    expected = results(model, events)
    use_backend("cpu")
    monkeypatch.setattr(runtime, "GRAIN", 1)
    for threads in (1, 2, 7):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        assert_close(results(model, events), expected, rtol=1e-10, atol=1e-12)


@given(
    gaps=st.lists(st.sampled_from([0, 0, 1e-9, 0.1, 3, 1e4]), min_size=1, max_size=40),
    repeats=st.sampled_from([1, 15]),
    decay=st.sampled_from([1e-4, 1, 1e3]),
    threads=st.integers(1, 4),
    num_types=st.integers(1, 3),
)
def test_cpu_scan_at_extreme_gaps_and_decays(gaps, repeats, decay, threads, num_types):
    times = np.repeat(gaps, repeats).cumsum()
    events = th.Events(times, np.arange(len(times)) % num_types, None, num_types=num_types)
    model = th.Hawkes(num_types, th.kernels.Exponential([decay, 1.0]), 0.5, 0.3)
    found = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runtime, "GRAIN", 1)
        patch.setattr(torch, "get_num_threads", lambda: threads)
        for backend in ("cpu", "reference"):
            patch.setenv("TORCHHAWKES_BACKEND", backend)
            found.append(value_and_gradient(lambda: model.log_likelihood(events), model))
    assert_close(*found, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("kernel", ["exponential", "exponential-pairs", "gaussian"])
@pytest.mark.parametrize(("spans", "impact"), [(3, "power"), (40, None)])
@pytest.mark.slow
def test_triton_spans_and_tiles(kernel, spans, impact, use_backend, monkeypatch):
    model, events = random_model(kernel, 3, components=1, impact=impact), awkward_events(3, 20)
    marks = {"size": np.linspace(1, 3, 14)}
    long_tie = th.Events([0, *[1] * 11, 1.1, 500], [0, 1, 2] * 4 + [0, 1], marks=marks)
    events = th.Events.concat([long_tie, events])
    use_backend("reference")
    expected = results(model, events)
    device = use_backend("triton")
    small = {"lane_scan.LEAST_STEPS": 1, "lane_scan.MAX_PROGRAMS": spans, "outer.TABLE_BYTES": 512}
    small |= {"lane_scan.LANES": 4, "window_logs.MAX_PROGRAMS": 1}
    for name, value in small.items():
        monkeypatch.setattr(f"torchhawkes.ops.gpu.{name}", value)
    for name, value in {"TILE": 64 if spans > 3 else 8, "MAX_QUERIES": 8}.items():
        monkeypatch.setattr(f"torchhawkes.ops.gpu.pairs.{name}", value)
    assert_close(results(model.to(device), events.to(device)), expected, rtol=1e-10, atol=1e-12)


@pytest.mark.slow
def test_triton_carries_a_slow_state_over_many_spans(use_backend, monkeypatch):
    model, events = th.Hawkes(1, th.kernels.Exponential(0.01), 1, 0.5), th.Events(np.arange(50.0))
    expected = results(model, events)
    device = use_backend("triton")
    for name, value in {
        "lane_scan.LEAST_STEPS": 2,
        "lane_scan.LANES": 2,
    }.items():
        monkeypatch.setattr(f"torchhawkes.ops.gpu.{name}", value)
    assert_close(results(model.to(device), events.to(device)), expected, rtol=1e-10, atol=1e-12)
