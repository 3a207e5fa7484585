"""One pass for a batch of parameters gives what a pass for each would."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchhawkes as th
from tests.examples import awkward_events, random_model
from torchhawkes.losses import NLL
from torchhawkes.losses.penalties import Penalty
from torchhawkes.trainers.batched import BatchedObjective
from torchhawkes.trainers.objective import Objective

MODELS = {
    "exponential": lambda: random_model("exponential", 2),
    "power": lambda: random_model("power", 2),
    "pairs": lambda: random_model("power-pairs", 2, 1),
    "cutoff": lambda: random_model("cutoff", 2, 1),
    "marks": lambda: random_model("power", 2, 1, impact="exponential", baseline="periodic"),
    "root": lambda: th.Hawkes(2, th.kernels.PowerLaw(1.0), th.baselines.Zero(3.0, True), 0.2),
}


def both_ways(model, device):
    events = model.to(device).scored(awkward_events(2).to(device))
    batched = BatchedObjective(model, events, NLL(), Penalty())
    points = batched.read() + 0.1 * np.random.default_rng(0).random((3, len(batched.lower)))
    assert batched.serves()
    wanted = np.array([True, False, True])
    one_by_one = Objective(model, events, NLL(), Penalty())
    return batched, batched.at_each(points, wanted), one_by_one.at_each(points, wanted)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_scans_take_a_batch_whole(name, backend, use_backend):
    batched, found, expected = both_ways(MODELS[name](), use_backend(backend))
    assert batched.takes_many
    assert_close(found, expected, rtol=1e-8, atol=1e-9)


def test_triton_takes_a_batch_whole(use_backend):
    batched, found, expected = both_ways(MODELS["exponential"](), use_backend("triton"))
    assert batched.takes_many
    assert_close(found, expected, rtol=1e-8, atol=1e-9)


def test_other_kernels_share_the_work_around_their_ops():
    batched, found, expected = both_ways(random_model("gaussian", 2), "cpu")
    assert not batched.takes_many
    assert_close(found, expected)


def test_a_part_that_reads_its_values_takes_no_batch():
    model = random_model("weibull", 2)
    assert not BatchedObjective(model, awkward_events(2), NLL(), Penalty()).serves()


def test_the_ops_are_called_once_however_large_the_batch(monkeypatch):
    from torchhawkes.ops import registration

    calls, run, events = [], registration.run_op, awkward_events(2)
    monkeypatch.setattr(registration, "run_op", lambda *x: calls.append(x[0]) or run(*x))
    weights, decays = torch.rand(50, 2, 2, 3).double(), 1 + torch.rand(50, 1, 1, 3).double()
    found = torch.func.vmap(lambda *own: th.ops.exp_scan(events, *own))(weights, decays)
    assert calls == ["linear_scan"]
    assert_close(found[7], th.ops.exp_scan(events, weights[7], decays[7]))
