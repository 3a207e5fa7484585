"""The ops behind Newton's method, and the CPU's special passes, against plain sums."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.examples import awkward_events, random_model
from torchhawkes import ops
from torchhawkes.models.terms import every_type
from torchhawkes.ops.cpu import runtime
from torchhawkes.ops.cpu.profiles import lag_counts


@pytest.fixture(autouse=True)
def _many_threads(monkeypatch):
    monkeypatch.setattr(runtime, "GRAIN", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 7)


@pytest.mark.parametrize("backend", ["reference", "cpu", "triton"])
@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize("step", [1, 9])
def test_states_against_a_double_loop(backend, rows, step, use_backend):
    device, rng = use_backend(backend), np.random.default_rng(0)
    events = awkward_events(3, 30).to(device)
    decay = torch.tensor(10 ** rng.uniform(-2, 2, (rows, rows, 2)), device=device)
    strengths = torch.tensor(rng.uniform(0.5, 2, len(events)), device=device) if step > 1 else None
    queries = every_type(events, events.times[::step], events.sequence_ids[::step])
    lags = (queries.times[:, None] - events.times)[..., None]
    is_seen = (lags > 0) & (queries.sequences[:, None] == events.sequence_ids)[..., None]
    terms = (-decay.expand(3, 3, 2)[queries.rows][:, events.types] * lags).exp().where(is_seen, 0.0)
    sources = torch.nn.functional.one_hot(events.types, 3) * (
        1.0 if strengths is None else strengths[:, None]
    )
    expected = torch.einsum("qnc,nj->qjc", terms, sources.double())
    assert_close(
        ops.exp_states(events, queries, decay, strengths), expected, rtol=1e-10, atol=1e-20
    )


@pytest.mark.parametrize("shape", [(1, 1, 2), (1, 3, 2), (3, 3, 2), (1, 1, 21)])
def test_the_total_of_a_scan_against_a_double_loop(shape, device):
    events, rng = awkward_events(3, 30).to(device), np.random.default_rng(0)
    decay = torch.tensor(10 ** rng.uniform(-2, 2, shape), device=device)
    weights = torch.tensor(rng.normal(size=(3, 3, shape[2])), device=device, requires_grad=True)
    lags, pairs = events.times[:, None] - events.times, (events.types[:, None], events.types)
    is_seen = (lags > 0) & (events.sequence_ids[:, None] == events.sequence_ids)
    terms = weights[pairs] * (-decay.expand_as(weights)[pairs] * lags.abs()[..., None]).exp()
    expected = terms[is_seen & events.scored[:, None]].sum()
    found = ops.exp_scan_total(events, weights, decay)
    both = [(total, *torch.autograd.grad(total, weights)) for total in (found, expected)]
    assert_close(*both, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("num_types", [1, 3])
def test_many_channels_agree_with_the_reference(num_types, use_backend):
    events, generator = awkward_events(num_types, 90), torch.Generator().manual_seed(0)
    sizes = [(num_types,), (num_types, num_types, 21), (len(events),)]
    baseline, weights, strengths = (
        0.1 + torch.rand(size, generator=generator).double() for size in sizes
    )
    decay = torch.logspace(-3, 4, 21, dtype=torch.float64).view(1, 1, -1)
    leaves = [x.requires_grad_() for x in (baseline, weights, decay, strengths)]

    def results(backend):
        use_backend(backend)
        values = ops.exp_scan(events, weights, decay, strengths)
        total = values.sin().sum() + ops.exp_scan_log_sum(events, baseline, weights, decay)
        return values, total, *torch.autograd.grad(total, leaves)

    assert_close(results("cpu"), results("reference"), rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("backend", ["reference", "cpu", "triton"])
@pytest.mark.parametrize("width", [1, 5, 37])
def test_outer_sums_with_an_empty_group(backend, width, use_backend):
    device, rng = use_backend(backend), np.random.default_rng(0)
    vectors, groups = rng.normal(size=(150, width)), rng.choice([0, 1, 3], 150)
    expected = np.einsum("qg,qa,qb->gab", np.eye(4)[groups], vectors, vectors)
    found = ops.outer_sums(*(torch.tensor(x, device=device) for x in (vectors, groups)), 4)
    np.testing.assert_allclose(found.cpu(), expected, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("kernel", ["gaussian", "gamma", "rayleigh"])
@pytest.mark.parametrize(("num_types", "size"), [(1, 9), (3, 400)])
def test_the_window_log_sum_agrees_with_the_reference(kernel, num_types, size, use_backend):
    events, model = awkward_events(num_types, size), random_model(kernel, num_types)
    response = model.response(events)
    (terms,), window = response.density(), torch.tensor(40.0).double()  # over a tile of pairs
    given = (model.baseline.rate, terms.weights, terms.parameters)
    leaves = [x.detach().clone().requires_grad_() for x in given]

    def results(backend):
        use_backend(backend)
        own = terms._replace(weights=leaves[1], parameters=leaves[2])
        total = ops.window_log_sum(own, events, window, leaves[0])
        return total, *torch.autograd.grad(total, leaves)

    assert_close(results("cpu"), results("reference"), rtol=1e-9, atol=1e-10)


def test_decays_per_pair_with_long_runs_of_ties(use_backend):
    events, generator = awkward_events(3, 600), torch.Generator().manual_seed(0)
    events = events.replace(times=(events.times / 50).floor() * 50)
    sizes = [(3,), (3, 3, 2), (3, 3, 2)]
    leaves = [torch.rand(x, generator=generator).double().div(20).requires_grad_() for x in sizes]

    def results(backend):
        use_backend(backend)
        total = ops.exp_scan_log_sum(events, *leaves) + ops.exp_scan(events, *leaves[1:]).sum()
        return total, *torch.autograd.grad(total, leaves)

    assert_close(results("cpu"), results("reference"), rtol=1e-9, atol=1e-10)


def test_lag_counts_against_a_histogram():
    events, edges = awkward_events(2, 60), np.geomspace(0.013, 7.1, 20)
    times, types, ids = (x.numpy() for x in (events.times, events.types, events.sequence_ids))
    lags, back = times[:, None] - times, np.subtract.outer(*[np.arange(len(times))] * 2)
    is_near = (lags > 0) & (back <= 15) & (ids[:, None] == ids)
    cells = 2 * types[:, None] + types
    expected = [np.histogram(lags[is_near & (cells == n)], [0, *edges])[0] for n in range(4)]
    found = lag_counts(times, types, events.offsets.numpy(), 2, edges, 15)
    np.testing.assert_array_equal(found, expected)
