import warnings

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchhawkes as th
from tests.examples import random_model
from torchhawkes import kernels
from torchhawkes.analysis.inference.uncertainty import UncertaintyWarning
from torchhawkes.trainers import LBFGS
from torchhawkes.trainers.newton import sampled

TRUTH = th.Hawkes(2, kernels.Exponential(2.0), [0.5, 0.3], [[0.3, 0.15], [0.4, 0.2]])
NAMES = ("baseline.rate", "adjacency.values", "kernel.decay")


@pytest.mark.slow
@pytest.mark.parametrize("per_pair", [False, True])
def test_against_the_hessian_of_a_dense_likelihood(per_pair):
    events = TRUTH.simulate(900)
    model = th.fit(th.Hawkes(2, kernels.Exponential(per_pair=per_pair)), events).model
    lags, types = events.times[:, None] - events.times, events.types

    def loss(flat):
        rates = flat[:2]
        weights = flat[2:6].view(2, 2)
        decay = flat[6:].view(-1, 1 + per_pair).expand(2, 2)
        a, b = (own[types][:, types] for own in (weights, decay))
        logs = (rates[types] + (a * b * (-b * lags.clamp(min=0)).exp() * (lags > 0)).sum(1)).log()
        tails = 1 - (-decay[:, types] * (900 - events.times)).exp()
        return 900 * rates.sum() + (weights[:, types] * tails).sum() - logs.sum()

    errors = th.standard_errors(model, events)
    point = torch.cat([errors.estimates[name].flatten() for name in NAMES])
    covariance = torch.autograd.functional.hessian(loss, point).inverse()
    found = torch.cat([errors[name].flatten() for name in NAMES])
    assert_close(found, covariance.diagonal().sqrt(), rtol=2e-3, atol=0)
    slope = torch.func.grad(lambda x: torch.linalg.eigvals(x[2:6].view(2, 2)).real.max())(point)
    assert_close(errors["spectral_radius"], (slope @ covariance @ slope).sqrt(), rtol=2e-3, atol=0)


@pytest.mark.filterwarnings("ignore::torchhawkes.analysis.inference.uncertainty.UncertaintyWarning")
@pytest.mark.parametrize(
    "parts", [{"baseline": "piecewise", "impact": "power"}, {"baseline": "covariates"}]
)
def test_newtons_blocks_give_what_differences_of_gradients_do(parts, monkeypatch):
    model = random_model("gaussian", 2, 1, **parts)
    th.fit(model, events := model.simulate(390, sequences=4))
    found = th.standard_errors(model, events)
    monkeypatch.setattr(sampled, "MAX_ENTRIES", 0)
    expected = th.standard_errors(model, events)
    for name in found.estimates:
        assert_close(found[name], expected[name], rtol=2e-3, atol=0, equal_nan=True)


@pytest.mark.parametrize(
    ("loss", "paths"), [(th.losses.NLL(), 100), (th.losses.LSE(), 20)], ids=["nll", "lse"]
)
@pytest.mark.slow
def test_intervals_cover(loss, paths):
    true = (TRUTH.baseline.rate, TRUTH.adjacency.values, TRUTH.kernel.decay)
    covered = []
    scores = []
    for seed in range(paths):
        events = TRUTH.simulate(3000, seed)
        errors = th.standard_errors(
            th.fit(th.Hawkes(2, kernels.Exponential(2.0)), events, LBFGS(loss)).model, events, loss
        )
        for name, value in zip(NAMES, true, strict=True):
            low, high = errors.intervals()[name]
            covered += ((low < value) & (value < high)).flatten().tolist()
            scores += ((errors.estimates[name] - value) / errors[name]).flatten().tolist()
    assert np.mean(covered) == pytest.approx(0.95, abs=4 * (0.95 * 0.05 / len(covered)) ** 0.5)
    assert np.std(scores) == pytest.approx(1, abs=4 / (2 * len(scores)) ** 0.5)


@pytest.mark.parametrize("sequences", [2, 300])
def test_the_three_methods_agree(sequences):
    events = TRUTH.simulate(3000 / sequences + 5, sequences=sequences).window(5, np.inf)
    model = th.fit(th.Hawkes(2), events).model
    first = th.standard_errors(model, events)
    for method in ("sandwich", "bootstrap"):
        assert_close(
            dict(th.standard_errors(model, events, method=method, samples=40)),
            dict(first),
            rtol=0.4,
            atol=0,
        )


def test_boundaries_are_flagged_and_masks_are_known():
    """Type 1 avoids type 0, so its weight ends at zero, and then says nothing of its decay."""
    events = th.Hawkes(2, None, 1.0, [[0.4, 0], [-0.5, 0.3]], link="relu").simulate(1000)
    adjacency = th.adjacency.Dense(mask=[[1, 0], [1, 1]])
    model = th.fit(
        th.Hawkes(2, kernels.Exponential(1.0, per_pair=True), adjacency=adjacency), events
    ).model
    with pytest.warns(UncertaintyWarning, match=r"adjacency.values \(1 of 4\)"):
        errors = th.standard_errors(model, events)
    assert errors.flagged["adjacency.values"].flatten().tolist() == [False, False, True, False]
    assert errors.flagged["kernel.decay"].flatten().tolist() == [False, True, True, False]
    assert errors.intervals()["adjacency.values"][:, 1, 0].isnan().all()
    assert errors["adjacency.values"][0, 1] == 0 < errors["adjacency.values"][0, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [
        lambda: {"kernel": kernels.Triangular(0.5, 1.0, 1.0)},
        lambda: {"baseline": th.baselines.Periodic(10, 2, rate=[0.3, 0.8])},
        lambda: {"adjacency": th.adjacency.Sparse([(1, 0), (0, 0), (0, 1)], [0.4, 0.3, 0.2])},
        lambda: {"impact": th.marks.Exponential("mag", 0, 0.5)},
    ],
)
def test_other_parts_lie_within_their_errors(parts):
    model = th.Hawkes(2, **{"baseline": 0.5, "adjacency": 0.25, **parts()})
    events = model.simulate(3000)
    true = {name: part().clone() for name, part in th.parameters.learned(model).items()}
    errors = th.standard_errors(th.fit(model, events).model, events)
    scores = torch.cat([((errors.estimates[n] - x) / errors[n]).flatten() for n, x in true.items()])
    assert 0.3 < scores.square().mean().sqrt() < 2


def test_errors_are_in_natural_units_and_leave_the_model_alone():
    days = TRUTH.simulate(1000)
    seconds = th.Events(days.times * 86400, days.types, end=8.64e7)
    models = [th.fit(th.Hawkes(2), own).model for own in (days, seconds)]
    before = {name: values.clone() for name, values in models[0].state_dict().items()}
    first, second = map(th.standard_errors, models, (days, seconds))
    assert_close(second["kernel.decay"] * 86400, first["kernel.decay"], rtol=1e-3, atol=0)
    assert_close(models[0].state_dict(), before, rtol=0, atol=0)


def test_an_unfitted_model_and_factors_are_not_passed_in_silence():
    events = TRUTH.simulate(3000)
    with pytest.warns(UncertaintyWarning, match="Fit it first"):
        th.standard_errors(th.Hawkes(2, kernels.Exponential(2.0, False), 0.3, 0.1), events)
    model = th.fit(th.Hawkes(2, adjacency=th.adjacency.LowRank(1)), events).model
    with pytest.raises(ValueError, match="bootstrap"):
        th.standard_errors(model, events)
    assert (
        th.standard_errors(model, events, method="bootstrap", samples=5)["adjacency.values"] > 0
    ).all()


@pytest.mark.parametrize("weights", [[[0.4, 0], [0.3, 0.4]], [[0.3, 0], [0, 0.3]]])
def test_a_repeated_eigenvalue_is_flagged_or_covered(weights):
    truth, outcomes = th.Hawkes(2, None, 0.3, weights), []
    for seed in range(20):
        events = truth.simulate(4000, seed)
        with pytest.warns(th.analysis.UncertaintyWarning):
            errors = th.standard_errors(th.fit(th.Hawkes(2), events).model, events)
        outcomes.append(errors.causes["spectral_radius"].item())
    assert outcomes == ["repeated eigenvalue"] * 20


def test_the_same_likelihood_has_the_same_intervals(real_data):
    options = {"marks": ["magnitude"], "where": "magnitude>=2.5"}
    events, found = th.read_events(real_data / "quakes_miyagi.csv", **options).window(0.01, 1), []
    for cutoff in (1000, "span"):
        model = th.Hawkes(
            1, th.kernels.PowerLaw(cutoff=cutoff), impact=th.marks.Exponential("magnitude")
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            errors = th.standard_errors(th.fit(model, events).model, events)
        assert not any("at a limit" in own for own in errors.causes.values())
        found.append(errors.intervals())
    for name in ("baseline.rate", "kernel.offset", "kernel.exponent", "impact.slope"):
        torch.testing.assert_close(found[0][name], found[1][name], rtol=0.02, atol=1e-6)
