"""States, R(t) and roots scale what an event sends or receives, under every loss and trainer."""

import copy

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchhawkes as th
from tests import oracles
from tests.examples import estimates, value_and_gradient
from torchhawkes import kernels, trainers
from torchhawkes.losses import LSE, NLL, StratifiedLSE, StratifiedNLL

KERNELS = {
    "exponential": lambda: kernels.Exponential([1.0, 3.0]),
    "gaussian": lambda: kernels.Gaussian(0.8, 0.5),
    "gamma": lambda: kernels.Gamma(2.0, 2.5),
}
CHANGES, NUMBERS = [3.0, 7.0, 9.5], [[0.3, 0.6], [0.8, 0.2], [0.1, 0.5], [0.6, 0.4]]
WEIGHTS = np.array([[[0.1, 0.5], [0.3, 0.05]], [[0.4, 0.1], [0.05, 0.3]]])
PARTS = {
    "states": lambda: {"adjacency": th.adjacency.ByState("state", [0, 1], WEIGHTS)},
    "own R": lambda: {"adjacency": th.adjacency.Reproduction(None, CHANGES, numbers=NUMBERS)},
    "mixed R": lambda: {
        "adjacency": th.adjacency.Reproduction(
            None, CHANGES, False, NUMBERS, [[0.7, 0.3], [0.5, 0.5]]
        )
    },
    "roots": lambda: {"baseline": th.baselines.Zero(3.0, learn=True), "adjacency": 0.35},
}


def model_with(part, kernel="exponential", **more):
    return th.Hawkes(2, KERNELS[kernel](), **{"baseline": [0.6, 0.4], **PARTS[part](), **more})


def awkward(size=45):
    """Two sequences with ties, events on the steps' edges, and history in the first."""
    rng = np.random.default_rng(0)
    times = np.append(rng.uniform(0, 12, size - 4).round(1), [3.0, 7.0, 7.0, 12.0])
    marks = {"state": rng.integers(2, size=size), "size": rng.uniform(1, 2, size)}
    types, sequences = rng.integers(2, size=(2, size))
    return th.Events(times, types, [2.0, 0.0], 12, marks=marks, sequences=sequences, resolution=0)


def dense_intensity(model, own, at):
    """``[len(at), D]`` in one sequence, by a double sum."""
    times, types, adjacency = own.times.numpy(), own.types.numpy(), model.adjacency
    lags = at[:, None] - times
    densities = model.kernel.density(lags.ravel()).detach().numpy().reshape(*lags.shape, -1)
    sends = np.ones(len(times)) if model.impact is None else model.impact(own.marks["size"])
    sends = oracles.numpy(torch.as_tensor(sends)).copy()
    sends[0] *= model.baseline.root.item() if model.has_roots else 1
    if adjacency.varies_by == "state":
        weights = oracles.numpy(adjacency.weights)[:, types, own.marks["state"].long()]
    else:
        weights = oracles.numpy(adjacency.mixing if adjacency.varies_by else adjacency.values)[
            :, types
        ]
    triggered = np.einsum("qnk,qn,ink->qi", densities, (lags > 0) * sends, weights)
    if adjacency.varies_by == "time":
        triggered *= np.array(NUMBERS)[np.searchsorted(CHANGES, at, "right")]
    return oracles.numpy(model.baseline.rate) + triggered


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("part", PARTS)
def test_the_least_squares_error_matches_quadrature(part, kernel):
    model = model_with(part, kernel, impact=th.marks.Power("size", 1.0, 0.7))
    events, total, duration = awkward(), 0.0, 0.0
    nodes, weights = np.polynomial.legendre.leggauss(30)
    for own in (events.select([0]), events.select([1])):
        times, first = own.times.numpy(), own.times[0].item()
        is_scored = (times >= own.start) & ((times > first) | (not model.has_roots))
        start = max(own.start, first * model.has_roots)
        cuts = np.unique(np.concatenate([[start, own.end], times, CHANGES]).clip(start))
        halves = np.diff(cuts)[:, None] / 2
        at = (cuts[:-1, None] + halves * (1 + nodes)).ravel()
        total += (halves * weights).ravel() @ np.square(dense_intensity(model, own, at)).sum(1)
        received = dense_intensity(model, own, times)[np.arange(len(own)), own.types]
        total, duration = total - 2 * received[is_scored].sum(), duration + own.end - start
    assert LSE()(model, events).item() == pytest.approx(total / duration, rel=1e-8)


@pytest.mark.parametrize(
    ("part", "loss"),
    [*((part, loss) for part in PARTS for loss in ("lse", "nll")), ("space", "nll")],
)
def test_the_stratified_losses_and_their_gradients_are_unbiased(part, loss):
    if part == "space":
        space = th.space.Gaussian("x", "y", 0.5, region=(0, 4, 0, 4))
        events = (model := th.Hawkes(2, None, 0.5, 0.25, space=space)).simulate(40)
    else:
        model, events = model_with(part), awkward(80)
    own = StratifiedLSE(samples=200, tail=4) if loss == "lse" else StratifiedNLL(samples=10, tail=4)
    expected = value_and_gradient(lambda: own.exact()(model, events), model)
    draws = torch.stack([value_and_gradient(lambda: own(model, events), model) for _ in range(300)])
    errors = draws.std(0) / len(draws) ** 0.5
    assert 0 < errors[0] < 0.02 * expected[0].abs()
    assert ((draws.mean(0) - expected).abs() <= 4.5 * errors + 1e-9).all()


@pytest.mark.parametrize("loss", [NLL, LSE])
@pytest.mark.parametrize("part", PARTS)
def test_a_store_whose_pieces_forget_their_start_gives_the_same_loss(part, loss):
    rng, model = np.random.default_rng(1), model_with(part, "gaussian")
    times, (types, states, ids) = rng.uniform(0, 30, 400), rng.integers(2, size=(3, 400))
    events = th.Events(times, types, end=30, marks={"state": states}, sequences=ids)
    expected, found = (
        value_and_gradient(lambda data=data: loss()(model, data), model)
        for data in (events, th.Store.of(events, 40))
    )
    assert_close(found, expected)


def test_a_forecast_weighs_no_later_event_as_the_root():
    model = th.Hawkes(1, kernels.Histogram([0, 1]), th.baselines.Zero(50.0), 0.2)
    ahead = th.forecast(model, th.Events([0.0, 0.9, 1.8], end=1.8), 100, 4000)
    assert ahead.mean.item() == pytest.approx(0.22 / 0.8, abs=0.05)


@pytest.fixture(scope="module", params=["states", "own R", "roots"])
def fitted(request):
    """A model whose values are left to the data, its events, and Newton's fit."""
    if request.param == "roots":
        truth = th.Hawkes(2, kernels.Exponential(1.5), th.baselines.Zero(8.0), 0.3)
        events, parts = (
            truth.simulate(30, sequences=60),
            {"baseline": th.baselines.Zero(learn=True)},
        )
    elif request.param == "states":
        events = th.Hawkes(
            2, kernels.Exponential(1.5), 0.5, th.adjacency.ByState(weights=WEIGHTS)
        ).simulate(600)
        parts = {"adjacency": th.adjacency.ByState(states=[0, 1])}
    else:
        steps = th.adjacency.Reproduction(None, [150, 300, 450], numbers=NUMBERS)
        events = th.Hawkes(2, kernels.Exponential(1.5), 0.5, steps).simulate(600)
        parts = {"adjacency": th.adjacency.Reproduction(150)}
    blank = th.Hawkes(2, **parts)
    return blank, events, th.fit(copy.deepcopy(blank), events, trainers.Newton()).model


@pytest.mark.parametrize("name", ["MM", "Proximal", "ADMM", "store"])
def test_the_other_trainers_end_at_newtons_maximum(name, fitted):
    blank, events, best = fitted
    trainer = {"ADMM": trainers.ADMM(workers=2), "store": trainers.Newton()}.get(name)
    data = th.Store.of(events, 200) if name == "store" else events
    model = th.fit(copy.deepcopy(blank), data, trainer or getattr(trainers, name)()).model
    assert model(events).item() == pytest.approx(best(events).item(), abs=1e-3)
    assert_close(estimates(model), estimates(best), rtol=0.02, atol=0.01)
    if best.adjacency.varies_by == "state":
        assert model.adjacency.visits.equal(best.adjacency.visits)
