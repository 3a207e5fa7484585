"""A Hawkes model as a layer: tensors from a network, and a score for each sequence."""

import copy

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchhawkes as th
from tests.examples import awkward_events, etas, random_model
from torchhawkes.core.parameters import quantities


def simulated(model, end=30):
    return model, model.simulate(end, sequences=3)


def counted():
    model = th.Hawkes(2, None, 2.0, 0.2, counting=th.counting.NegativeBinomial())
    return model, model.simulate_counts(12, sequences=3)


CASES = {
    **{
        name: lambda name=name: (random_model(name, 2), awkward_events(2))
        for name in ("exponential", "gaussian-pairs", "gamma", "power", "weibull", "delayed")
    },
    "sum": lambda: (random_model("exponential+gaussian", 2), awkward_events(2)),
    "one scan": lambda: (random_model("exponential", 2), awkward_events(2).select([0, 1, 3])),
    "masked": lambda: simulated(th.Hawkes(2, adjacency=th.adjacency.Dense(0.3, [[1, 0], [1, 1]]))),
    "marks": lambda: (random_model("rayleigh", 2, 1, 0, "periodic", "power"), awkward_events(2)),
    "link": lambda: simulated(random_model("exponential", 2, link="relu")),
    "low rank": lambda: (th.Hawkes(2, adjacency=th.adjacency.LowRank(1)), awkward_events(2)),
    "space": lambda: simulated(etas()),
    "cascades": lambda: simulated(th.Hawkes(1, None, th.baselines.Zero(), 0.9)),
    "counts": counted,
}


def gradients(value, leaves):
    return value, *torch.autograd.grad(value.sum(), leaves, materialize_grads=True)


@pytest.mark.parametrize("case", CASES)
def test_each_sequence_has_the_score_that_it_has_alone(case):
    model, data = CASES[case]()
    alone = [model(model.observed(data).select([n])) for n in range(data.num_sequences)]
    factors, leaves = torch.arange(1.0, 1 + len(alone)), list(model.parameters())
    assert_close(
        gradients(factors * model(data, reduction="none"), leaves),
        gradients(factors * torch.stack(alone), leaves),
    )


@pytest.mark.parametrize("case", CASES)
def test_each_sequence_takes_its_own_values_and_gives_them_their_gradients(case):
    """The oracle assigns each row to a copy, and takes the gradients in its own parameters."""
    model, data = CASES[case]()
    parts = {name: own for name, own in quantities(model).items() if own.learn}
    factors = torch.linspace(0.9, 1.1, data.num_sequences, dtype=torch.float64)
    rows = {
        name: torch.stack([factor * own().detach() for factor in factors]).requires_grad_()
        for name, own in parts.items()
    }
    found, *slopes = gradients(model(data, reduction="none", **rows), list(rows.values()))
    for n in range(data.num_sequences):
        theirs = quantities(other := copy.deepcopy(model))
        for name, values in rows.items():
            theirs[name].assign(values[n].detach())
        value = other(model.observed(data).select([n]))
        assert_close(found[n], value)
        expected = gradients(value, [theirs[name].raw for name in rows])[1:]
        for name, slope, wanted in zip(rows, slopes, expected, strict=True):
            (steps,) = torch.autograd.grad(theirs[name]().sum(), theirs[name].raw)
            assert_close(slope[n] * steps, wanted)


@pytest.mark.parametrize("loss", [th.losses.NLL(), th.losses.LSE(), th.losses.StratifiedLSE()])
def test_every_loss_trains_the_network_and_the_other_parameters(loss):
    model, events = simulated(th.Hawkes(2, th.kernels.Gaussian(1.0, 0.3), 0.5, 0.2))
    network, before = torch.nn.Linear(1, 3), copy.deepcopy(model.state_dict())
    outputs = network(torch.ones(1)).exp()
    loss(model.given(baseline=outputs[:2], std=outputs[2]), events).backward()
    assert network.bias.grad.all()
    assert model.adjacency.quantity.raw.grad.all()
    assert model.baseline.quantity.raw.grad is None
    assert_close(model.state_dict(), before)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"baseline": torch.ones(4, 2)}, r"Give \[2\], or \[3, 2\] for each sequence"),
        ({"decay": -torch.ones(3)}, "must be positive"),
        ({"adjacency": torch.full((2, 2), torch.nan)}, "finite"),
        ({"std": 1.0}, "kernel.decay"),
        ({"reduction": "mean"}, "not known"),
    ],
)
def test_wrong_values_are_named(values, words):
    model, events = simulated(th.Hawkes(2, adjacency=0.2))
    with pytest.raises(ValueError, match=words):
        model(events, **values)


@pytest.mark.parametrize(
    "call",
    [
        lambda x: th.Events(x),
        lambda x: th.Events([0.1, 0.2], marks={"size": x}),
        lambda x: th.Events([0.1], end=x[1]),
        lambda x: th.Events.from_lists([x]),
        lambda x: th.Hawkes(2, baseline=x),
        lambda x: th.Hawkes(1).intensity(th.Events([0.5]), x),
        lambda x: th.kernels.Histogram(x),
        lambda x: th.kernels.PowerLaw(cutoff=x[1]),
        lambda x: th.baselines.Periodic(x[0]),
        lambda x: th.baselines.Piecewise(x),
        lambda x: th.baselines.Covariates([0, 1], x[:, None]),
        lambda x: th.marks.Exponential("size", reference=x[0]),
    ],
)
def test_no_tensor_is_detached_in_silence(call):
    values = 1 + torch.arange(2.0, requires_grad=True)
    call(values.detach())
    with pytest.raises(ValueError, match="requires a gradient"):
        call(values)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_network_recovers_how_the_parameters_follow_the_covariates(seed):
    def parameters(outputs):
        baseline, adjacency, decay = outputs.unbind(-1)
        return {"baseline": baseline.exp(), "adjacency": adjacency.sigmoid(), "decay": decay.exp()}

    covariates = torch.from_numpy(np.random.default_rng(seed).uniform(-1, 1, (400, 2)))
    slopes = torch.tensor([[0.7, 0.0], [0.0, 1.0], [-0.5, 0.5]], dtype=torch.float64)
    model = th.Hawkes(1)
    events = th.Events.concat(
        model.given(**parameters(own)).simulate(100, 1000 * seed + n)
        for n, own in enumerate(covariates @ slopes.T)
    )
    torch.manual_seed(seed)
    network = torch.nn.Linear(2, 3)
    optimizer = torch.optim.Adam(network.parameters(), 0.05)
    for _ in range(200):
        optimizer.zero_grad()
        (-model(events, **parameters(network(covariates.float()))) / len(events)).backward()
        optimizer.step()
    assert_close(network.weight.double(), slopes, atol=0.12, rtol=0)
    assert network.bias.abs().max() < 0.08
