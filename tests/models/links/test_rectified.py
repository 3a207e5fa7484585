import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchhawkes as th
from tests import oracles
from tests.examples import awkward_events, random_model, value_and_gradient
from torchhawkes.kernels import Exponential, Gaussian
from torchhawkes.models.links import rectified

MODELS = [
    ("exponential", None, None),
    ("exponential-pairs", "periodic", "exponential"),
    ("gaussian", "covariates", None),
    ("delayed", None, "power"),
    ("rayleigh", "piecewise", None),
    ("cutoff", None, None),
    ("gamma+histogram", None, None),
]


@pytest.fixture(params=MODELS, ids=lambda parts: "/".join(filter(None, parts)))
def model(request):
    kernel, baseline, impact = request.param
    return random_model(kernel, 2, seed=1, baseline=baseline, impact=impact, link="relu")


def test_the_integral_against_quadrature_between_exact_zeros(model):
    events = th.Events.concat([model.simulate(12, seed).window(seed, 12) for seed in (0, 2)])
    assert rectified.shortfall(model.response(events), model.baseline.on(events)) > 0.1
    log_likelihood, _, compensator = oracles.losses(model, events)
    assert model(events).item() == pytest.approx(log_likelihood, abs=1e-9)
    np.testing.assert_allclose(model.compensator(events).detach(), compensator, atol=1e-9)


def test_the_gradient_against_finite_differences(model):
    events = model.simulate(100)
    raws, generator = list(model.parameters()), torch.Generator().manual_seed(0)
    steps = [1e-6 * torch.randn(raw.shape, generator=generator) for raw in raws]
    slopes, values = torch.autograd.grad(model(events), raws), []
    for sign in (1, -2):
        for raw, step in zip(raws, steps, strict=True):
            raw.data += sign * step
        values.append(model(events).item())
    expected = sum((slope * step).sum().item() for slope, step in zip(slopes, steps, strict=True))
    assert (values[0] - values[1]) / 2 == pytest.approx(expected, rel=1e-4)


def test_thinning_passes_the_test_of_fit_that_a_linear_model_fails(model):
    events = model.simulate(300, sequences=8)
    assert th.goodness_of_fit(model, events).pvalue > 0.001
    model.adjacency.quantity.raw.data.clamp_(min=0)
    assert th.goodness_of_fit(model, events).pvalue < 1e-6


@pytest.mark.slow
def test_the_test_of_fit_keeps_its_size_where_the_intensity_reaches_zero():
    truth = random_model("exponential", 2, seed=1, link="relu")
    pvalues = [th.goodness_of_fit(truth, truth.simulate(1000, seed)).pvalue for seed in range(60)]
    assert min(pvalues) > 1e-3
    assert 0.35 < np.mean(pvalues) < 0.65


def test_the_triton_path(device, use_backend):
    model = random_model("exponential", 2, 1, seed=1, link="relu")
    events = model.simulate(8)
    fused = value_and_gradient(lambda: model.to(device)(events.to(device)), model)
    use_backend("reference")
    assert_close(fused, value_and_gradient(lambda: model.cpu()(events), model))


def test_a_narrow_dip_between_events_is_found():
    model = th.Hawkes(1, Gaussian(3.0, 1e-3), 1.0, -0.5, link="relu")
    expected, *_ = oracles.losses(
        th.Hawkes(1, Gaussian(3.0, 0.1), 0.01, -0.5, link="relu"), th.Events([0.0], end=6)
    )
    lost = -expected + np.log(0.01) - 0.06  # the same dip, stretched a hundredfold
    assert model(th.Events([0.0], end=6)).item() == pytest.approx(-6 - lost, abs=1e-9)


@pytest.mark.slow
def test_weak_inhibition_is_recovered_within_its_standard_errors():
    truth = th.Hawkes(2, Exponential(1.0), [1, 0.9], [[0.1, -0.05], [-0.02, 0.08]], link="relu")
    events, model = truth.simulate(1e5), th.Hawkes(2, link="relu")
    assert th.fit(model, events).converged
    # A weight's information is T / (its target's rate) times the variance of its source's response,
    # which is rate * decay / 2. So each has a standard error of about sqrt(2 / T).
    assert_close(
        model.branching_matrix(), truth.branching_matrix(), atol=3 * (2 / 1e5) ** 0.5, rtol=0
    )
    assert (model.branching_matrix()[[0, 1], [1, 0]] < 0).all()


@pytest.mark.slow
def test_strong_delayed_inhibition_is_found_from_default_starts():
    truth = th.Hawkes(2, Gaussian(1.0, 0.3), [1, 0.9], [[-0.8, 0.5], [-0.6, 0.3]], link="relu")
    events, model = truth.simulate(2000), th.Hawkes(2, Gaussian(), link="relu")
    assert th.fit(model, events).converged
    assert model(events) > truth(events)
    assert_close(model.branching_matrix(), truth.branching_matrix(), atol=0.12, rtol=0)


def test_history_inhibits_a_continued_simulation():
    model = th.Hawkes(1, th.kernels.Histogram([0, 5]), 1.0, -10.0, link="relu")
    events = model.simulate(20, history=th.Events([9.0], end=10), sequences=50)
    assert 14 < events.times[events.scored].min() < 14.2


def test_an_impossible_event_scores_minus_infinity_and_a_fit_recovers_from_it():
    model = th.Hawkes(1, Exponential(1.0, learn=False), 1.0, -5.0, link="relu")
    events = th.Hawkes(1).simulate(200)
    assert model(events) == -torch.inf
    assert th.fit(model, events).converged
    assert model.branching_matrix() > 0.2


def test_mistakes_are_named():
    for run, message in [
        (lambda: th.Hawkes(1, adjacency=-0.1), "link='relu'"),
        (lambda: th.Hawkes(1, link="tanh"), "link='tanh'"),
        (lambda: th.Hawkes(1, link="relu").simulate(1, return_parents=True), "no parents"),
        (
            lambda: th.Hawkes(1, None, 1, 2.0, link="relu").simulate(1e3, max_events=1000),
            "max_events",
        ),
        (lambda: th.losses.LSE()(th.Hawkes(3, link="relu"), awkward_events()), "NLL"),
    ]:
        with pytest.raises(ValueError, match=message):
            run()
