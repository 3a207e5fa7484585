"""The GPU's scan with many types: by matrix products, or in bounded memory with decays per pair."""

import gc
import weakref

import pytest
import torch
from torch.testing import assert_close

import torchhawkes as th
from tests.examples import awkward_events
from tests.ops.test_contract import outputs
from torchhawkes import ops

pytest.importorskip("triton")
from torchhawkes.ops.gpu import lane_scan, runtime, scan, states, wide_scan


def crowded(num_types):
    """A tie that spans three tiles, and sequences that are shorter than one."""
    times = torch.cat([torch.arange(20.0), torch.full((80,), 20.0), 21 + torch.arange(30.0)]) / 9
    first = th.Events(times, torch.arange(130) * 7 % num_types, num_types=num_types, end=7)
    rest = awkward_events(num_types, 50)
    return th.Events.concat([first, rest.replace(marks={})])


def scanned(device, num_types, decays, is_marked, dtype=torch.float64):
    events, generator = crowded(num_types).to(device), torch.Generator().manual_seed(0)
    shapes = [(num_types, num_types, decays.shape[2]), *[(len(events),)] * is_marked]
    weights, *strengths = (torch.rand(size, generator=generator).double() for size in shapes)
    inputs = [x.to(device, dtype).requires_grad_() for x in (weights, decays.clone(), *strengths)]
    return outputs(lambda *x: ops.exp_scan(events, *x), inputs)


DECAYS = torch.tensor([[[0.0, 0.3, 25.0]]], dtype=torch.float64)


@pytest.mark.slow
@pytest.mark.parametrize("is_marked", [False, True])
@pytest.mark.parametrize("is_tight", [False, True])
def test_matrix_products_match_the_reference(is_marked, is_tight, use_backend, monkeypatch):
    monkeypatch.setattr(scan, "LaneScan", None)  # so that the other way cannot stand in
    monkeypatch.setattr("torchhawkes.ops.gpu.pairs.TILE", 2048)
    if is_tight:
        monkeypatch.setattr(wide_scan, "STATES_AT_ONCE", 1)
        monkeypatch.setattr(wide_scan, "TILES_AT_ONCE", 3)
    fused = scanned(use_backend("triton"), 130, DECAYS, is_marked)
    assert_close(
        fused, scanned(use_backend("reference"), 130, DECAYS, is_marked), rtol=1e-11, atol=1e-11
    )


@pytest.mark.slow
def test_float32_is_as_close_as_its_rounding_under_autocast_too(use_backend):
    with torch.autocast((device := use_backend("triton")).type, torch.bfloat16):
        fused = scanned(device, 129, DECAYS[..., 1:2], True, torch.float32)
    exact = scanned(use_backend("reference"), 129, DECAYS[..., 1:2], True)
    assert_close(fused, exact, rtol=2e-6, atol=1e-5, check_dtype=False)


@pytest.mark.slow
def test_few_spans_and_few_rows_at_once_change_nothing(use_backend, monkeypatch):
    monkeypatch.setattr(lane_scan, "MAX_NUMBERS", 1)
    monkeypatch.setattr(states, "STATES_AT_ONCE", 2 * 3 * len(crowded(3)))
    decays, found = torch.linspace(0.2, 3, 9, dtype=torch.float64).view(3, 3, 1), []
    for name in ("triton", "reference"):
        events = crowded(3).to(device := use_backend(name))
        own = ops.exp_states(events, ops.Queries.of(events), decays.to(device)).cpu()
        found.append([own, *scanned(device, 3, decays, False)])
    assert_close(*found, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("num_types", [1000, 1441, 4000])
def test_decays_per_pair_need_little_memory_and_no_long_axis(num_types, monkeypatch):
    """Meta tensors have shapes and no memory. The release asked for 24.6 GB at 1,000 types."""
    launches = []

    def note(program, grid, *arguments, **constants):
        launches.append((grid, max(x.nbytes for x in arguments if torch.is_tensor(x))))

    for module in (lane_scan, states):
        monkeypatch.setattr(module, "launch", note)
    with torch.device("meta"):
        times, table = torch.empty(10**6).double(), torch.empty(num_types, num_types, 1).double()
        data = (times, times.long(), torch.empty(2).long(), times[:0])
        scan.exp_scan_backward(times, *data, times[:0], table, table)
        asked = times[:1000]
        states.exp_states(*data, table, asked, *[asked.long()] * 3)
    assert max(size for _, size in launches) <= max(2**28, 3 * table.nbytes)
    assert all(
        n <= most for grid, _ in launches for n, most in zip(grid, runtime.MAX_GRID, strict=False)
    )


def test_what_is_kept_with_the_times_follows_the_types_and_frees_the_events(use_backend):
    events = crowded(3).to(device := use_backend("triton"))
    others = events.replace(types=2 - events.types)
    weights, decay = (
        torch.arange(9.0).view(3, 3, 1).double().to(device),
        DECAYS[..., 1:2].to(device),
    )
    found = [ops.exp_scan(own, weights, decay) for own in (events, others)]
    use_backend("reference")
    assert_close(found, [ops.exp_scan(own, weights, decay) for own in (events, others)])
    times = weakref.ref(events.times)
    del events, others
    gc.collect()
    assert times() is None
